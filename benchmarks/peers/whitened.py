"""What both estimators of a density from samples start with."""

import torch
from torch import Tensor

from benchmarks.cases import Case
from benchmarks.peers import paths

_ESCAPED = 10.0


class WhitenedPaths:
    """The ends of simulated paths, moved to mean 0 and covariance I. A wall is first sent to -∞."""

    def __init__(self, case: Case, count: int, x: Tensor | None = None) -> None:
        x = paths.heun(case, count, case.step, seed=0) if x is None else x
        x = x[(x.abs() < _ESCAPED).all(1)]
        self.layer = x.std(0) if case.walled else None
        y = self._unwalled(x)[0]
        self.mean, self.factor = y.mean(0), torch.linalg.cholesky(y.T.cov())
        self.samples = self.whiten(x)[0]

    def whiten(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the whitened points, and what the change adds to a log-density."""
        y, log_slope = self._unwalled(points.float())
        u = torch.linalg.solve_triangular(self.factor, (y - self.mean).T, upper=False).T.contiguous()
        return u, log_slope - self.factor.diagonal().log().sum()

    def _unwalled(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.layer is None:
            return x, x.new_zeros(len(x))
        # The inverse of softplus: a logarithm at the wall, and a straight line beyond it.
        bend = (-(-x / self.layer).expm1()).clamp(min=1e-9).log()
        return x + self.layer * bend, -bend.sum(1)
