"""Where the strategies live."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from lightning_gamedyn.dynamics.escape import blank_escaped
from lightning_gamedyn.group import ALONE, Group
from lightning_gamedyn.placement import placed


@dataclass(frozen=True, eq=False)
class Box:
    """Named strategies between reflecting walls, given as ``(dim,)`` tensors. An infinite wall is no wall.

    The methods take ``(..., dim)`` points, and answer on their device and in their precision. These are
    the SDE's coordinates. Users see ``strategies``, which differ from them only in a ``Simplex``.
    """

    names: list[str]
    lower: Tensor
    upper: Tensor

    @property
    def dim(self) -> int:
        return len(self.names)

    @cached_property
    def walled(self) -> bool:
        """Whether there is any wall."""
        return bool((self.lower.isfinite() | self.upper.isfinite()).any())

    @property
    def support(self) -> constraints.Constraint:
        """The box as a constraint that ``biject_to`` knows. An interval with an infinite end gives it NaN."""
        if not self.walled:
            return constraints.real_vector
        sides = zip(self.lower.isfinite().tolist(), self.upper.isfinite().tolist(), strict=True)
        lengths = [len(list(run)) for _, run in groupby(sides)]
        parts = list(map(_between, self.lower.split(lengths), self.upper.split(lengths)))
        return constraints.independent(constraints.cat(parts, -1, lengths) if parts[1:] else parts[0], 1)

    @property
    def strategies(self) -> "Box":
        """The names and the bounds of what users see."""
        return self

    @property
    def populations(self) -> list[list[int]]:
        """The sets of strategies that are shares of one whole."""
        return []

    def to_strategies(self, x: Tensor) -> Tensor:
        return x

    def to_coordinates(self, strategies: Tensor) -> Tensor:
        return strategies

    def log_slope(self, x: Tensor) -> Tensor:
        """Return what a log-density gains on passing from coordinates to strategies."""
        return x.new_zeros(x.shape[:-1])

    def admits(self, strategies: Tensor) -> Tensor:
        """Return which profiles of strategies have coordinates inside."""
        return self.contains(strategies)

    def blank_escaped(self, samples: list[Tensor], memory: dict, group: Group = ALONE) -> list[Tensor]:
        # A log-ratio that runs off is an action that dies out, and shares have nowhere to escape to.
        return samples if self.populations else blank_escaped(samples, memory, group)

    def observed(self, samples: list[Tensor], memory: dict[str, Any]) -> list[Tensor]:
        """Return sets of points at one time as strategies, with NaN in the rows that escaped."""
        return [self.to_strategies(x) for x in self.blank_escaped(samples, memory)]

    def to(self, device: torch.device | str) -> "Box":
        return Box(self.names, self.lower.to(device), self.upper.to(device))

    def contains(self, x: Tensor) -> Tensor:
        """Return which points are finite and inside. A wall rounded to float32 still counts as the wall."""
        return (x.isfinite() & (x >= placed(self.lower, x)) & (x <= placed(self.upper, x))).all(-1)

    def clamp(self, x: Tensor) -> Tensor:
        """Return the nearest points inside. With no walls that is x itself, not a copy."""
        return x.clamp(placed(self.lower, x), placed(self.upper, x)) if self.walled else x

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Round to a precision without rounding across a wall."""
        low, high = self.lower.to(dtype), self.upper.to(dtype)
        inner_low = torch.where(low < self.lower, low.nextafter(high), low)
        inner_high = torch.where(high > self.upper, high.nextafter(low), high)
        return x.to(dtype).clamp(inner_low, inner_high)

    def pushed_back(self, end: Tensor, middle: Tensor, span: Tensor) -> Tensor:
        """Return the ends of paths that ranged over a span, moved in by as much as they overshot a wall."""
        if self.lower.isfinite().any():
            end = end + (placed(self.lower, end) - middle).add_(span, alpha=0.5).clamp_(min=0)
        if self.upper.isfinite().any():
            end = end - (middle - placed(self.upper, end)).add_(span, alpha=0.5).clamp_(min=0)
        return self.clamp(end)

    def touches(self, x: Tensor) -> Tensor:
        """Return which points lie on a wall."""
        return ((x == placed(self.lower, x)) | (x == placed(self.upper, x))).any(-1)

    def inset(self, depth: Tensor | float) -> "Box":
        """Return the box whose walls lie farther in."""
        return Box(self.names, self.lower + depth, self.upper - depth)

    def restricted(self, block: list[int]) -> "Box":
        """Return the box of some of the coordinates."""
        return Box([self.names[j] for j in block], self.lower[block], self.upper[block])

    @property
    def widths(self) -> Tensor:
        """The room between each coordinate's walls, which is infinite unless it has two."""
        return self.upper - self.lower

    def gaps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the steps down and up that would reach the walls."""
        return placed(self.lower, x) - x, placed(self.upper, x) - x

    def inward(self, x: Tensor) -> Tensor:
        """Return +1 for each coordinate on a lower wall, -1 on an upper one, and otherwise 0."""
        return (x == placed(self.lower, x)).to(x.dtype) - (x == placed(self.upper, x)).to(x.dtype)

    def to_walls(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Move ``low`` to the lower walls and ``high`` to the upper ones, where there are any."""
        lower, upper = placed(self.lower, low), placed(self.upper, high)
        return lower.where(lower.isfinite(), low), upper.where(upper.isfinite(), high)

    def reflect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mirror points in, as often as it takes. Return them, and -1 where that flipped an axis."""
        lower, upper = placed(self.lower, x), placed(self.upper, x)
        boxed = lower.isfinite() & upper.isfinite()
        period = torch.where(boxed, 2 * (upper - lower), 1.0)
        origin = torch.where(boxed, lower, 0.0)
        outside = (x < lower) | (x > upper)
        x = torch.where(boxed & outside, origin + (x - origin) % period, x)
        below, above = x < lower, x > upper
        x = torch.where(below, 2 * lower - x, torch.where(above, 2 * upper - x, x))
        return x.clamp(lower, upper), 1 - 2 * (below | above).to(x.dtype)


def _between(lower: Tensor, upper: Tensor) -> constraints.Constraint:
    """Return the constraint on strategies that have walls on the same sides."""
    if upper[0].isinf():
        return constraints.real if lower[0].isinf() else constraints.greater_than_eq(lower)
    # torch has only the strict bound from above, and a draw may lie on the wall.
    above = upper.nextafter(upper.new_tensor(torch.inf))
    return constraints.less_than(above) if lower[0].isinf() else constraints.interval(lower, upper)
