"""Means over pairs of players at less than the square of their number.

Everything here is continuous in the points, so the solver's steps see no noise from it.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

Values = Sequence[Tensor]  # of each argument
Function = Callable[[Values], Tensor]

# On a line. The error falls with their square, and is about 1e-4 of the range of a step such as x' > x.
NODES = 256
SIDE = 32  # in a plane. Cubics then give a mean that is smooth on the scale of the law to about 1e-3.
WORTH_A_TABLE = {1: NODES, 2: 2 * SIDE**2}  # points. For fewer, filling it costs more than it saves.

_TRIALS, _ROUGH = 64, 3e-3  # the error allowed, of the function's spread. Sampling partners costs as much.
_SORTED = 1024  # leading values whose ranks place the nodes
_MOST_MOMENTS = 64  # that are matched. More would make the weights swing.


def condensed(values: Tensor, weights: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Return few weighted points that stand for ``(k, m)`` values, as ``(k, fewer)`` and their weights."""
    if len(values) == 1 and len(weights) > NODES and values.isfinite().all():
        return _binned(values[0], weights)
    if len(weights) <= most:
        return values, weights
    return values[:, :most], _calibrated(values, weights, most)


def _binned(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Share each weight between the nodes on both sides, which keeps the mean."""
    grid = _nodes(values, NODES).unique()
    if len(grid) == 1:
        return grid[None], weights.new_ones(1)
    left, share = _located(grid, values)
    masses = torch.zeros_like(grid).index_add_(0, left, weights * (1 - share))
    return grid[None], masses.index_add_(0, left + 1, weights * share)


def _calibrated(values: Tensor, weights: Tensor, count: int) -> Tensor:
    """Return weights for the leading points that give them the means and covariances of all.

    This is the regression estimator of survey sampling: the least change that matches those moments.
    """
    centred = (values - (values @ weights)[:, None]).nan_to_num(0.0, 0.0, 0.0)
    z = centred / (centred.square() @ weights).sqrt().clamp(min=1e-300)[:, None]
    i, j = torch.triu_indices(len(z), len(z), device=z.device) if len(z) ** 2 <= _MOST_MOMENTS else ([], [])
    features = torch.cat([torch.ones_like(z[:1]), z, z[i] * z[j]])[:_MOST_MOMENTS]
    few, first = features[:, :count], weights[:count] / weights[:count].sum()
    inverse = torch.linalg.pinv((few * first) @ few.T, rtol=1e-10, hermitian=True)
    return first * (1 + (inverse @ (features @ weights - few @ first)) @ few)


def tabulated(f: Function, values: Tensor) -> Function:
    """Return f, interpolated over the range of ``(k, m)`` values: on a line linearly, in a plane by cubics.

    It is called outside that range, and everywhere if a trial finds it too rough for the cubics.
    """
    if len(values) == 1:
        # Between the nodes, where a kernel that jumps as the two players meet gives the right mean.
        grid = _nodes(values[0], NODES).unique()
        grid = (grid[1:] + grid[:-1]) / 2
        return partial(_looked_up, f, [grid], f([grid])) if len(grid) > 1 else f
    grids = [_nodes(row, SIDE) for row in values]
    if not all(grid.diff().amin() > 0 for grid in grids):
        return f
    table = partial(_looked_up, f, grids, f(torch.cartesian_prod(*grids).T.unbind()))
    trial = values[:, :_TRIALS].unbind()
    exact = f(trial)
    return table if (table(trial) - exact).norm() <= _ROUGH * (exact - exact.mean()).norm() else f


def _looked_up(f: Function, grids: Values, heights: Tensor, arguments: Values) -> Tensor:
    points = [x.double() for x in arguments]
    if len(grids) == 1:
        left, share = _located(grids[0], points[0])
        result = torch.lerp(heights[left], heights[left + 1], share)
    else:
        (rows, across), (columns, up) = map(_cubic_weights, grids, points)
        result = ((heights[rows[:, None] * SIDE + columns] * up).sum(1) * across).sum(0)
    result = result.to(arguments[0].dtype)
    missed = ~result.isfinite()
    for grid, x in zip(grids, points, strict=True):
        missed |= (x < grid[0]) | (x > grid[-1])
    (outside,) = missed.nonzero(as_tuple=True)
    return result.index_put((outside,), f([x[outside] for x in arguments])) if len(outside) else result


def _located(grid: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return each point's cell, and its share of the way through."""
    left = torch.searchsorted(grid[1:-1], x.detach().contiguous())
    return left, (x - grid[left]) / grid.diff().clamp(min=1e-300)[left]


def _nodes(values: Tensor, count: int) -> Tensor:
    """Return the quantiles of an equal mix of the values' law and the uniform one over their range."""
    values = values.detach()
    low, high = values.aminmax()
    ranked = values[:_SORTED].sort().values
    stride = max(1, 2 * len(ranked) // count)
    ranked = torch.cat([low[None], ranked[len(ranked) // count :: stride], high[None]])
    steps = torch.linspace(0, 1, len(ranked), dtype=values.dtype, device=values.device)
    levels = (steps + (ranked - low) / (high - low).clamp(min=1e-300)) / 2
    left, share = _located(levels, torch.linspace(0, 1, count, dtype=values.dtype, device=values.device))
    return ranked[left].lerp(ranked[left + 1], share)


def _cubic_weights(grid: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ``(4, n)`` nodes around each point, and Lagrange's weights for them."""
    first = torch.searchsorted(grid[2:-2], x.detach().contiguous())
    index = first + torch.arange(4, device=x.device)[:, None]
    near = grid[index]
    gaps, weights = x - near, torch.ones_like(near)
    for shift in (1, 2, 3):
        weights = weights * gaps.roll(shift, 0) / (near - near.roll(shift, 0))
    return index, weights
