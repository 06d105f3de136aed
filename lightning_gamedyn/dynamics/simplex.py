"""Shares of actions, as log-ratios: coordinates in which the replicator is an ordinary SDE with no walls."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor
from torch.distributions import constraints

from lightning_gamedyn.arguments import carries_grad
from lightning_gamedyn.dynamics.diffusion import ConstantNoise, Diffusion
from lightning_gamedyn.dynamics.domain import Box
from lightning_gamedyn.dynamics.drift import GradientPlay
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


def in_log_ratios(game: Replicator) -> tuple["LogRatioPlay", Diffusion, Simplex]:
    shocks, ones = Diffusion.of(game), torch.ones(game.dim, dtype=torch.float64, device="cpu")
    correlation = ones.diag() if shocks.correlation is None else shocks.correlation
    if isinstance(shocks, ConstantNoise):
        domain, sigma = Simplex.of(game, shocks.sigma.outer(shocks.sigma) * correlation)
        return LogRatioPlay(game, domain, shocks.sigma.square()), ConstantNoise(sigma), domain
    # A formula scales all the shocks of a population alike, so σ²/2 drops out of its log-ratios. Each
    # coordinate must then keep to one population.
    owners = torch.tensor(game.owners, device="cpu")
    domain, sigma = Simplex.of(game, correlation * (owners == owners[:, None]))
    return LogRatioPlay(game, domain, 0 * ones), _ScaledNoise(shocks, domain, sigma, correlation), domain


class _ScaledNoise(Diffusion):
    """Noise of strength ``sigma`` in the log-ratios, times each population's formula."""

    def __init__(self, shocks: Diffusion, domain: Simplex, sigma: Tensor, correlation: Tensor) -> None:
        self._shocks, self._domain, self._sigma = shocks, domain, sigma
        self._actions = [columns[0] for columns in domain.populations for _ in columns[1:]]
        self.noisy, self.autonomous = (sigma > 0) & shocks.noisy[self._actions], shocks.autonomous
        self.read, self.is_local = tuple(range(domain.dim)) * bool(shocks.read), not shocks.read
        unit = domain.contrasts * torch.where(self.noisy, 1 / sigma, 0.0)[:, None]
        crossed = (unit @ correlation @ unit.T).fill_diagonal_(0).round(decimals=12)
        self.correlation = crossed.fill_diagonal_(1) if crossed.any() else None

    def strength(self, x: Tensor, t: float) -> Tensor:
        of_actions = self._shocks.strength(self._domain.to_strategies(x), t)
        return of_actions[:, self._actions] * placed(self._sigma, x)


@dataclass(frozen=True, eq=False)
class LogRatioPlay(GradientPlay):
    """The replicator's drift in the coordinates of a simplex. ``variances`` are those of the shocks."""

    game: Replicator
    domain: Simplex
    variances: Tensor

    @cached_property
    def _coefficients(self) -> tuple[Tensor, Tensor]:
        """The drift is ``gain @ shares + offset - exploration * x``."""
        with torch.inference_mode(False):
            return self.domain.contrasts @ self.game.table, -self.domain.contrasts @ self.variances / 2

    def __call__(self, x: Tensor, t: float) -> Tensor:
        gain, offset = (placed(part, x) for part in self._coefficients)
        return (gain @ self._shares(x) + offset[:, None] - self.game.exploration * x.T).T

    def _shares(self, x: Tensor) -> Tensor:
        # A row an action, since a softmax over a few columns is ten times slower.
        logits = (placed(self.domain.embedding, x) @ x.T).split(self.domain.sizes)
        return torch.cat([part.softmax(0) for part in logits])

    def jacobian(self, x: Tensor, t: float) -> Tensor:
        gain = placed(self._coefficients[0], x)
        decay = self.game.exploration * x.new_ones(x.shape[1:]).diag()
        shares = self._shares(x).T[:, None]
        moved = shares * placed(self.domain.embedding, x).T
        return gain @ (moved - shares * self.domain.totals(moved)).mT - decay

    def payoffs(self, x: Tensor, t: float) -> Tensor:
        return self.game.checked_payoffs(self._shares(x).T, t)

    @property
    def owners(self) -> list[int]:
        return [player for player, size in enumerate(self.domain.sizes) for _ in range(size - 1)]
