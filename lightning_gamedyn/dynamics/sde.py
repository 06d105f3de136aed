"""The SDE ``dx = drift(x, t) dt + σ dW``, reflected at the edge of its domain."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from lightning_gamedyn.dynamics.domain import Box
from lightning_gamedyn.dynamics.drift import GradientPlay, play_of
from lightning_gamedyn.games import Game


@dataclass(frozen=True, eq=False)
class DiagonalNoise:
    """Independent noise of a constant strength ``sigma``, a ``(dim,)`` float64 tensor on the CPU."""

    sigma: Tensor

    @property
    def noisy(self) -> Tensor:
        """For each strategy, whether it has noise."""
        return self.sigma > 0

    @cached_property
    def vanishes(self) -> bool:
        """Whether no strategy has noise."""
        return not self.sigma.any()

    def spread(self, duration: float) -> Tensor:
        """Return the standard deviation that the noise alone gives each strategy in that time."""
        return self.sigma * math.sqrt(duration)

    def increment(self, x: Tensor, t: float, h: float, normal: Tensor) -> Tensor:
        """Return ``σ ΔW`` over a step h from the points x, given standard normal draws of their shape."""
        return normal * self.spread(h).to(x)


@dataclass(frozen=True, eq=False)
class SDE:
    """All that the solver, the simulator and the search for equilibria know of a game.

    >>> from lightning_gamedyn.games import Formula
    >>> sde = SDE.of(Formula(["-x1^2 / 2"], sigma=0.5, lower=0))
    >>> sde.drift(torch.tensor([[2.0]]), 0.0).item(), sde.diffusion.spread(4.0).item(), sde.domain.walled
    (-2.0, 1.0, True)
    """

    drift: GradientPlay
    diffusion: DiagonalNoise
    domain: Box

    @classmethod
    def of(cls, game: Game) -> "SDE":
        """Return a game's equation. Nothing else reads a game's noise and walls."""
        domain = Box(list(game.names), game.lower.clone(), game.upper.clone())
        return cls(play_of(game), DiagonalNoise(game.sigma.clone()), domain)

    @property
    def dim(self) -> int:
        return self.domain.dim
