"""A segment's parameters over the stretch of model time that it covers."""

from bisect import bisect_left
from dataclasses import dataclass

from torch import Tensor

from lightning_gamedyn.flow.segment import Segment


@dataclass(frozen=True, eq=False)
class Track:
    """θ and its rate at each step's end, with cubic Hermite interpolation between."""

    segment: Segment
    times: tuple[float, ...]
    thetas: tuple[Tensor, ...]
    rates: tuple[Tensor, ...]

    def extended(self, t: float, theta: Tensor, rate: Tensor) -> "Track":
        return Track(self.segment, (*self.times, t), (*self.thetas, theta), (*self.rates, rate))

    def theta(self, t: float) -> Tensor:
        if t >= self.times[-1]:
            return self.thetas[-1]
        i = max(bisect_left(self.times, t), 1)
        dt = self.times[i] - self.times[i - 1]
        r = (t - self.times[i - 1]) / dt
        bend = (1 - r) * self.rates[i - 1] - r * self.rates[i]
        return self.thetas[i - 1].lerp(self.thetas[i], r * r * (3 - 2 * r)) + dt * r * (1 - r) * bend
