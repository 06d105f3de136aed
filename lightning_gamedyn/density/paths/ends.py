"""Where very many paths of the SDE end, for a bounded amount of work."""

import copy
import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.density.two_sample import dependence, moment_distance
from lightning_gamedyn.dynamics import SDE, Bulk
from lightning_gamedyn.flow import uniform_cube
from lightning_gamedyn.simulate import Driver, Noise, PathState, Stream, generator_for, on_grid, step_work
from lightning_gamedyn.simulate.schemes import sufficient_dtype
from lightning_gamedyn.simulate.time_grid import TV_PER_RMS, halved, time_grid
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE
from lightning_gamedyn.threads import by_chunks, pooled

FEWEST_PATHS = 20_000
# In numbers computed: about a minute and a half on one core. A smaller tolerance buys more, up to a limit.
_WORK, _MOST_EXTRA_WORK = 8e10, 10.0
_FITTING_WORK, _FITTING_WORK_A_STRATEGY = 40_000, 2000  # for each path
# Of the fit's work. Up to there steps are halved anyway, against errors that moments miss.
_CHEAP_STEPS = 0.5
_MOST_ENTRIES = 2**26  # of all the ends together
_PAIRS, _FEWEST_PAIRS, _MOST_PARENTS = 8192, 1024, 65_536
_STEP_SHARE, _MOST_HALVINGS = 0.3, 5  # the share of the tolerance that is meant for the time steps


class _Plan(NamedTuple):
    times: list[float]
    error: float = 0.0  # in total variation, however many paths there are
    # If the times begin after 0, paths set out from the ends of so many others, which take the early times.
    parents: int = 0
    early: Sequence[float] = ()


class PathEnds:
    """Simulates more paths as more are asked for. Each rank takes its share, and then holds all the ends.

    Over a long horizon, a few paths cover the early part and are then split into many. That is unbiased, and
    it is done only so early that the copies have all but forgotten their parent.
    """

    def __init__(self, problem: DensityProblem) -> None:
        self.problem = problem
        self.generator = self._generator("paths")
        self._ends = torch.zeros(0, problem.sde.dim, device=problem.device)
        self._rows = self._ends.new_zeros(0, dtype=torch.int64)
        self._dtype = sufficient_dtype([x for _, x in problem.snapshots])
        extra = min(max((DEFAULT_TOLERANCE / problem.tolerance) ** 2, 0.1), _MOST_EXTRA_WORK)
        self._work = _WORK * extra
        self._fitting_work = _FITTING_WORK + _FITTING_WORK_A_STRATEGY * problem.sde.dim

    @cached_property
    def _step_work(self) -> float:
        t, x = self.problem.snapshots[-1]
        return step_work(self.problem.sde, x, t) * (1.5 if self._dtype == torch.float64 else 1)

    @property
    def most(self) -> int:
        """How many paths the work allows."""
        return max(self._affordable(len(self.plan.times)), FEWEST_PATHS)

    def first(self, count: int) -> tuple[Tensor, Tensor | None]:
        """Return the first so many ends, and the rows of a table at which they began."""
        if count > len(self._ends):
            x, rows = self._fresh(count - len(self._ends))
            self._ends, self._rows = torch.cat([self._ends.to(x), x]), torch.cat([self._rows, rows])
        from_table = len(self.problem.start.anchors) > 1 and not self.plan.parents
        return self._ends[:count], self._rows[:count] if from_table else None

    def held_out(self, count: int) -> Tensor:
        """Return the ends of paths apart from the first ones, whether or not those have been simulated."""
        apart = copy.copy(self)
        apart.plan, apart._parents = self.plan, self._parents
        apart.generator = self._generator("held out")
        return apart._fresh(count)[0]

    def _generator(self, purpose: str) -> torch.Generator:
        return generator_for(self.problem.seed, purpose, self.problem.group.rank, device=self.problem.device)

    def _fresh(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the ends of new paths, with NaN for those that escaped, and where each began."""
        x, rows = self._shared(count, self._parents, self.plan.times)
        return x.masked_fill_(Bulk.of(x[:FEWEST_PATHS]).escaped(x)[:, None], torch.nan), rows

    @cached_property
    def _parents(self) -> Tensor | None:
        return self._shared(self.plan.parents, None, self.plan.early)[0] if self.plan.parents else None

    def _shared(self, count: int, parents: Tensor | None, times: Sequence[float]) -> tuple[Tensor, Tensor]:
        group = self.problem.group
        with pooled(self.problem.device):
            x, rows = self._starts(len(range(count)[group.rows(count)]), parents)
        return group.gather(self._ends_of(x, times)), group.gather(rows)

    def _ends_of(self, x: Tensor, times: Sequence[float]) -> Tensor:
        return Driver(self.problem.sde, on_grid(times), Stream(self.generator)).ends(x, times[0])

    def _starts(self, count: int, parents: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return points and their rows. Each parent, or row of a table, is taken equally often."""
        start = self.problem.start
        rows = len(start.anchors if parents is None else parents)
        order = torch.randperm(max(count, rows), generator=self.generator, device=self.problem.device)
        picked = order[:count] % rows
        if parents is not None:
            return parents[picked], picked
        cube = uniform_cube(count, start.columns, self.generator)
        if rows > 1:
            cube[:, 0] = (picked.double() + 0.5) / rows
        return by_chunks(start.sample, FEWEST_PATHS, cube).to(self._dtype), picked

    def _affordable(self, steps: int) -> int:
        work = steps * self._step_work + self._fitting_work
        return int(min(self._work / work, _MOST_ENTRIES / self.problem.sde.dim))

    @cached_property
    def plan(self) -> _Plan:
        return self.problem.group.agreed(self._planned) if self.problem.t > 0 else _Plan([0.0])

    def _planned(self) -> _Plan:
        sde, goal = self.problem.sde, _STEP_SHARE * self.problem.tolerance
        pilot = self._starts(_FEWEST_PAIRS, None)[0].double()
        plan, parents = self._split(time_grid(sde, pilot, self.problem.t, goal, self.generator))
        times = plan.times
        while 2 * len(times) * self._step_work < _CHEAP_STEPS * self._fitting_work:
            times = halved(times)
        for halvings in range(_MOST_HALVINGS + 1):
            pairs = min(max(self._affordable(len(times)) // 40, _FEWEST_PAIRS), _PAIRS)
            error = step_error(sde, self._starts(pairs, parents)[0], times, self.generator)
            # Shorter steps mean fewer paths, whose own error may soon be the larger.
            if error < goal or self._affordable(2 * len(times)) * error**2 < 10 or halvings == _MOST_HALVINGS:
                break
            times = halved(times)
        return plan._replace(times=times, error=math.hypot(error, plan.error))

    def _split(self, times: list[float]) -> tuple[_Plan, Tensor | None]:
        """Return the plan with the latest split that is safe, and a few points of the law there."""
        t = times[-1]
        if len(times) * self._step_work < self._fitting_work:
            return _Plan(times), None
        count = min(max(self._affordable(len(times)) // 4, 4 * _FEWEST_PAIRS), _MOST_PARENTS)
        places = {bisect_left(times, t - t / 2**k) for k in range(1, 12)}
        cuts = sorted(cut for cut in places if 0 < cut < len(times) - 32)
        states = [self._starts(4 * _FEWEST_PAIRS, None)[0]]
        for a, b in pairwise([0, *cuts, len(times) - 1]):
            states.append(self._ends_of(states[-1], times[a : b + 1]))
        for cut, state in reversed(list(zip(cuts, states[1:], strict=False))):
            siblings = self._ends_of(state, times[cut:])
            error = TV_PER_RMS * math.sqrt(dependence(states[-1], siblings) / count)
            if error < _STEP_SHARE * self.problem.tolerance:
                return _Plan(times[cut:], error, count, times[: cut + 1]), state
        return _Plan(times), None


def step_error(sde: SDE, x: Tensor, times: list[float], generator: torch.Generator) -> float:
    """Return the total variation that the steps cause in the first two moments, against halved ones."""
    drawn: list[Noise] = []

    def fine_noise(sde: SDE, state: PathState) -> Noise:
        drawn.append(Noise.draw(sde, state.x, generator))
        return drawn[-1]

    def coarse_noise(sde: SDE, state: PathState) -> Noise:
        second, first = drawn.pop(), drawn.pop()
        return first._replace(normal=(first.normal + second.normal) / 2**0.5)

    fine, coarse = Driver(sde, on_grid(halved(times)), fine_noise), Driver(sde, on_grid(times), coarse_noise)
    state = fine.start(x, times[0])
    rough = coarse.start(x, times[0])
    for _ in times[1:]:
        state = fine.advance(state, steps=2)
        rough = coarse.advance(rough, steps=1)
    # Halving removes three quarters of a second-order error.
    return 4 / 3 * moment_distance(rough.x, state.x)
