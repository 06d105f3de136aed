"""What every way of finding the density is given, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.flow.base import BaseDistribution


class Snapshot(NamedTuple):
    t: float
    x: Tensor  # (n, dim) draws of the map, without those that escaped


@dataclass(frozen=True, eq=False)
class DensityProblem:
    """The law of an SDE at the last snapshot's time. The snapshots only say where its mass is to be found."""

    sde: SDE
    start: BaseDistribution
    snapshots: list[Snapshot]
    tolerance: float
    seed: int
    last_change: float | None = None  # if the law is at rest: the share of its mass that has moved lately

    @property
    def t(self) -> float:
        return self.snapshots[-1].t

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)

    def is_own_population(self, block: list[int]) -> bool:
        """Whether the payoffs read the law, and the block's density is all of it."""
        return self.sde.drift.reads_population and len(block) == self.sde.dim

    def embedded(self, x: Tensor, block: list[int]) -> Tensor:
        """Return whole points with x in a block's columns. The block does not feel what the others hold."""
        whole = self.snapshots[-1].x[0].repeat(len(x), 1)
        whole[:, block] = x
        return whole

    def covariance(self, x: Tensor, t: float, block: list[int]) -> Tensor:
        """Return the ``(n, k, k)`` covariance of a block's noise in unit time, at whole points."""
        noise = self.sde.diffusion
        sigma = noise.strength(x, t).expand_as(x)[:, block]
        correlation = (
            torch.eye(len(block)) if noise.correlation is None else noise.correlation[block][:, block]
        )
        return sigma[:, :, None] * correlation.to(x) * sigma[:, None]


class LogDensity(Protocol):
    @property
    def size(self) -> int:
        """About how many numbers it takes to evaluate one point."""

    def log_prob(self, x: Tensor) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Factor:
    """The density of a block of strategies that is independent of the rest."""

    block: list[int]
    density: LogDensity
    error: float  # in total variation
    entropy: float
