"""Draws from the law at one time: the map carries them while it follows the score, and the SDE from there."""

import math
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.density.paths.ends import USUAL_TOLERANCE
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.escape import Bulk, finite_rows
from lightning_gamedyn.flow.cube import sobol_cube, uniform_cube
from lightning_gamedyn.simulate.driver import Driver, on_grid
from lightning_gamedyn.simulate.events import Confinement, reflection
from lightning_gamedyn.simulate.noise import Stream
from lightning_gamedyn.simulate.schemes import sufficient_dtype
from lightning_gamedyn.simulate.step_size import choose_step, pilot_count
from lightning_gamedyn.simulate.work import step_work

if TYPE_CHECKING:
    from lightning_gamedyn.solution.solution import Solution

# Bounds on the SDE's part of one draw, in steps and in numbers computed. A number takes about a
# nanosecond, so 100,000 draws take under a minute. The map covers whatever lies before.
_MOST_STEPS, _WORK, _FEWEST_STEPS = 2000, 4e5, 16
_MOST_SEGMENTS = 12  # curved ones. On a cycle, where errors do not fade, more add up to over a tolerance.
_REVIEWS, _CLOUD = 12, 1024  # times at which the step is chosen, and the points that show the law there
_STOP = 8.0  # half-widths of all the ground that the law covers. Twice the distance of an escape.
# For a mean over paths: the work, and the fewest points, which still give a probability to 0.004.
_EVEN_WORK, _FEWEST_EVEN = 5e9, 2**14


class _Plan(NamedTuple):
    sde: SDE
    times: list[float]
    work: float  # for one draw
    low: Tensor  # the box at whose edge an escaping path is held, in the precision of the steps
    high: Tensor


class Sampler:
    """Returns float64 coordinates on the map's device.

    In the weak form the map is held only to averages of its features. Its draws then lack fine detail that
    the density has, and slow errors add up, as they do over any long chain. So from the time of that form
    on, or from early in a long chain, they take the SDE's steps.
    """

    def __init__(self, solution: "Solution", t: float) -> None:
        self.path, self.t, self._solution = solution.path, t, solution
        self._since = _end_of_map(solution, t)
        # A looser tolerance is meant for the fit, and would save the draws little.
        self._finer = max(USUAL_TOLERANCE / solution.tolerance, 1)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Return independent draws."""
        cube = uniform_cube(count, self.path.start.columns, generator)
        if self._plan is None:
            return self._mapped(cube, self.t)
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        return self._simulated(cube, self._plan, seed, centred=False).to(self.path.device)

    def even(self, count: int) -> Tensor:
        """Return up to ``count`` points that suit a mean, the same at every call. Those that escape go."""
        cube = sobol_cube(count, self.path.start.columns)
        if (plan := self._plan) is None:
            return finite_rows(self._mapped(cube, self.t))
        affordable = 2 ** int(math.log2(_EVEN_WORK / plan.work * self._finer))
        x = self._simulated(cube[: max(affordable, _FEWEST_EVEN)], plan, self._solution.seed, centred=True)
        return x[((x > plan.low) & (x < plan.high)).all(1)].to(self.path.device)

    def _mapped(self, cube: Tensor, t: float) -> Tensor:
        return self.path.map(t).forward(self.path.starting_points(cube, t))

    @torch.no_grad()
    def _simulated(self, cube: Tensor, plan: _Plan, seed: int, centred: bool) -> Tensor:
        x, generator = self._mapped(cube, plan.times[0]).to(plan.low), torch.Generator().manual_seed(seed)
        events = reflection, Confinement(plan.low, plan.high)
        x = Driver(plan.sde, on_grid(plan.times), Stream(generator, centred), events=events).ends(
            x, plan.times[0]
        )
        x = plan.sde.domain.clamp(x.double())
        # The map passes over the rare places where a payoff is undefined, at which a path is lost.
        if (lost := x.isnan().any(1)).any():
            x[lost] = self._mapped(cube[lost], self.t).cpu()
        return x

    @cached_property
    def _plan(self) -> _Plan | None:
        """Return the SDE's steps, as far back from t as the bounds allow, or None if it takes none."""
        if self.t <= self._since or (sde := self._solution.sde) is None:
            return None
        reviews = [self._since, *self.path.step_times(self._since, self.t, _REVIEWS), self.t]
        cloud = self._solution.even_cloud(_CLOUD)
        with torch.inference_mode(False), torch.no_grad():
            points = [finite_rows(cloud.at(s)) for s in reviews]
            if min(map(len, points)) < _CLOUD / 2:
                return None
            lengths = [
                choose_step(sde, x[: pilot_count(sde.dim)], s, self.t, None, "heun") / self._finer**0.5
                for s, x in zip(reviews, points, strict=True)
            ]
            work = step_work(sde, points[-1], self.t)
        bulks = [Bulk.of(x) for x in points]
        low, high = torch.stack([b.low for b in bulks]).amin(0), torch.stack([b.high for b in bulks]).amax(0)
        # A strategy that stands still has no width, and needs no box.
        reach = torch.where(high > low, (_STOP - 1) * (high - low) / 2, torch.inf)
        dtype = torch.float64 if self._solution.double else sufficient_dtype(points)
        allowed = min(max(_WORK / work, _FEWEST_STEPS), _MOST_STEPS) * self._finer**0.5
        times = _last_times(reviews, lengths, round(allowed))
        return _Plan(sde, times, work * len(times), (low - reach).to(dtype), (high + reach).to(dtype))


def _end_of_map(solution: "Solution", t: float) -> float:
    """Return the time from which draws for t are better taken by the SDE, which may be never."""
    path, weak = solution.path, solution.checks.get("weak_form")
    # A user's network is what they came to study, and a run of format 1 keeps its map.
    if path.network is not None or t <= solution.densities.map_until:
        return math.inf
    curved = [link for link in path.chain if link.times[0] < t and not link.segment.is_affine]
    is_long = len(curved) > _MOST_SEGMENTS and not solution.diffusion.vanishes
    early = max(path.tau, curved[1].times[0]) if is_long else math.inf
    return early if weak is None or weak.value is None else min(early, weak.value)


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
