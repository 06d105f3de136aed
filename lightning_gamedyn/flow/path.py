"""The map over all of [0, t], with the base distribution that it carries."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.flow.base import BaseDistribution, sobol_cube
from lightning_gamedyn.flow.network import Network
from lightning_gamedyn.flow.segment import Segment

# Draws begin off a wall by at most this many spreads, and at most this share of them is moved for that. Less
# lets more of them stray, and more cuts off more of the law's tail.
_OFFSET, _OFFSET_MASS, _PROBES = 2e-3, 2**-12, 2**14
_ENTRIES = 2**18  # in one chunk of points: 2 MB, which stays in a CPU's cache


@dataclass(frozen=True, eq=False)
class DenseOutput:
    """A segment's θ at the ends of each step, and its two slopes there, for cubic Hermite interpolation."""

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


class Composition:
    """The whole map at one time: the frozen segments, and then the one that covers that time."""

    def __init__(self, chain: Sequence[DenseOutput], t: float) -> None:
        count = bisect_left(chain, t, key=lambda link: link.times[0])
        self.parts = [(link.segment, link.theta(t)) for link in chain[:count]]
        self.rows = min((segment.rows(8 * _ENTRIES) for segment, _ in self.parts), default=2**16)

    def forward(self, x: Tensor, first: int = 0, last: int | None = None) -> Tensor:
        x = x.T.contiguous().T  # a column at a time is quicker
        for segment, theta in self.parts[first:last]:
            rows = segment.rows(_ENTRIES, jacobians=False)
            x = torch.cat([segment.forward(part, theta).T for part in x.split(rows)], dim=1).T
        return x.contiguous()

    def forward_with_log_prob(self, base: BaseDistribution, z: Tensor) -> tuple[Tensor, Tensor]:
        x, log_det = z, z.new_zeros(len(z))
        for segment, theta in self.parts:
            shift, jacobian = segment.evaluation(segment.frame.standard(x)).differentiate(theta)
            x, log_det = segment.frame.displaced(x, shift), log_det + torch.linalg.slogdet(jacobian)[1]
        return x, base.log_prob(z) - log_det

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_det = x.new_zeros(len(x))
        for segment, theta in reversed(self.parts):
            x, more = segment.inverse(x, theta)
            log_det = log_det + more
        return x, log_det

    def log_prob(self, base: BaseDistribution, x: Tensor) -> Tensor:
        z, log_det = self.inverse(x)
        return (base.log_prob(z) - log_det).nan_to_num(-torch.inf, neginf=-torch.inf)

    def score(self, base: BaseDistribution, x: Tensor) -> Tensor:
        z, log_det = self.inverse(x)
        score = base.score(z)
        for segment, theta in self.parts:
            z, score = segment.transport(z, theta, score)
        return torch.where(log_det.isfinite()[:, None], score, 0.0).nan_to_num(0, 0, 0)


@dataclass(frozen=True, eq=False)
class MapPath:
    start: BaseDistribution
    tau: float
    blur: Tensor
    chain: tuple[DenseOutput, ...]
    network: Network | None
    weak_since: float | None = None  # when the solver's weak form took over, if it did

    @property
    def t(self) -> float:
        return self.chain[-1].times[-1] if self.chain else 0.0

    @property
    def device(self) -> torch.device:
        return self.start.std.device

    def base(self, t: float) -> BaseDistribution:
        """Return the start, with the noise that it has taken in by time t."""
        return self.start.blurred(self.blur * min(t / self.tau, 1) ** 0.5) if self.tau else self.start

    def map(self, t: float) -> Composition:
        return Composition(self.chain, t)

    def step_times(self, after: float, before: float, most: int) -> list[float]:
        """Return some of the solver's times. They crowd where the law changes fast, as even ones do not."""
        times = sorted({t for link in self.chain for t in link.times if after < t < before})
        return times[:: len(times) // most + 1]

    def starting_points(self, cube: Tensor, t: float) -> Tensor:
        """Turn numbers in (0, 1) into the draws of the base that the map at time t carries.

        Noise takes a path off a wall at once, but the map holds the wall fixed. When the law leaves, a point
        that began too near the wall would be left behind, where no sample constrains the map.
        """
        x = self.base(t).sample(cube.to(self.device))
        return x.clamp(*self._off_walls) if self.start.domain.walled and 0 < self.tau <= t else x

    @cached_property
    def _off_walls(self) -> tuple[Tensor, Tensor]:
        base, rank = self.base(self.tau), round(_OFFSET_MASS * _PROBES)
        x = base.sample(sobol_cube(_PROBES, base.columns).to(self.device))
        depth = _OFFSET * x.std(0) * (self.blur > 0).to(x)
        low, high = (x.topk(rank, dim=0, largest=largest).values[-1] for largest in (False, True))
        return low.minimum(base.domain.lower + depth), high.maximum(base.domain.upper - depth)
