"""The comparison with simulated paths that every fit makes, so that a wrong law does not pass quietly."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_gamedyn.diagnostics import checks, measurements
from lightning_gamedyn.diagnostics.metrics import least_spread
from lightning_gamedyn.dynamics import finite_rows, median, ordered
from lightning_gamedyn.flow import MapPath
from lightning_gamedyn.group import ALONE, Group
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.solution import Check, Solution
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE, Problem
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.stationary.change import oblique_directions

# Enough to see 3.5% of the mass misplaced, at a small share of a fit's cost.
PATHS, TIMES = 10_000, 8
# In Kolmogorov's units. Chance passes it about once in 100,000 slices.
_SURE = 2.5
_SLACK = 3.0  # in tolerances
# A very stiff game would make the paths cost far more than the fit, and then they are left behind.
_FREE_STEPS, _STEPS_AN_ADVANCE = 3000, 300

_EXACT_POINTS = 1000  # as for the Wasserstein callback, so that the figures compare


class MonteCarloCheck:
    """Compares the map with the SDE at a few times. The callbacks look at the same ``paths``.

    Both samples stay on the device. ``state`` is plain data on the CPU, equal on all ranks.
    """

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self._group, self._tolerance = problem.group, problem.tolerance
        sde, start, seed, group = problem.sde, solution.initial, problem.seed, problem.group
        self.paths = Paths(sde, start, PATHS, seed=seed, scheme="heun", horizon=problem.t_end, group=group)
        self._cloud = solution.cloud(PATHS, seed, group.rows(PATHS))
        self._origin = median(self.paths.start)
        self.state: dict = {"checked_at": 0.0, "steps": 0, "travelled": torch.zeros_like(self._origin)}

    def mapped(self, path: MapPath, t: float) -> Tensor:
        """Return the map's draws, which are compared with the paths."""
        return self._group.gather(self._cloud.at(t, path))

    def follow(self, solution: Solution, extent: Tensor, advances: int, last: bool) -> Iterator[Check]:
        """Catch up with the solution if a comparison is due. ``extent`` is each coordinate's scale."""
        t, goal, since = solution.t_end, solution.t_goal, self.state["checked_at"]
        if t > since and (last or t >= min(since + goal / TIMES, goal)):
            yield from self.at(solution.path, t, extent, advances)

    def at(self, path: MapPath, t: float, extent: Tensor, advances: int) -> Iterator[Check]:
        """Compare at a later time, unless the paths would cost far more than the solver's ``advances``."""
        state, paths = self.state, self.paths
        # Steps that a callback has asked for cost this check nothing.
        if state["steps"] + (t - paths.state.t) / paths.state.h > _FREE_STEPS + _STEPS_AN_ADVANCE * advances:
            text = (
                f"After t = {state['checked_at']:.6g} the built-in simulation was left out, since the game "
                "is so stiff that it would cost far more than the fit. The Wasserstein callback runs it."
            )
            yield Check("monte_carlo", "skipped", None, state["checked_at"], text)
            return
        before = paths.state.steps
        samples = [self.mapped(path, t), paths.at(t)]
        samples = paths.sde.domain.blank_escaped(samples, state, self._group)
        state.update(checked_at=t, steps=state["steps"] + paths.state.steps - before)
        claimed, true = map(finite_rows, samples)
        escape = checks.of_escape(t, 1 - len(claimed) / PATHS, 1 - len(true) / PATHS, paths.sde.domain)
        if (escape.value or 0) >= state.get("escaped", 0):
            state["escaped"] = escape.value
            yield escape
        if undefined := checks.of_undefined(paths.sde, t, claimed):
            yield undefined
        if min(len(true), len(claimed)) > 100:
            yield self._compared(t, true, claimed, extent.to(true), path.blur.to(true))

    def _compared(self, t: float, true: Tensor, claimed: Tensor, extent: Tensor, blur: Tensor) -> Check:
        travelled = self.state["travelled"].maximum((median(true, self._group).cpu() - self._origin).abs())
        tolerance = max(self._tolerance, DEFAULT_TOLERANCE)  # The paths cannot vouch for a tighter one.
        # The paths' own bias grows with the way that they have come, however narrow the law.
        least = 0.01 * extent + 0.2 * travelled.to(true)
        # Until a noise sets in, the map stands in for a single point with a narrow bell.
        least = least + (true == true[0]).all(0) * blur / tolerance
        gap = misplaced(true, claimed, tolerance, least, self._group)
        self.state.update(travelled=travelled, gap=max(gap, self.state.get("gap", 0.0)))
        limit = _SURE * math.sqrt(1 / len(true) + 1 / len(claimed))
        if gap > limit:
            text = (
                f"At t = {t:.4g} the result disagrees with a direct simulation of the SDE: at least "
                f"{gap:.0%} of the mass is misplaced. Do not trust it from there on. Try a smaller "
                "tolerance, or use the SDE's samples (gamedyn simulate)."
            )
            return Check("monte_carlo", "failed", gap, t, text)
        text = f"A direct simulation finds no gross error: it would see {limit:.1%} of the mass misplaced."
        return Check("monte_carlo", "passed", self.state["gap"], t, text)


def misplaced(true: Tensor, claimed: Tensor, tolerance: float, least: Tensor, group: Group = ALONE) -> float:
    """Return the largest gap between two samples' distribution functions, along the axes and a few slices.

    Each may first slide sideways by a little (Lévy's distance), so that a narrow peak just off its place is
    no disagreement. ``least`` is the smallest spread that each coordinate is taken to have.
    """
    centre = median(true, group)
    scale = torch.maximum((true - centre).abs().mean(0) * 1.25, least)
    directions = torch.cat([torch.ones_like(centre).diag(), oblique_directions(true).T])

    def excess(first: Tensor, second: Tensor) -> Tensor:
        rows = torch.arange(0, first.shape[1], 16, device=first.device)
        below = torch.searchsorted(second, first[:, rows] + _SLACK * tolerance, right=True)
        return ((rows + 1) / first.shape[1] - below / second.shape[1]).amax(1)

    def gaps(some: Tensor) -> Tensor:
        a, b = (ordered(some @ ((x - centre) / scale).T) for x in (true, claimed))
        return excess(a, b).maximum(excess(b, a))

    return float(group.by_rows(gaps, directions, len(directions) * len(true)).max())


def validate(
    problem: Problem, solution: Solution, state: State, record: Callable[[Check], None]
) -> dict[str, float]:
    """Compare a finished solution with new paths over the whole run, and return the figures."""
    t, group = solution.t_end, problem.group
    monte_carlo = MonteCarloCheck(replace(problem, seed=problem.seed + 1), solution)
    for time in measurements.times_until(t, None, TIMES)[1:]:
        for check in monte_carlo.at(solution.path, time, state.statistics.extent, state.advances):
            record(check)
    row = {"t": t, "solver/accumulated_error": solution.accumulated_error}
    if monte_carlo.state["checked_at"] == t:
        clouds = [monte_carlo.mapped(solution.path, t), monte_carlo.paths.at(t)]
        mapped, simulated = solution.domain.observed(clouds, monte_carlo.state)
        least = least_spread(problem.sde, solution.initial, simulated)
        row |= measurements.distances(group, mapped, simulated, _EXACT_POINTS, least)
        if distance := checks.of_wasserstein([row]):
            record(distance)
    return row


def recorded(solution: Solution) -> dict[str, float]:
    """Return the value of each check that has one, and how many have failed or were skipped."""
    found = solution.checks.values()
    figures = {f"checks/{check.kind}": check.value for check in found if check.value is not None}
    statuses = [check.status for check in found] + ["failed"] * bool(solution.failure)
    return figures | {f"checks/{status}": float(statuses.count(status)) for status in ("failed", "skipped")}
