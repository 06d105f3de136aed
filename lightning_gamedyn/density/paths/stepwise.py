"""Stepwise selection of a quadratic model's variables, by the sweep operator."""

import numpy as np
import torch
from torch import Tensor

from lightning_gamedyn.threads import in_threads

_MOST_ADDED = 100  # in one call, since the quadratic model holds only so far
_WEAKEST = 1e-3  # of the first gain. Smaller ones wait, for they may be the first ones' nonlinear effects.
_DROPPED_BELOW = 0.7  # of the cost. The margin keeps a variable from going in and out for ever.
_COLLINEAR = 1e-5  # what is left of a variable's curvature when float32 rounding starts to decide it


def select(hessian: Tensor, target: Tensor, costs: Tensor, active: int) -> Tensor:
    """Return θ that nearly minimises ``θᵀHθ - 2 θᵀtarget`` plus the costs of its nonzero entries.

    One search starts with the first ``active`` variables. Another starts with all, and so finds those that
    help only together. A variable that costs 0 is never dropped.

    >>> select(torch.eye(3), torch.tensor([1.0, 1.0, 3.0]), torch.tensor([0.0, 4.0, 4.0]), 2)
    tensor([1., 0., 3.])
    """

    def loss(theta: Tensor) -> float:
        return float(theta @ (hessian @ theta - 2 * target) + costs[theta != 0].sum())

    starts = [(hessian, target, costs, k) for k in sorted({active, len(target)})]
    return min(in_threads(_search, starts), key=loss)


@np.errstate(all="ignore")
def _search(hessian: Tensor, target: Tensor, costs: Tensor, active: int) -> Tensor:
    table, cost = _Tableau(hessian, target, active), costs.numpy()
    independent, least, added = _COLLINEAR * hessian.diagonal().numpy(), 0.0, 0
    while True:
        worth = np.fmin(table.target**2 / np.abs(table.diagonal) / cost, np.inf)
        index = np.where(table.chosen, worth, np.inf).argmin()
        if worth[index] >= _DROPPED_BELOW or not table.chosen[index]:
            worth[table.chosen | (table.diagonal < independent)] = 0
            index = worth.argmax()
            least = least or max(1.0, _WEAKEST * worth[index])
            if worth[index] < least or added == _MOST_ADDED:
                return torch.from_numpy(table.target * table.chosen)
            added += 1
        table.sweep(int(index))


class _Tableau:
    """``target`` holds the chosen variables' solution, and the others' gradient there.

    Each sweep changes the matrix by rank one. Only its diagonal and the swept rows are ever formed.
    """

    def __init__(self, hessian: Tensor, target: Tensor, active: int) -> None:
        inverse = torch.linalg.inv(hessian[:active, :active])
        cross = inverse @ hessian[:active, active:]
        rest = hessian[active:, active:] - hessian[active:, :active] @ cross
        self.first = torch.cat([torch.cat([-inverse, cross], 1), torch.cat([cross.T, rest], 1)]).numpy()
        gradient = target[active:] - cross.T @ target[:active]
        self.target = torch.cat([inverse @ target[:active], gradient]).numpy()
        self.diagonal = self.first.diagonal().copy()
        self.chosen = np.arange(len(target)) < active
        self.changes = np.empty((len(target) + 2 * _MOST_ADDED, len(target)))
        self.pivots: list[float] = []

    def sweep(self, j: int) -> None:
        """Take variable j in, or out."""
        changes, pivot, value = self.changes[: len(self.pivots)], self.diagonal[j], self.target[j]
        row = self.first[j] - (changes[:, j] / self.pivots) @ changes
        sign = -1 if self.chosen[j] else 1
        self.target -= value / pivot * row
        self.diagonal -= row**2 / pivot
        self.diagonal[j], self.target[j], self.chosen[j] = -1 / pivot, sign * value / pivot, sign > 0
        # Row j is replaced, so its first values and its earlier changes no longer count.
        self.first[j] = self.first[:, j] = sign / pivot * row
        changes[:, j] = row[j] = 0
        self.changes[len(self.pivots)] = row
        self.pivots.append(pivot)
