"""The SDE ``dx = drift(x, t) dt + σ dW``, reflected at the edge of its domain."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.dynamics.domain import Box
from lightning_gamedyn.games import Game


@dataclass(frozen=True, eq=False)
class GradientPlay:
    """The drift of players who each climb their own payoff. Points are ``(n, dim)``."""

    game: Game

    def __call__(self, x: Tensor, t: float) -> Tensor:
        """Return the ``(n, dim)`` drift, in the precision of x."""
        try:
            return self.game.drift(x, t).to(x.dtype)
        except RuntimeError:
            if x.element_size() == 8:
                raise
            # A user's own drift may multiply by a float64 matrix.
            return self.game.drift(x.double(), t).to(x.dtype)

    def jacobian(self, x: Tensor, t: float) -> Tensor:
        """Return ``(n, dim, dim)``: entry ``[k, i, j]`` is the slope of drift i in strategy j."""
        return self.game.jacobian(x, t)

    def rates(self, x: Tensor, t: float) -> Tensor:
        """Return the Jacobian's complex eigenvalues, a row for each point where it is finite."""
        jacobians = self.jacobian(x, t)
        return torch.linalg.eigvals(jacobians[jacobians.isfinite().flatten(1).all(1)])

    @cached_property
    def autonomous(self) -> bool:
        """Whether the drift is known not to depend on time."""
        return self.game.autonomous

    def payoffs(self, x: Tensor, t: float) -> Tensor:
        """Return the ``(n, players)`` payoffs, of which the drift holds the slopes."""
        return self.game.checked_payoffs(x, t)

    def undefined(self, x: Tensor, t: float) -> Tensor:
        """Return at which finite points a payoff is NaN. Its slope may be finite there, as for log(x)."""
        finite = x.isfinite().all(1)
        result = torch.zeros_like(finite)
        if finite.any():
            result[finite] = self.payoffs(x[finite].double(), t).isnan().any(1)
        return result

    @property
    def owners(self) -> list[int]:
        """The player of each strategy."""
        return self.game.owners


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
        return cls(GradientPlay(game), DiagonalNoise(game.sigma.clone()), domain)

    @property
    def dim(self) -> int:
        return self.domain.dim
