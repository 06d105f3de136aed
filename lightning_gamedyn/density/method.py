"""What all methods have in common: their interface, and the product over blocks that they return."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.density.mean_field import mean_field_error
from lightning_gamedyn.density.problem import DensityProblem, independent_blocks
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.flow.rounded import without_tf32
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


class Density(Protocol):
    """A method's answer. It takes float64 coordinates inside the walls."""

    @property
    def method(self) -> str: ...

    @property
    def error(self) -> float:
        """An estimate of the total variation from the true law."""

    @property
    def is_measured(self) -> bool:
        """Whether the error is known, so that asking for it takes no work."""

    def log_prob(self, x: Tensor) -> Tensor: ...

    def score(self, x: Tensor) -> Tensor: ...


class Method(ABC):
    name: ClassVar[str]

    def objection(self, problem: DensityProblem) -> str | None:
        """Return why the method does not suit the problem, or None if it does. That takes little work."""
        return None

    @abstractmethod
    def solve(self, problem: DensityProblem) -> Density:
        """Return the answer to a problem that it suits."""


class BlockMethod(Method):
    """A method that solves each independent block of strategies apart."""

    # Whether a block of all the strategies is its own population. Otherwise that is the map's law.
    solves_population: ClassVar[bool] = False

    @abstractmethod
    def objection_to(self, problem: DensityProblem, block: list[int]) -> str | None: ...

    @abstractmethod
    def factor(self, problem: DensityProblem, block: list[int]) -> Factor | None:
        """Return the law of a block that it suits, or None if the computation breaks down."""

    def blocks(self, problem: DensityProblem) -> list[list[int]]:
        return problem.once(independent_blocks)

    def objection(self, problem: DensityProblem) -> str | None:
        if problem.has_escaped:
            return "most of the mass has escaped"
        return next(filter(None, (self.objection_to(problem, block) for block in self.blocks(problem))), None)

    def solve(self, problem: DensityProblem) -> Product:
        factors = []
        for block in self.blocks(problem):
            if (factor := self.factor(problem, block)) is None:
                raise refusal(self.name, problem.t, "its computation broke down")
            factors.append(self.with_mean_field_error(problem, factor))
        return Product(factors)

    def with_mean_field_error(self, problem: DensityProblem, factor: Factor) -> Factor:
        is_own = self.solves_population and problem.is_own_population(factor.block)
        if is_own or not problem.sde.drift.reads_population:
            return factor
        added = problem.share(factor.block) * problem.once(mean_field_error)
        return replace(factor, error=math.hypot(factor.error, added))


def refusal(name: str, t: float, reason: str) -> InputError:
    return InputError(
        f'The method "{name}" does not suit the law at t = {t:.6g}: {reason}. Leave the method as "auto", '
        "which chooses one that does."
    )


@contextmanager
def plain_torch() -> Iterator[None]:
    """Shut out the caller's defaults and modes, so that they cannot change an answer."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    # Setting a default device slows every operation.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    try:
        with torch.inference_mode(False), torch.no_grad(), on_cpu, without_tf32():
            yield
    finally:
        torch.set_default_dtype(dtype)
