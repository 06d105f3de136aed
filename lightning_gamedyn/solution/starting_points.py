"""The points of the start that the map turns into draws from the law."""

from functools import cached_property

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from lightning_gamedyn.flow.path import MapPath

# The skin of a wall holds at most this share of the mass, and is at most this deep, in spreads. A thinner
# one lets more draws stray, and a thicker one cuts off more of the law's tail.
_SKIN_MASS, _SKIN_DEPTH = 2**-12, 2e-3
_PROBES = 2**14


def sobol_cube(rows: int, columns: int) -> Tensor:
    """Return the same evenly spread points in (0, 1) at every call. Any leading power of 2 is even too."""
    with torch.device("cpu"):
        return SobolEngine(columns, scramble=True, seed=0).draw(rows, dtype=torch.float64) + 2.0**-31


class StartingPoints:
    """Turns numbers in (0, 1) into draws of the base at time t, kept out of a thin skin on each wall.

    Noise takes a path off a wall at once, but the map holds the wall fixed. When the law leaves, a point
    that began too near the wall is left behind, where no sample constrains the map.
    """

    def __init__(self, path: MapPath, t: float) -> None:
        self._base, self._blur, self._device = path.base(t), path.blur, path.device
        self._skinned = self._base.domain.walled and 0 < path.tau <= t

    def __call__(self, cube: Tensor) -> Tensor:
        x = self._base.sample(cube.to(self._device))
        return x.clamp(*self._limits) if self._skinned else x

    @cached_property
    def _limits(self) -> tuple[Tensor, Tensor]:
        base, rank = self._base, round(_SKIN_MASS * _PROBES)
        x = base.sample(sobol_cube(_PROBES, base.columns).to(self._device))
        depth = _SKIN_DEPTH * x.std(0) * (self._blur > 0).to(x)
        return (
            torch.minimum(base.domain.lower + depth, x.topk(rank, dim=0, largest=False).values[-1]),
            torch.maximum(base.domain.upper - depth, x.topk(rank, dim=0).values[-1]),
        )
