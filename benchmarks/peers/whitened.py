"""What both estimators of a density from samples start with."""

import torch
from torch import Tensor

from benchmarks.cases import Case
from benchmarks.peers import paths

STEP = 0.02  # Heun's bias at this step is far below the estimators' own errors
_ESCAPED = 10.0


class WhitenedPaths:
    """The ends of simulated paths, moved to mean 0 and covariance I."""

    def __init__(self, case: Case, count: int) -> None:
        x = paths.heun(case, count, STEP, seed=0)
        x = x[(x.abs() < _ESCAPED).all(1)]
        self.mean, self.factor = x.mean(0), torch.linalg.cholesky(x.T.cov())
        self.log_volume = self.factor.diagonal().log().sum()
        self.samples = self.whiten(x)

    def whiten(self, points: Tensor) -> Tensor:
        centred = points.float() - self.mean
        return torch.linalg.solve_triangular(self.factor, centred.T, upper=False).T.contiguous()
