"""Stepwise selection of a quadratic model's variables, by the sweep operator."""

import torch
from torch import Tensor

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

    return min((_search(hessian, target, costs, start) for start in sorted({active, len(target)})), key=loss)


def _search(hessian: Tensor, target: Tensor, costs: Tensor, active: int) -> Tensor:
    table = _Tableau(hessian, target, active)
    independent, least, added = _COLLINEAR * hessian.diagonal(), 0.0, 0
    while True:
        worth = (table.target.square() / table.matrix.diagonal().abs() / costs).nan_to_num(torch.inf)
        weakest, index = worth.masked_fill(~table.chosen, torch.inf).min(0)
        if weakest >= _DROPPED_BELOW:
            best, index = worth.masked_fill(table.chosen | (table.matrix.diagonal() < independent), 0).max(0)
            least = least or max(1.0, _WEAKEST * float(best))
            if best < least or added == _MOST_ADDED:
                return table.target * table.chosen
            added += 1
        table.sweep(int(index))


class _Tableau:
    """``target`` holds the chosen variables' solution, and the others' gradient there."""

    def __init__(self, hessian: Tensor, target: Tensor, active: int) -> None:
        inverse = torch.linalg.inv(hessian[:active, :active])
        cross = inverse @ hessian[:active, active:]
        rest = hessian[active:, active:] - hessian[active:, :active] @ cross
        self.matrix = torch.cat([torch.cat([-inverse, cross], 1), torch.cat([cross.T, rest], 1)])
        self.target = torch.cat([inverse @ target[:active], target[active:] - cross.T @ target[:active]])
        self.chosen = torch.arange(len(target)) < active

    def sweep(self, j: int) -> None:
        """Take variable j in, or out."""
        column, pivot, value = self.matrix[j].clone(), float(self.matrix[j, j]), float(self.target[j])
        sign = -1 if self.chosen[j] else 1
        self.matrix.addr_(column, column, alpha=-1 / pivot)
        self.target -= value / pivot * column
        self.matrix[j] = self.matrix[:, j] = sign / pivot * column
        self.matrix[j, j], self.target[j], self.chosen[j] = -1 / pivot, sign * value / pivot, sign > 0
