"""The density that the map itself carries: the start's, over the Jacobian determinant."""

import torch
from torch import Tensor

from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.dynamics.escape import Bulk
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.simulate.driver import Driver, on_grid
from lightning_gamedyn.simulate.events import Stopping, reflection
from lightning_gamedyn.simulate.time_grid import halved, time_grid

_INSET = 0.01  # of the spread
_POINTS, _FEWEST_POINTS, _JACOBIAN_ENTRIES = 4096, 256, 2**20
_STEP_ERROR, _MOST_HALVINGS = 1e-4, 5


class MapDensity:
    """The map's density at time t, for float64 points inside the walls.

    Each step leaves a trace of error on a wall itself. With ``inset``, the density is read just inside it.
    """

    def __init__(self, path: MapPath, t: float, inset: bool = True) -> None:
        self._base, self._map, self._device = path.base(t), path.map(t), path.device
        depth = _INSET * self._map.parts[-1][0].frame.scale if inset and t > path.tau else 0.0
        self._walls = path.start.domain.lower + depth, path.start.domain.upper - depth

    def log_prob(self, x: Tensor) -> Tensor:
        return torch.cat([self._map.log_prob(self._base, part) for part in self._parts(x)]).to(x.device)

    def score(self, x: Tensor) -> Tensor:
        return torch.cat([self._map.score(self._base, part) for part in self._parts(x)]).to(x.device)

    def _parts(self, x: Tensor) -> tuple[Tensor, ...]:
        x = x.to(self._device)
        return (x + (x.clamp(*self._walls) - x).detach()).split(self._map.rows)


def error_without_noise(problem: DensityProblem, density: MapDensity) -> float:
    """Return the total variation from the true density, which without noise is known along each path."""
    sde, start, generator = problem.sde, problem.start, problem.generator()
    count = min(max(_JACOBIAN_ENTRIES // sde.dim**2, _FEWEST_POINTS), _POINTS)
    x = start.sample(torch.rand(count, start.columns, dtype=torch.float64, generator=generator))
    times, before = time_grid(sde, x, problem.t, _STEP_ERROR, generator), None
    for _ in range(_MOST_HALVINGS):
        ends, log_prob = _characteristics(problem, x, times)
        kept = ~Bulk.of(ends).escaped(ends)
        if not kept.any():
            return 1.0
        ratio = (density.log_prob(ends[kept]) - log_prob[kept]).exp().nan_to_num(0.0)
        # Too much density at the true points is missing elsewhere, so either side gives the distance.
        error = float(max((1 - ratio).clamp(min=0).mean(), (ratio - 1).clamp(0, 1).mean()))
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
