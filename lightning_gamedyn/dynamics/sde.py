"""The SDE ``dx = drift(x, t) dt + σ(x, t) dW``, reflected at the edge of its domain."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_gamedyn.dynamics.diffusion import ConstantNoise, Diffusion
from lightning_gamedyn.dynamics.domain import Box
from lightning_gamedyn.dynamics.drift import GradientPlay, play_of
from lightning_gamedyn.dynamics.simplex import in_log_ratios
from lightning_gamedyn.games import Game, Replicator


@dataclass(frozen=True, eq=False)
class SDE:
    """All that the solver, the simulator and the search for equilibria know of a game."""

    drift: GradientPlay
    diffusion: Diffusion
    domain: Box

    @classmethod
    def of(cls, game: Game) -> "SDE":
        """Return a game's equation. Nothing else reads a game's noise and walls."""
        if isinstance(game, Replicator):
            return cls(*in_log_ratios(game))
        domain = Box(list(game.names), game.lower.clone(), game.upper.clone())
        return cls(play_of(game), Diffusion.of(game), domain)

    @property
    def in_strategies(self) -> "SDE":
        """The equation of the strategies themselves, as far as rest points need it: shares get no noise."""
        if not self.domain.populations:
            return self
        shares = self.domain.strategies
        return SDE(play_of(self.drift.game), ConstantNoise(0 * shares.lower), shares)

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def autonomous(self) -> bool:
        """Whether both the drift and the noise are known not to depend on time."""
        return self.drift.autonomous and self.diffusion.autonomous

    def coefficients(self, x: Tensor, t: float) -> Tensor:
        """Return the drift and σ at ``(n, dim)`` points, stacked."""
        return torch.stack([self.drift(x, t), self.diffusion.strength(x, t).expand_as(x)])
