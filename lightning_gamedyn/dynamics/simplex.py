"""Shares of actions, as log-ratios: coordinates in which the replicator is an ordinary SDE with no walls."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor
from torch.distributions import constraints

from lightning_gamedyn.arguments import carries_grad
from lightning_gamedyn.dynamics.domain import Box
from lightning_gamedyn.games import Replicator
from lightning_gamedyn.placement import placed

# How far from 1 a population's shares may add up. Three that were rounded to two places miss by up to 0.015.
ROUNDING = 0.02
_NO_VARIANCE = 1e-12  # of the largest. Less is what rounding leaves of none.


@dataclass(frozen=True, eq=False)
class Simplex(Box):
    """All of space, as the coordinates ``contrasts @ log(shares)``."""

    actions: list[str]  # the names of the shares
    sizes: list[int]  # how many of them each population has
    contrasts: Tensor  # (dim, actions). Each row adds up to 0 within each population.

    @classmethod
    def of(cls, game: Replicator, covariance: Tensor) -> tuple["Simplex", Tensor]:
        """Return coordinates in which shocks of that covariance are independent, and their strength there.

        They are Helmert's contrasts, each less its regression on the earlier ones. So they move with
        sigma, and autograd follows that.
        """
        contrasts = helmert(game.sizes)
        left = contrasts @ covariance @ contrasts.T
        least = _NO_VARIANCE * covariance.max()
        for k in range(len(left)):
            below = left[:, k] * (torch.arange(len(left), device="cpu") > k)
            # Where the shocks are independent already, a change in sigma would still turn the coordinates.
            if left[k, k] > least and (below.abs().sum() > least or carries_grad(covariance)):
                slopes = below[:, None] / left[k, k]
                contrasts = contrasts - slopes * contrasts[k]
                left = left - slopes * left[k]
        firsts = {0, *accumulate(game.sizes)}
        names = [f"the log-ratio of {name}" for i, name in enumerate(game.names) if i not in firsts]
        far = torch.full_like(left[0], torch.inf)
        domain = cls(names, -far, far, list(game.names), game.sizes, contrasts)
        return domain, left.diagonal().where(left.diagonal() > least, 0.0).sqrt()

    @property
    def strategies(self) -> Box:
        zero = torch.zeros_like(self.contrasts[0])
        return Box(self.actions, zero, zero + 1)

    @property
    def populations(self) -> list[list[int]]:
        return [list(range(a, b)) for a, b in pairwise([0, *accumulate(self.sizes)])]

    @property
    def support(self) -> constraints.Constraint:
        return constraints.simplex if len(self.sizes) == 1 else _Simplices(self.sizes)

    def to(self, device: torch.device | str) -> "Simplex":
        moved = {name: getattr(self, name).to(device) for name in ("lower", "upper", "contrasts")}
        return replace(self, **moved)

    @cached_property
    def embedding(self) -> Tensor:
        """The ``(actions, dim)`` matrix from coordinates to the logarithms of the shares, less their mean."""
        with torch.inference_mode(False):
            return torch.linalg.pinv(self.contrasts)

    @cached_property
    def _log_volume(self) -> float:
        """The log-determinant of the coordinates in the log-ratios to each population's last share."""
        free = [column for columns in self.populations for column in columns[:-1]]
        return float(torch.linalg.slogdet(self.contrasts.detach()[:, free])[1])

    def log_shares(self, x: Tensor) -> Tensor:
        logits = (x @ placed(self.embedding, x).T).split(self.sizes, dim=-1)
        return torch.cat([part.log_softmax(-1) for part in logits], dim=-1)

    def to_strategies(self, x: Tensor) -> Tensor:
        # No share rounds to 0, where it would have no log-ratio.
        return self.log_shares(x).exp().clamp(min=torch.finfo(x.dtype).tiny)

    def to_coordinates(self, shares: Tensor) -> Tensor:
        return shares.log() @ placed(self.contrasts, shares).T

    def log_slope(self, x: Tensor) -> Tensor:
        return self._log_volume - self.log_shares(x).sum(-1)

    def totals(self, values: Tensor) -> Tensor:
        """Return in each action's column the sum over its population."""
        parts = values.split(self.sizes, dim=-1)
        return torch.cat([part.sum(-1, keepdim=True).expand_as(part) for part in parts], dim=-1)

    def admits(self, shares: Tensor) -> Tensor:
        return ((shares > 0) & ((self.totals(shares) - 1).abs() <= ROUNDING)).all(-1)


class _Simplices(constraints.Constraint):
    """Simplices side by side. torch's ``cat`` cannot join constraints on whole vectors."""

    event_dim = 1

    def __init__(self, sizes: list[int]) -> None:
        self.sizes = sizes

    def check(self, value: Tensor) -> Tensor:
        return torch.stack([constraints.simplex.check(x) for x in value.split(self.sizes, dim=-1)]).all(0)


def helmert(sizes: list[int]) -> Tensor:
    """Return orthonormal rows, each of which sets an action against the earlier ones of its population."""
    blocks = []
    for size in sizes:
        k = torch.arange(size, dtype=torch.float64, device="cpu")
        blocks.append((k.diag() - (k < k[:, None]).double())[1:] / (k * (k + 1))[1:, None].sqrt())
    return torch.block_diag(*blocks)
