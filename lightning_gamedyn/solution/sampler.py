"""Draws from the law at one time: the map carries them while it follows the score, and the SDE from there."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.density.method import plain_torch
from lightning_gamedyn.dynamics import SDE, Bulk, finite_rows
from lightning_gamedyn.flow import Cloud, MapPath, sobol_cube, uniform_cube
from lightning_gamedyn.simulate import Driver, Stream, on_grid, step_work
from lightning_gamedyn.simulate.events import Confinement, reflection
from lightning_gamedyn.simulate.schemes import sufficient_dtype
from lightning_gamedyn.simulate.step_size import choose_step, pilot_count
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE

# Bounds on the SDE's part of one draw, in steps and in numbers computed. A number takes about a
# nanosecond, so 100,000 draws take under a minute. The map covers whatever lies before.
_MOST_STEPS, _WORK, _FEWEST_STEPS = 2000, 4e5, 16
_REVIEWS, _CLOUD = 12, 1024  # times at which the step is chosen, and the points that show the law there
_STOP = 8.0  # half-widths of all the ground that the law covers. Twice the distance of an escape.
# For a mean over paths: the work, and the fewest points, which still give a probability to 0.004.
_EVEN_WORK, _FEWEST_EVEN = 5e9, 2**14


class Steps(NamedTuple):
    """The SDE's part of a draw."""

    sde: SDE
    times: list[float]
    work: float  # for one draw
    box: Confinement  # in the precision of the steps


@dataclass(frozen=True, eq=False)
class Sampler:
    """Returns float64 coordinates on the map's device. From ``since`` on, draws take the SDE's steps."""

    path: MapPath
    t: float
    sde: SDE | None
    since: float
    tolerance: float
    seed: int
    double: bool  # whether the steps are always float64

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Return independent draws."""
        cube = uniform_cube(count, self.path.start.columns, generator, self.path.device)
        if self.steps is None:
            return self._mapped(cube, self.t)
        seed = int(torch.randint(2**62, (), generator=generator, device=cube.device))
        return self._simulated(cube, self.steps, seed, centred=False)

    def even(self, count: int, work: float = _EVEN_WORK) -> Tensor:
        """Return up to ``count`` points that suit a mean, the same at every call. Those that escape go."""
        cube = sobol_cube(count, self.path.start.columns)
        if (steps := self.steps) is None:
            return finite_rows(self._mapped(cube, self.t))
        affordable = 2 ** int(math.log2(work / steps.work * self._finer))
        x = self._simulated(cube[: max(affordable, _FEWEST_EVEN)], steps, self.seed, centred=True)
        return x[~steps.box.holds(x)]

    @property
    def step_count(self) -> int:
        return len(self.steps.times) - 1 if self.steps else 0

    @property
    def _finer(self) -> float:
        # A looser tolerance is meant for the fit, and would save the draws little.
        return max(DEFAULT_TOLERANCE / self.tolerance, 1)

    def _mapped(self, cube: Tensor, t: float) -> Tensor:
        return self.path.map(t).forward(self.path.starting_points(cube, t))

    @torch.no_grad()
    def _simulated(self, cube: Tensor, steps: Steps, seed: int, centred: bool) -> Tensor:
        since, noise = steps.times[0], Stream(torch.Generator(self.path.device).manual_seed(seed), centred)
        driver = Driver(steps.sde, on_grid(steps.times), noise, events=(reflection, steps.box))
        x = steps.sde.domain.clamp(driver.ends(self._mapped(cube, since).to(steps.box.low), since).double())
        # The map passes over the rare places where a payoff is undefined, at which a path is lost.
        if (lost := x.isnan().any(1)).any():
            x[lost] = self._mapped(cube.to(x.device)[lost], self.t)
        return x

    @cached_property
    @plain_torch()
    def steps(self) -> Steps | None:
        """The SDE's steps, as far back from t as the bounds allow, or None if it takes none."""
        if self.t <= self.since or (sde := self.sde) is None:
            return None
        reviews = [self.since, *self.path.step_times(self.since, self.t, _REVIEWS), self.t]
        cloud = Cloud.even(self.path, _CLOUD)
        points = [finite_rows(cloud.at(s)) for s in reviews]
        if min(map(len, points)) < _CLOUD / 2:
            return None
        lengths = [
            choose_step(sde, x[: pilot_count(sde.dim)].cpu(), s, self.t, None, "heun") / self._finer**0.5
            for s, x in zip(reviews, points, strict=True)
        ]
        work = step_work(sde, points[-1], self.t)
        bulks = [Bulk.of(x) for x in points]
        low, high = torch.stack([b.low for b in bulks]).amin(0), torch.stack([b.high for b in bulks]).amax(0)
        # A strategy that stands still has no width, and needs no box.
        reach = torch.where(high > low, (_STOP - 1) * (high - low) / 2, torch.inf)
        dtype = torch.float64 if self.double else sufficient_dtype(points)
        allowed = min(max(_WORK / work, _FEWEST_STEPS), _MOST_STEPS) * self._finer**0.5
        times = _last_times(reviews, lengths, round(allowed))
        box = Confinement((low - reach).to(dtype), (high + reach).to(dtype))
        return Steps(sde, times, work * len(times), box)


def _last_times(reviews: list[float], lengths: list[float], most: int) -> list[float]:
    """Return the last ``most`` steps of a grid that has, between two reviews, the shorter of their lengths.

    >>> _last_times([0.0, 1.0, 2.0], [0.25, 0.5, 1.0], 3)
    [0.75, 1.0, 1.5, 2.0]
    """
    times = [reviews[-1]]
    for (a, b), both in reversed(list(zip(pairwise(reviews), pairwise(lengths), strict=True))):
        count = math.ceil((b - a) / min(both))
        taken = min(count, most + 1 - len(times))
        times += [a + (b - a) * k / count for k in range(count - 1, count - 1 - taken, -1)]
    return times[::-1]
