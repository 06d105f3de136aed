"""The density of all the strategies, as a product over independent blocks."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.method_names import METHODS
from lightning_gamedyn.placement import batch_size

_ENTRIES = 2**21  # worked on at once, which bounds the memory of the score


class LogDensity(Protocol):
    @property
    def size(self) -> int:
        """About how many numbers it takes to evaluate one point."""

    def log_prob(self, x: Tensor) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Factor:
    """The density of a block of strategies that is independent of the rest."""

    method: str
    block: list[int]
    density: LogDensity
    error: float  # in total variation
    entropy: float


@dataclass(frozen=True, eq=False)
class Product:
    """It takes float64 points inside the walls, on any device. The factors hold their tables on the CPU."""

    factors: list[Factor]
    tested_error: float | None = None  # from fresh paths, in place of the factors' own estimates

    is_measured = True

    @property
    def method(self) -> str:
        return max((factor.method for factor in self.factors), key=METHODS.index)

    @property
    def error(self) -> float:
        """The blocks' errors in the log-density are independent, so they add in squares."""
        own = min(math.hypot(*(factor.error for factor in self.factors)), 1.0)
        return own if self.tested_error is None else self.tested_error

    @property
    def entropy(self) -> float:
        return sum(factor.entropy for factor in self.factors)

    def log_prob(self, x: Tensor) -> Tensor:
        wanted = x.requires_grad and torch.is_grad_enabled()
        # Tables are built on first use, and one made in inference mode could never serve a gradient.
        with torch.inference_mode(False), torch.set_grad_enabled(wanted), torch.device("cpu"):
            parts = [self._log_prob(part.clone()) for part in self._parts(x)]
        return torch.cat(parts).nan_to_num(-torch.inf, neginf=-torch.inf)

    def score(self, x: Tensor) -> Tensor:
        wanted, scores = x.requires_grad and torch.is_grad_enabled(), []
        with recording(), torch.device("cpu"):
            for part in self._parts(x):
                part = part if wanted else part.detach().clone().requires_grad_()
                scores.append(torch.autograd.grad(self._log_prob(part).sum(), part, create_graph=wanted)[0])
        return torch.cat(scores).nan_to_num(0, 0, 0)

    def _parts(self, x: Tensor) -> tuple[Tensor, ...]:
        size = sum(factor.density.size for factor in self.factors)
        return x.split(max(16, batch_size(x.device, _ENTRIES) // size))

    def _log_prob(self, x: Tensor) -> Tensor:
        return torch.stack([factor.density.log_prob(x[:, factor.block]) for factor in self.factors]).sum(0)
