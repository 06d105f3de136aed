"""Distances between laws."""

import math

import numpy as np
import torch
from torch import Tensor

_DIRECTIONS, _LEVELS, _TRIMMED = 64, 2000, 0.005
_REACH = 3.0  # in ranges from the first decile to the ninth
_MOST_MISPLACED = 0.005


class SlicedDistance:
    """The sliced 2-Wasserstein distance to fixed draws, over their spread.

    The duopoly sends a few paths to infinity, which would make any plain W2 infinite. So points far from
    the bulk are left out, as is the outer 0.5% at each end of a slice. So that no method gains by that, the
    distance is infinite if its share of far points is off by more than 0.5% of all.
    """

    def __init__(self, truth: Tensor) -> None:
        first, self.centre, ninth = truth.new_tensor(np.nanquantile(truth.numpy(), [0.1, 0.5, 0.9], axis=0))
        self.reach = _REACH * (ninth - first)
        directions = torch.randn(_DIRECTIONS, truth.shape[1], generator=torch.Generator().manual_seed(0))
        self.directions = torch.nn.functional.normalize(directions, dim=1)
        bulk = self._bulk(truth)
        self.share, self.spread = len(bulk) / len(truth), float(bulk.var(0).mean().sqrt())
        self.quantiles = self._quantiles(bulk)

    def __call__(self, draws: Tensor) -> float:
        bulk = self._bulk(draws.float())
        if abs(len(bulk) / len(draws) - self.share) > _MOST_MISPLACED:
            return math.inf
        return math.sqrt(np.square(self._quantiles(bulk) - self.quantiles).mean()) / self.spread

    def _bulk(self, x: Tensor) -> Tensor:
        return x[((x - self.centre).abs() < self.reach).all(1)]

    def _quantiles(self, x: Tensor) -> np.ndarray:
        ranks = (np.linspace(_TRIMMED, 1 - _TRIMMED, _LEVELS) * len(x)).astype(int)
        return np.sort((self.directions @ x.T).numpy(), axis=1)[:, ranks]


def total_variation(log_claimed: Tensor, log_true: Tensor) -> tuple[float, float]:
    """Return the total variation and its standard error, from both densities at draws of the true law.

    The mass that the claimed density lacks is the total variation, provided that it integrates to 1. One
    that is too large throughout would lack nothing, so its excess counts instead if that is greater.
    """
    gap = (log_claimed.double() - log_true).expm1().nan_to_num(nan=-1.0).clamp(max=1)
    terms = max((-gap).clamp(min=0), gap.clamp(min=0), key=torch.mean)
    return float(terms.mean()), float(terms.std()) / math.sqrt(len(terms))
