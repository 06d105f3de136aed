"""The weighted samples on which the solver takes its averages."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import ndtr, ndtri

from lightning_gamedyn.flow import BaseDistribution, Segment
from lightning_gamedyn.group import Group

_TAIL_STRETCH = 0.7  # more holds the map farther out, and leaves fewer samples for the bulk
_PILOT_ROWS = 4096  # that every rank holds, for quantiles. More would only add to what is sent.


@dataclass(frozen=True, eq=False)
class Ensemble:
    """This rank's share of ``count`` samples. Dealt out in turn, any leading part is shared evenly too."""

    x: Tensor
    weight: Tensor  # sums to 1 over all ranks
    score: Tensor | None
    count: int
    group: Group
    origin: Tensor | None = None  # where the samples were before the last segment that carried them

    @classmethod
    def draw(cls, base: BaseDistribution, count: int, seed: int, scored: bool, group: Group) -> "Ensemble":
        """Draw Sobol points with stretched tails, and weights that undo the stretch.

        The map is only fitted where it has samples, and it must also carry the draws that are rare.
        """
        cube = SobolEngine(base.columns, scramble=True, seed=seed).draw(count, dtype=torch.float64)
        cube = (cube[group.rank :: group.size].to(group.device) + 2.0**-31).clamp(max=1 - 2.0**-31)
        base, choice = base.to(group.device), int(len(base.anchors) > 1)
        # In many dimensions a stretch reaches no farther along any one, and only makes the weights uneven.
        columns = base.columns - choice
        stretch = 1 + _TAIL_STRETCH * min(columns**-0.5, 2 / columns)
        z = ndtri(cube[:, choice:])
        cube[:, choice:] = ndtr(stretch * z).clamp(1e-15, 1 - 1e-15)
        x, weight = base.sample(cube), ((1 - z * z).sum(1) * (stretch**2 - 1) / 2).exp()
        score = joined([base.score(x)]) if scored else None
        return cls(joined([x]), weight, score, count, group).reweighted(1.0)

    def reweighted(self, factor: Tensor | float) -> "Ensemble":
        weight = self.weight * factor
        return replace(self, weight=weight / self.group.sum(weight.sum()))

    def carried(self, segment: Segment, theta: Tensor, rows: int) -> "Ensemble":
        """Return the samples at the end of a segment."""
        if self.score is None:
            moved = joined(segment.forward(x, theta) for x in self.x.split(rows))
            return replace(self, x=moved, origin=self.x)
        parts = zip(self.x.split(rows), self.score.split(rows), strict=True)
        xs, scores = zip(*(segment.transport(x, theta, score) for x, score in parts), strict=True)
        return replace(self, x=joined(xs), score=joined(scores), origin=self.x)

    def leading(self, count: int) -> "Ensemble":
        if count >= self.count:
            return self
        mine = len(range(self.group.rank, count, self.group.size))
        score = None if self.score is None else self.score[:mine]
        return Ensemble(self.x[:mine], self.weight[:mine], score, count, self.group).reweighted(1.0)

    def pilot(self, *columns: Tensor) -> list[Tensor]:
        """Return the leading rows of the weight and of per-sample matrices, whole on every rank."""
        group, columns = self.group, (self.weight[:, None], *columns)
        order = torch.arange(min(self.count, _PILOT_ROWS), device=self.x.device)[group.rank :: group.size]
        table = group.gather(torch.cat([order[:, None], *(part[: len(order)] for part in columns)], dim=1))
        weight, *rest = table[table[:, 0].argsort(), 1:].split([part.shape[1] for part in columns], dim=1)
        return [weight[:, 0] / weight.sum(), *rest]


def joined(parts: Iterable[Tensor]) -> Tensor:
    """Concatenate ``(n, d)`` arrays, stored a column at a time. For few columns that is the quicker order."""
    return torch.cat([part.T for part in parts], dim=1).T


def power_of_two(count: float) -> int:
    """Return the nearest count that suits Sobol points."""
    return 2 ** round(math.log2(count))


def derived_seed(*keys: int) -> int:
    """Return a seed from the keys alone, so that a resumed fit draws what an unbroken one would."""
    return int(np.random.SeedSequence(keys).generate_state(1)[0])
