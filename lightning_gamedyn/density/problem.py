"""What every method is given: the SDE, where its mass lies, and its independent blocks."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from lightning_gamedyn.dynamics import SDE, Bulk
from lightning_gamedyn.flow import BaseDistribution, Cloud, MapPath
from lightning_gamedyn.group import ALONE, Group

T = TypeVar("T")

_DRAWS, _EVEN_TIMES, _SOLVER_TIMES = 2048, 12, 8
_ENTRIES = 2**22  # in all the trials at one time together
_ROUNDING = 1e-11  # relative. A payoff that all share leaves this much of the others in each slope.


class Snapshot(NamedTuple):
    t: float
    x: Tensor  # (n, dim) draws of the map, without those that escaped


def snapshots_of(path: MapPath, t: float, seed: int) -> list[Snapshot]:
    """Return the map's draws at a few times that end with t, or none at a time when most have escaped."""
    even = [t * k / _EVEN_TIMES for k in range(_EVEN_TIMES)]
    times = {*even, *path.step_times(-math.inf, t, _SOLVER_TIMES)}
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
        sigma = self.sde.diffusion.strength(x, t).expand_as(x)[:, block]
        whole = self.sde.diffusion.correlation
        correlation = torch.eye(len(block)) if whole is None else whole[block][:, block]
        return sigma[:, :, None] * correlation.to(x) * sigma[:, None]


def independent_blocks(problem: DensityProblem) -> list[list[int]]:
    """Return blocks of strategies that never meet, by redrawing each and seeing whose motion that changes."""
    sde, d = problem.sde, problem.sde.dim
    if len(problem.start.anchors) > 1 or not problem.start.separable:
        return [list(range(d))]
    linked, generator = torch.eye(d, dtype=torch.bool, device=problem.device), problem.generator()
    trials = [(t, x) for t, x in problem.snapshots]
    if not sde.autonomous:
        # Strategies may meet only for a while, between two snapshots.
        pooled = torch.cat([x[:8] for _, x in trials])
        trials = [(problem.t * k / 199, pooled) for k in range(200)] + trials
    for t, x in reversed(trials):
        x = x[: max(4, _ENTRIES // d**2)]
        shock = torch.randn(x.shape, dtype=x.dtype, device=x.device, generator=generator)
        drift, noise = sde.drift(x, t), sde.diffusion.increment(x, t, 1.0, shock)
        for j in range(d):
            y, other = x.clone(), shock.clone()
            y[:, j], other[:, j] = x[:, j].roll(1), -shock[:, j]
            linked[j] |= _differs(sde.drift(y, t), drift)
            linked[j] |= _differs(sde.diffusion.increment(y, t, 1.0, other), noise)
        count, labels = connected_components(linked.cpu().numpy(), directed=False)
        if count == 1:
            break
    return [(labels == label).nonzero()[0].tolist() for label in range(count)]


def _differs(new: Tensor, old: Tensor) -> Tensor:
    size = old.nan_to_num(0, 0, 0).abs().amax(0)
    return (((new - old).abs() > _ROUNDING * size) | (new.isfinite() != old.isfinite())).any(0)
