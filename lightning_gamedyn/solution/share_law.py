"""The law of shares, whose map and density live in log-ratios."""

import torch
from torch import Tensor

from lightning_gamedyn.dynamics.simplex import Simplex
from lightning_gamedyn.initial import check_inside
from lightning_gamedyn.solution.law import Law, as_points

_FLOAT32_REACH = 30.0  # of a log-ratio. Twice as far out, a share comes near to underflow.
_DEVIATIONS = 6.0


class ShareLaw(Law):
    """``log_prob`` is a density on all but the last share of each population, as for torch's Dirichlet.

    It reads the shares as proportions of their sum. So ``score[i] - score[j]`` is its slope as mass moves
    from action j to action i of the same population.
    """

    _domain: Simplex

    def entropy(self) -> Tensor:
        return super().entropy() - self._answer(self._domain.log_slope(self.averages.coordinates).mean())

    def push(self, points: Tensor) -> Tensor:
        shares = as_points(points, self.event_shape[0])
        check_inside("Starting point {row}", shares.reshape(-1, shares.shape[-1]), self._domain)
        return super().push(shares)

    def _rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self._domain.to_strategies(x).to(dtype).clamp(min=torch.finfo(dtype).tiny)

    def _density(self, name: str, value: Tensor, outside: float) -> Tensor:
        domain, given = self._domain, as_points(value, self.event_shape[0])
        inside = domain.admits(given)
        shares = given.double().where(inside[..., None], 1.0)
        x = domain.to_coordinates(shares)
        result = super()._density(name, x, outside)
        if name == "log_prob":
            return (result + domain.log_slope(x)).where(inside, outside).to(given)
        sizes = domain.totals(torch.ones_like(shares))
        result = (result @ domain.contrasts.to(result) - 1) / shares + sizes / domain.totals(shares)
        return result.where(inside[..., None], outside).to(given)

    def _suits_float32(self) -> bool:
        centre, spread = self._whereabouts()
        reach = centre.abs() + _DEVIATIONS * spread
        return super()._suits_float32() and bool((reach < _FLOAT32_REACH).all())
