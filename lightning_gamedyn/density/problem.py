"""What every method is given."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.escape import Bulk
from lightning_gamedyn.flow.base import BaseDistribution
from lightning_gamedyn.flow.cloud import Cloud
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.group import ALONE, Group

T = TypeVar("T")

_DRAWS, _EVEN_TIMES, _SOLVER_TIMES = 2048, 12, 8


class Snapshot(NamedTuple):
    t: float
    x: Tensor  # (n, dim) draws of the map, without those that escaped


def snapshots_of(path: MapPath, t: float, seed: int) -> list[Snapshot]:
    """Return the map's draws at a few times that end with t, or none at a time when most have escaped."""
    times = {t * k / _EVEN_TIMES for k in range(_EVEN_TIMES)} | set(
        path.step_times(-math.inf, t, _SOLVER_TIMES)
    )
    cloud, snapshots = Cloud.random(path, _DRAWS, seed), []
    for s in [*sorted(times), t]:
        x = cloud.at(s)
        x = x[~Bulk.of(x).escaped(x)]
        snapshots.append(Snapshot(s, x if len(x) >= _DRAWS / 2 else x[:0]))
    return snapshots


@dataclass(frozen=True, eq=False)
class DensityProblem:
    """The law of an SDE at the last snapshot's time. The snapshots only say where its mass is to be found.

    Attributes:
        path: The fitted map.
        last_change: If the law is at rest, the share of its mass that has moved lately.
        group: The ranks that divide the work. All of them must then ask the same.
    """

    sde: SDE
    path: MapPath
    snapshots: list[Snapshot]
    tolerance: float
    seed: int
    last_change: float | None = None
    group: Group = ALONE
    _results: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def t(self) -> float:
        return self.snapshots[-1].t

    @property
    def start(self) -> BaseDistribution:
        return self.path.start

    @property
    def device(self) -> torch.device:
        return self.path.device

    @property
    def has_escaped(self) -> bool:
        return any(len(x) == 0 for _, x in self.snapshots)

    @cached_property
    def on_cpu(self) -> "DensityProblem":
        """The problem for a method that SciPy runs. It does not hold the map."""
        if self.device.type == "cpu":
            return self
        path = replace(self.path, start=self.start.to("cpu"), chain=())
        return replace(self, path=path, snapshots=[Snapshot(t, x.cpu()) for t, x in self.snapshots])

    def once(self, work: Callable[..., T], *blocks: list[int]) -> T:
        """Return ``work(problem, *blocks)``, and keep it for every method and block that asks again."""
        key = work, *map(tuple, blocks)
        if key not in self._results:
            self._results[key] = work(self, *blocks)
        return self._results[key]

    def goal(self, block: list[int]) -> float:
        """Return the block's part of the tolerance. The errors of blocks add in squares."""
        return self.tolerance * self.share(block)

    def share(self, block: list[int]) -> float:
        return math.sqrt(len(block) / self.sde.dim)

    def generator(self) -> torch.Generator:
        return torch.Generator(self.device).manual_seed(self.seed)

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
