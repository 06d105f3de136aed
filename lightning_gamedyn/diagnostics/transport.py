"""The exact Wasserstein distance between equally many points, which is an assignment problem."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor

# Sinkhorn's blurs as shares of the mean cost, its iterations at each, and their over-relaxation. They decide
# only the speed: with these, the rough solve takes about as long as the exact one after it.
_BLURS, _SCALINGS, _RELAXATION = (0.02, 0.004, 0.0008), 20, 1.7
_MOST_EXPONENT = 30  # keeps clear of subnormal numbers, which are slow


def exact_w2(a: Tensor, b: Tensor) -> float:
    """Return the 2-Wasserstein distance between equally many points, or NaN if none or not all are finite.

    >>> import torch
    >>> exact_w2(torch.tensor([[0.0], [1.0]]), torch.tensor([[4.0], [3.0]]))
    3.0
    """
    if len(a) == 0:
        return math.nan
    a, b = a.double(), b.double()
    # Neither a shift of one set nor a constant on a column changes the best matching. Both hasten the search.
    costs = cdist((a - a.mean(0)).numpy(), (b - b.mean(0)).numpy(), "sqeuclidean")
    if not math.isfinite(mean := costs.mean()):
        return math.nan
    if mean > 0:
        costs /= mean
        costs -= _potentials(costs)
    return (a - b[linear_sum_assignment(costs)[1]]).square().sum(1).mean().sqrt().item()


@np.errstate(all="ignore")
def _potentials(costs: np.ndarray) -> np.ndarray:
    """Return roughly the columns' dual variables, from entropic plans of falling blur."""
    reduced = costs.astype(np.float32)
    reduced -= reduced.min(1, keepdims=True)
    potentials = reduced.min(0)
    reduced -= potentials
    kernel = np.empty_like(reduced)
    for blur in _BLURS:
        np.multiply(reduced, -1 / blur, out=kernel).clip(-_MOST_EXPONENT, _MOST_EXPONENT, out=kernel)
        np.exp(kernel, out=kernel)
        rows, columns = np.ones((2, len(costs)), np.float32)
        for done in range(_SCALINGS):
            power = -_RELAXATION if done > 1 else -1
            rows *= (rows * (kernel @ columns)) ** power
            columns *= (columns * (rows @ kernel)) ** power
        of_rows, of_columns = blur * np.log([rows, columns])
        if not np.isfinite(of_rows + of_columns).all():
            break
        reduced -= of_rows[:, None]
        reduced -= of_columns
        potentials += of_columns
    return potentials
