"""The noise term ``σᵢ(x, t) dWᵢ``, in Itô's sense. The shocks dW have unit variance and may be correlated."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.games.game import Game, noise_of
from lightning_gamedyn.games.language.compiler import SigmaFormulas
from lightning_gamedyn.placement import placed


class Diffusion:
    """What every noise has. Its tensors are on the CPU, and its methods answer as their points are."""

    noisy: Tensor  # for each strategy, whether it ever has noise
    correlation: Tensor | None = None  # of the shocks, or None if they are independent
    read: tuple[int, ...] = ()  # the strategies on which σ depends
    is_local = True  # whether each σᵢ depends on no strategy but xᵢ
    autonomous = True  # whether σ does not depend on time

    @staticmethod
    def of(game: Game) -> "Diffusion":
        sigma, correlation = noise_of(game)
        if isinstance(sigma, SigmaFormulas):
            return FormulaNoise(sigma, _correlation_matrix(correlation, sigma.noisy))
        return ConstantNoise(sigma.clone(), _correlation_matrix(correlation, sigma > 0))

    @cached_property
    def vanishes(self) -> bool:
        """Whether no strategy has noise."""
        return not self.noisy.any()

    @property
    def is_constant(self) -> bool:
        return self.autonomous and not self.read

    @property
    def is_independent(self) -> bool:
        return self.correlation is None

    def strength(self, x: Tensor, t: float) -> Tensor:
        """Return σ at ``(n, dim)`` points, as a tensor that broadcasts to their shape."""
        raise NotImplementedError

    def undefined(self, x: Tensor, t: float) -> Tensor:
        """Return at which points σ is not finite, as a tensor that broadcasts to ``(n,)``."""
        return ~self.strength(x, t).isfinite().all(-1)

    def shocks(self, normal: Tensor) -> Tensor:
        """Return independent standard normal draws with the correlation put in."""
        return normal if self.correlation is None else (placed(self._root, normal) @ normal.T).T

    def increment(self, x: Tensor, t: float, h: float, normal: Tensor) -> Tensor:
        """Return ``σ ΔW`` over a step h from the points x, given standard normal draws of their shape."""
        return self.shocks(normal) * (self.strength(x, t) * math.sqrt(h))

    def spread(self, x: Tensor, t: float, duration: float) -> Tensor:
        """Return the deviation that the noise which is usual at these points gives each strategy."""
        return self.strength(x, t).expand_as(x).abs().nan_to_num(0, 0, 0).mean(0) * math.sqrt(duration)

    @cached_property
    def _root(self) -> Tensor:
        # Unlike Cholesky's factor, the symmetric root exists for shocks that are perfectly correlated.
        values, axes = torch.linalg.eigh(self.correlation)
        return axes * values.clamp(min=0).sqrt() @ axes.T


@dataclass(frozen=True, eq=False)
class ConstantNoise(Diffusion):
    sigma: Tensor
    correlation: Tensor | None = None

    @cached_property
    def noisy(self) -> Tensor:  # type: ignore[override]
        return self.sigma > 0

    def strength(self, x: Tensor, t: float) -> Tensor:
        return placed(self.sigma, x)


class FormulaNoise(Diffusion):
    def __init__(self, formulas: SigmaFormulas, correlation: Tensor | None) -> None:
        self._formulas, self.correlation, self.noisy = formulas, correlation, formulas.noisy
        self.read, self.is_local = tuple(formulas.read), formulas.is_local
        self.autonomous = not formulas.reads_time

    def strength(self, x: Tensor, t: float) -> Tensor:
        return self._formulas(x, t)


@dataclass(frozen=True, eq=False)
class UnknownNoise(Diffusion):
    """What a checkpoint tells of a noise formula, when the game whose names it uses is not at hand."""

    noisy: Tensor


def _correlation_matrix(correlation: float | Tensor | None, noisy: Tensor) -> Tensor | None:
    """Return the matrix, or None if the strategies that have noise get independent shocks."""
    if correlation is None:
        return None
    given = torch.as_tensor(correlation, dtype=torch.float64, device="cpu") * (noisy[:, None] & noisy)
    matrix = ((given + given.T) / 2).fill_diagonal_(0)
    return matrix.fill_diagonal_(1) if matrix.any() else None
