"""The whole map at one time: the frozen segments, and then the one that covers that time."""

from bisect import bisect_left
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_gamedyn.flow.base import BaseDistribution
from lightning_gamedyn.flow.dense_output import DenseOutput

_ENTRIES = 2**18  # in one chunk of points: 2 MB, which stays in a CPU's cache


class Composition:
    def __init__(self, chain: Sequence[DenseOutput], t: float) -> None:
        count = bisect_left(chain, t, key=lambda link: link.times[0])
        self.parts = [(link.segment, link.theta(t)) for link in chain[:count]]
        self.rows = min((segment.rows(8 * _ENTRIES) for segment, _ in self.parts), default=2**16)

    def forward(self, x: Tensor, first: int = 0, last: int | None = None) -> Tensor:
        x = x.T.contiguous().T  # a column at a time is quicker
        for segment, theta in self.parts[first:last]:
            rows = segment.rows(_ENTRIES, jacobians=False)
            x = torch.cat([segment.forward(part, theta).T for part in x.split(rows)], dim=1).T
        return x.contiguous()

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_det = x.new_zeros(len(x))
        for segment, theta in reversed(self.parts):
            x, more = segment.inverse(x, theta)
            log_det = log_det + more
        return x, log_det

    def log_prob(self, base: BaseDistribution, x: Tensor) -> Tensor:
        z, log_det = self.inverse(x)
        return (base.log_prob(z) - log_det).nan_to_num(-torch.inf, neginf=-torch.inf)

    def score(self, base: BaseDistribution, x: Tensor) -> Tensor:
        z, log_det = self.inverse(x)
        score = base.score(z)
        for segment, theta in self.parts:
            z, score = segment.transport(z, theta, score)
        return torch.where(log_det.isfinite()[:, None], score, 0.0).nan_to_num(0, 0, 0)
