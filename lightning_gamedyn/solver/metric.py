"""The pullback metric Ĝ = E[∂θTᵀ ∂θT], which is never formed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from lightning_gamedyn.flow.evaluation import Evaluation, Tangent
from lightning_gamedyn.group import Group
from lightning_gamedyn.solver.ensemble import joined
from lightning_gamedyn.solver.linear import Operator

T = TypeVar("T")


class Chunks(Generic[T]):
    """What ``make`` returns for each run of rows. Only the first ``keep`` are kept, to bound the memory."""

    def __init__(self, make: Callable[[slice], T], runs: list[slice], keep: int) -> None:
        self.make, self.runs, self.keep = make, runs, keep
        self._kept: dict[int, T] = {}

    def at(self, rows: slice) -> T:
        made = self._kept[rows.start] if rows.start in self._kept else self.make(rows)
        return self._kept.setdefault(rows.start, made) if len(self._kept) < self.keep else made

    def tangents(self: "Chunks[Evaluation]", theta: Tensor) -> "Chunks[Tangent]":
        return Chunks(lambda rows: self.at(rows).tangent(theta), self.runs, self.keep)

    def __iter__(self) -> Iterator[tuple[slice, T]]:
        return ((rows, self.at(rows)) for rows in self.runs)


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
        parts = (tangent.pull(self.weight[rows, None] * tangent.push(v)) for rows, tangent in self.tangents)
        return self.group.sum(sum(parts, torch.zeros_like(v))) + self.damping * v

    def push(self, v: Tensor) -> Tensor:
        return joined(tangent.push(v) for _, tangent in self.tangents)

    def pull(self, velocity: Tensor) -> Tensor:
        """Return this rank's part of ``E[∂θTᵀ velocity]``."""
        weighted = self.weight[:, None] * velocity
        return torch.stack([tangent.pull(weighted[rows]) for rows, tangent in self.tangents]).sum(0)

    def rms(self, moves: Tensor) -> Tensor:
        """Return the root mean square of per-sample vectors, for one coordinate on average."""
        return self.group.sum((self.weight @ moves**2).mean()).sqrt()
