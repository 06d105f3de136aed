"""The exact Wasserstein distance between two sets of points, by POT's network simplex."""

import math

import numpy as np
from scipy.sparse import coo_matrix
from scipy.spatial.distance import cdist
from torch import Tensor

_SIMPLEX_ITERATIONS = 10**9
_OPTIMAL = 1
_FEWEST_SPARSE = 300  # points. Below this the whole problem is as quick.
# Pairs for each point, the blur as a share of the mean cost, and Sinkhorn's iterations. They decide only the
# speed: with these, two samples of one law mostly need one round.
_PAIRS, _BLUR, _SCALINGS = 30, 0.03, 40
_ROUNDS = 4
_SLACK = 1e-12  # of the largest cost


def exact_w2(a: Tensor, b: Tensor) -> float:
    """Return the 2-Wasserstein distance between two sets of finite points, or NaN if one is empty.

    >>> import torch
    >>> exact_w2(torch.tensor([[0.0], [1.0]]), torch.tensor([[4.0], [3.0]]))
    3.0
    """
    import ot

    if len(a) == 0 or len(b) == 0:
        return math.nan
    # SciPy takes differences. POT's |a|² + |b|² − 2ab cancels far from the origin.
    costs = cdist(a.double().numpy(), b.double().numpy(), "sqeuclidean")
    unit = costs.max()
    if not math.isfinite(unit):
        return math.nan  # POT would answer 0.
    if unit == 0:
        return 0.0
    # The simplex compares costs with a fixed epsilon, so they are brought to at most 1.
    costs /= unit
    cost = _on_few_pairs(costs) if len(a) == len(b) >= _FEWEST_SPARSE else None
    if cost is None:
        cost, log = ot.emd2([], [], costs, numItermax=_SIMPLEX_ITERATIONS, log=True)
        cost = cost if log["result_code"] == _OPTIMAL else math.nan
    return math.sqrt(unit * cost)


def _on_few_pairs(costs: np.ndarray) -> float | None:
    """Solve on the likely pairs alone. That is the optimum once the duals show that no other pair pays."""
    import ot

    n, allowed = len(costs), _likely_pairs(costs)
    for _ in range(_ROUNDS):
        pairs = np.divmod(np.flatnonzero(allowed), n)
        if len(pairs[0]) > n * n / 4:
            break
        sparse = coo_matrix((costs[pairs], pairs), shape=costs.shape)
        cost, log = ot.emd2(np.ones(n), np.ones(n), sparse, numItermax=_SIMPLEX_ITERATIONS, log=True)
        if log["result_code"] != _OPTIMAL:
            break
        paying = costs - log["u"][:, None] < log["v"] - _SLACK
        if not (paying > allowed).any():
            return cost / n
        allowed |= paying
    return None


def _likely_pairs(costs: np.ndarray) -> np.ndarray:
    """Return where a rough entropic plan is largest, and the diagonal, with which a matching exists."""
    n, plan = len(costs), costs.astype(np.float32)
    plan /= -_BLUR * plan.mean()
    plan -= plan.max(1, keepdims=True)
    plan -= plan.max(0)
    # The bound keeps clear of subnormal numbers, which are slow.
    np.exp(plan.clip(-30, None, out=plan), out=plan)
    columns: np.ndarray = np.ones(n, np.float32)
    for _ in range(_SCALINGS):
        rows = 1 / (plan @ columns)
        columns = 1 / (rows @ plan)
    plan *= rows[:, None]
    plan *= columns
    likely = plan > np.quantile(plan[::8], 1 - _PAIRS / n)
    np.fill_diagonal(likely, True)
    return likely
