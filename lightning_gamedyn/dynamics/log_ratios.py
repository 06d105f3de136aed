"""The replicator as an ordinary SDE, in the coordinates of a simplex."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.dynamics.diffusion import ConstantNoise, Diffusion
from lightning_gamedyn.dynamics.drift import GradientPlay
from lightning_gamedyn.dynamics.simplex import Simplex
from lightning_gamedyn.games import Replicator
from lightning_gamedyn.placement import placed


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
