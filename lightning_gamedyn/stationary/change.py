"""How far two sets of points are from having one law, beyond what sampling explains."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

from lightning_gamedyn.dynamics import finite_rows, median

_SLICES = 12
_LEVELS, _WIDTH = (-2.0, -1.0, 0.0, 1.0, 2.0), 0.2  # of the smooth steps, in spreads
_SURE = 3.5  # standard errors. Chance passes that in one of 2,000 shares.
_STEADY = 0.7, 1.5  # the range of a motion's speed over its speed just before


class Ruler:
    """Units taken from a law's points, in which no spread counts as less than ``least``."""

    def __init__(self, points: Tensor, least: Tensor | float = 0.0) -> None:
        points = finite_rows(points)
        self.centre = median(points)
        self.scale = spread(points).maximum(least + 1e-12 * self.centre.abs() + 1e-300)
        slices = oblique_directions(points)
        # A thin direction counts for more, but not without bound.
        self._slices = slices / spread(self.standard(points) @ slices).clamp(min=0.25)

    def standard(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.scale

    def steps(self, x: Tensor) -> Tensor:
        """Return how far each point is past each of many planes, from 0 to 1. A lost one is past none."""
        u = self.standard(x)
        u = torch.cat([u, u @ self._slices], dim=1).float()
        return ((u[:, :, None] - u.new_tensor(_LEVELS)) / _WIDTH).sigmoid_().flatten(1).nan_to_num_(0)


def oblique_directions(points: Tensor) -> Tensor:
    """Return unit columns along which to compare laws, beside the axes. They are the same on any device."""
    d, generator = points.shape[1], torch.Generator().manual_seed(0)
    normal = torch.randn(d, _SLICES * (d > 1), generator=generator, dtype=points.dtype)
    return normalize(normal, dim=0).to(points.device)


def spread(points: Tensor) -> Tensor:
    """Return each column's mean distance from its median, scaled to a normal law's standard deviation."""
    return (points - median(points)).abs().mean(0) * math.sqrt(math.pi / 2)


def beyond_chance(differences: Tensor) -> Tensor:
    """Return the size of each column's mean, less what chance could give it."""
    return (differences.mean(0).abs() - _SURE * differences.std(0) / len(differences) ** 0.5).clamp(min=0)


def moved_mass(ruler: Ruler, last: Tensor, earlier: Iterable[Tensor]) -> list[float]:
    """Return for each earlier set the largest net share of the mass that has crossed a plane since."""
    now = ruler.steps(last)
    return torch.stack([beyond_chance(now - ruler.steps(x)).max() for x in earlier]).tolist()


def steady_motion(ruler: Ruler, times: Sequence[float], clouds: Sequence[Tensor]) -> Tensor:
    """Return how far each strategy's mean or spread has moved, if at a speed that does not slacken.

    A mode that is far slower than the time passed moves the law by very little, but evenly.
    """
    u = torch.stack([ruler.standard(x) for x in clouds])
    u = u[:, u.isfinite().all(2).all(0)]
    values = torch.cat([u, (u - u.mean(1, keepdim=True)).abs()], dim=2)
    speeds = values.mean(1).diff(dim=0) / u.new_tensor(times).diff()[:, None]
    ratios = speeds[1:] / speeds[:-1]
    steady = ((ratios > _STEADY[0]) & (ratios < _STEADY[1])).all(0)
    return (beyond_chance(values[-1] - values[0]) * steady).view(2, -1).amax(0)
