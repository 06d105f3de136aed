"""Checking a finished solution again, and the figures of its checks."""

from collections.abc import Callable
from dataclasses import replace

from lightning_gamedyn.diagnostics import checks, measurements
from lightning_gamedyn.diagnostics.metrics import least_spread
from lightning_gamedyn.diagnostics.monte_carlo import TIMES, MonteCarloCheck
from lightning_gamedyn.solution import Check, Solution
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.state import State

_EXACT_POINTS = 1000  # as for the Wasserstein callback, so that the figures compare


def validate(
    problem: Problem, solution: Solution, state: State, record: Callable[[Check], None]
) -> dict[str, float]:
    """Compare with new paths over the whole run, and return the figures."""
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
