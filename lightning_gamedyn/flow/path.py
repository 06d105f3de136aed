"""The map over all of [0, t], with the base distribution that it carries."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.flow.base import BaseDistribution
from lightning_gamedyn.flow.composition import Composition
from lightning_gamedyn.flow.cube import sobol_cube
from lightning_gamedyn.flow.dense_output import DenseOutput
from lightning_gamedyn.flow.network import Network

# Draws begin off a wall by at most this many spreads, and at most this share of them is moved for that. Less
# lets more of them stray, and more cuts off more of the law's tail.
_OFFSET, _OFFSET_MASS, _PROBES = 2e-3, 2**-12, 2**14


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
        return (
            torch.minimum(base.domain.lower + depth, x.topk(rank, dim=0, largest=False).values[-1]),
            torch.maximum(base.domain.upper - depth, x.topk(rank, dim=0).values[-1]),
        )
