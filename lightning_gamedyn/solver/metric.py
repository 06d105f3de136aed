"""The pullback metric Ĝ = E[∂θTᵀ ∂θT], which is never formed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Tensor

from lightning_gamedyn.flow.evaluation import Tangent
from lightning_gamedyn.group import Group
from lightning_gamedyn.solver.ensemble import joined
from lightning_gamedyn.solver.linear import Operator

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True, eq=False)
class Chunks(Generic[T]):
    """What ``make`` returns for each run of rows. Only the first ``keep`` are kept, to bound the memory."""

    make: Callable[[slice], T]
    count: int
    rows: int
    keep: int
    _kept: dict[int, T] = field(default_factory=dict)

    def at(self, rows: slice) -> T:
        made = self._kept[rows.start] if rows.start in self._kept else self.make(rows)
        return self._kept.setdefault(rows.start, made) if rows.start < self.keep * self.rows else made

    def mapped(self, function: Callable[[T], U]) -> "Chunks[U]":
        return Chunks(lambda rows: function(self.at(rows)), self.count, self.rows, self.keep)

    def __iter__(self) -> Iterator[tuple[slice, T]]:
        runs = (slice(first, first + self.rows) for first in range(0, max(self.count, 1), self.rows))
        return ((rows, self.at(rows)) for rows in runs)


@dataclass(frozen=True, eq=False)
class PullbackMetric:
    """Ĝ at one θ, linearised once on fixed samples, with an approximate inverse."""

    tangents: Chunks[Tangent]
    weight: Tensor
    group: Group
    damping: Tensor | float = 0.0
    precondition: Operator = torch.clone
    exact: bool = False  # whether the preconditioner is the inverse itself

    def __call__(self, v: Tensor) -> Tensor:
        """Return ``(Ĝ + damping) v``. As Ĝv = E[∂θTᵀ (∂θT v)], it is a JVP and then a weighted VJP."""
        total = torch.zeros_like(v)
        for rows, tangent in self.tangents:
            total += tangent.pull(self.weight[rows, None] * tangent.push(v))
        return self.group.sum(total) + self.damping * v

    def push(self, v: Tensor) -> Tensor:
        return joined(tangent.push(v) for _, tangent in self.tangents)

    def pull(self, velocity: Tensor) -> Tensor:
        """Return this rank's part of ``E[∂θTᵀ velocity]``."""
        weighted = self.weight[:, None] * velocity
        return torch.stack([tangent.pull(weighted[rows]) for rows, tangent in self.tangents]).sum(0)

    def rms(self, moves: Tensor) -> Tensor:
        """Return the root mean square of per-sample vectors, for one coordinate on average."""
        return self.group.sum((self.weight @ moves**2).mean()).sqrt()
