"""A segment's parameters over the stretch of model time that it covers."""

from bisect import bisect_left
from dataclasses import dataclass

from torch import Tensor

from lightning_gamedyn.flow.segment import Segment


@dataclass(frozen=True, eq=False)
class DenseOutput:
    """θ at the ends of each step, and its two slopes there, for cubic Hermite interpolation."""

    segment: Segment
    times: tuple[float, ...]
    thetas: tuple[Tensor, ...]
    slopes: tuple[Tensor, ...] = ()

    @property
    def last(self) -> Tensor:
        return self.thetas[-1]

    def extended(self, t: float, theta: Tensor, slopes: Tensor) -> "DenseOutput":
        return DenseOutput(self.segment, (*self.times, t), (*self.thetas, theta), (*self.slopes, slopes))

    def theta(self, t: float) -> Tensor:
        if t >= self.times[-1]:
            return self.thetas[-1]
        i = max(bisect_left(self.times, t), 1) - 1
        dt = self.times[i + 1] - self.times[i]
        r = (t - self.times[i]) / dt
        bend = (1 - r) * self.slopes[i][0] - r * self.slopes[i][1]
        return self.thetas[i].lerp(self.thetas[i + 1], r * r * (3 - 2 * r)) + dt * r * (1 - r) * bend
