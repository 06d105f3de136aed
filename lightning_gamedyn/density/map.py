"""The method ``map``: the density that the map itself carries, the start's over the Jacobian determinant."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from lightning_gamedyn.density.mean_field import mean_field_error
from lightning_gamedyn.density.method import Density, Method, plain_torch
from lightning_gamedyn.density.paths.ends import PathEnds
from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.density.two_sample import errors_of_rivals
from lightning_gamedyn.dynamics import Bulk, finite_rows
from lightning_gamedyn.flow import MapPath, sobol_cube, uniform_cube
from lightning_gamedyn.simulate import Driver, on_grid
from lightning_gamedyn.simulate.events import Stopping, reflection
from lightning_gamedyn.simulate.time_grid import halved, time_grid

_INSET = 0.01  # of the spread
_POINTS, _FEWEST_POINTS, _JACOBIAN_ENTRIES = 4096, 256, 2**20
_TEST_POINTS, _FEWEST_TEST_POINTS, _TEST_ENTRIES = 16_384, 2048, 2**24  # the map's Jacobians cost d² each
_STEP_ERROR, _MOST_HALVINGS = 1e-4, 5


class MapDensity:
    """The density that a path carries to time t. Its error is NaN, unless ``measure`` gives it on first use.

    Each step leaves a trace of error on a wall itself. With ``inset``, the density is read just inside it.
    """

    method = "map"

    def __init__(
        self, path: MapPath, t: float, inset: bool = True, measure: Callable[..., float] | None = None
    ) -> None:
        self.path, self._measure = path, measure
        self._base, self._map = path.base(t), path.map(t)
        depth = _INSET * self._map.parts[-1][0].frame.scale if inset and t > path.tau else 0.0
        self._readable = path.start.domain.inset(depth)

    @cached_property
    def error(self) -> float:
        with plain_torch():
            return self._measure(self) if self._measure else math.nan

    @property
    def is_measured(self) -> bool:
        return "error" in vars(self)

    def measured(self, error: float) -> "MapDensity":
        density = copy.copy(self)
        density.error = error
        return density

    def log_prob(self, x: Tensor) -> Tensor:
        return torch.cat([self._map.log_prob(self._base, part) for part in self._parts(x)]).to(x.device)

    def score(self, x: Tensor) -> Tensor:
        return torch.cat([self._map.score(self._base, part) for part in self._parts(x)]).to(x.device)

    def _parts(self, x: Tensor) -> tuple[Tensor, ...]:
        x = x.to(self.path.device)
        return (x + (self._readable.clamp(x) - x).detach()).split(self._map.rows)


@dataclass(frozen=True, eq=False)
class Map(Method):
    """It suits every problem. Its error waits until it is asked for, as that takes a ``peer``'s density."""

    path: MapPath
    peer: Callable[[DensityProblem], Density | None]

    name = "map"

    def solve(self, problem: DensityProblem) -> MapDensity:
        return MapDensity(self.path, problem.t, inset=False, measure=partial(self.error, problem))

    def error(self, problem: DensityProblem, own: MapDensity) -> float:
        # A copy, so that the density does not keep the paths that this takes.
        problem = replace(problem)
        peer = self.peer(problem)
        # The likelihood favours a map that keeps the mass which escapes. The triangle inequality does not.
        least = distance_of_map(self.path, problem.t, peer) - peer.error if peer else 0.0
        return max(own_error(problem, own, peer), least)


def own_error(problem: DensityProblem, own: MapDensity, peer: Density | None) -> float:
    """Return the total variation between the map's density and the true one."""
    sde = problem.sde
    if problem.t == 0:
        return 0.0
    if problem.has_escaped or not sde.diffusion.vanishes:
        return errors_beside(problem, own, peer)[0] if peer else 1.0
    of_population = problem.once(mean_field_error) if sde.drift.reads_population else 0.0
    return min(math.hypot(_error_without_noise(problem, own), of_population), 1.0)


def errors_beside(problem: DensityProblem, own: MapDensity, peer: Density) -> tuple[float, float]:
    """Return the errors of the map's density and of another method's, from paths that neither has seen."""
    count = min(max(_TEST_ENTRIES // problem.sde.dim**2, _FEWEST_TEST_POINTS), _TEST_POINTS)
    x = finite_rows(problem.once(PathEnds).held_out(count)).double()
    if len(x) < count / 2:
        return 1.0, peer.error
    log_ratio = problem.group.by_rows(lambda x: own.log_prob(x) - peer.log_prob(x), x, x.numel() * count)
    return errors_of_rivals(log_ratio, peer.error)


def distance_of_map(path: MapPath, t: float, peer: Density) -> float:
    """Return the total variation between the map's law and a peer's density, from the map's draws."""
    z = path.starting_points(sobol_cube(_POINTS, path.start.columns), t)
    x, log_prob = path.map(t).forward_with_log_prob(path.base(t), z)
    return _distance(peer.log_prob(x) - log_prob)


def _distance(log_ratio: Tensor) -> float:
    """From another density over the points' own. Its excess is missing elsewhere, so either side serves."""
    ratio = log_ratio.exp().nan_to_num(0.0)
    return float(max((1 - ratio).clamp(min=0).mean(), (ratio - 1).clamp(0, 1).mean()))


def _error_without_noise(problem: DensityProblem, density: MapDensity) -> float:
    """Return the total variation from the true density, which without noise is known along each path."""
    sde, start, generator = problem.sde, problem.start, problem.generator()
    count = min(max(_JACOBIAN_ENTRIES // sde.dim**2, _FEWEST_POINTS), _POINTS)
    x = start.sample(uniform_cube(count, start.columns, generator))
    times, before = time_grid(sde, x, problem.t, _STEP_ERROR, generator), None
    for _ in range(_MOST_HALVINGS):
        ends, log_prob = _characteristics(problem, x, times)
        kept = ~Bulk.of(ends).escaped(ends)
        if not kept.any():
            return 1.0
        error = _distance(density.log_prob(ends[kept]) - log_prob[kept])
        if before is not None and abs(error - before) < (problem.tolerance + error) / 5:
            break
        times, before = halved(times), error
    return error


def _characteristics(problem: DensityProblem, x: Tensor, times: list[float]) -> tuple[Tensor, Tensor]:
    """Return the paths' ends and the log-density there, which falls at the rate of the drift's divergence."""
    sde, log_prob = problem.sde, problem.start.log_prob(x)

    def divergence(y: Tensor, t: float) -> Tensor:
        y = torch.where(y.isfinite().all(1, keepdim=True), y, problem.snapshots[0].x[0])
        return sde.drift.jacobian(y, t).diagonal(dim1=1, dim2=2).sum(1)

    # Mass that has touched a wall lies on a surface from then on.
    driver = Driver(sde, on_grid(times), events=(reflection, Stopping(lambda y, t: sde.domain.touches(y))))
    last, rate = driver.start(x), divergence(x, 0.0)
    for state in driver.states(last):
        log_prob = log_prob - last.h / 2 * (rate + (rate := divergence(state.x, state.t)))
        last = state
    return last.x, log_prob if last.stopped_at is None else log_prob.where(last.stopped_at.isinf(), torch.inf)
