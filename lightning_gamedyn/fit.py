"""One fit: the solver, the solution that it builds, and the checks on it."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import nn

from lightning_gamedyn.diagnostics import checks
from lightning_gamedyn.diagnostics.measurements import Means
from lightning_gamedyn.diagnostics.monte_carlo import MonteCarloCheck, recorded, validate
from lightning_gamedyn.dynamics import SDE, preflight
from lightning_gamedyn.errors import AccuracyWarning, SolverError
from lightning_gamedyn.flow import MapPath
from lightning_gamedyn.flow.starts import base_of
from lightning_gamedyn.games import Game
from lightning_gamedyn.games.game import snapshot
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.io import resuming, schema
from lightning_gamedyn.placement import keep_freed_memory
from lightning_gamedyn.solution import Check, Rest, Solution, StandIn
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.solver import Solver
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.stationary import Criterion, first_horizon, horizons

_REST_DRAWS = 2**14  # they tell a shift of 1.5% of the mass from a flow that only stirs it


class Fit:
    """The solver works towards a finite ``horizon``. For ``t_end=inf`` that moves on until the law rests."""

    def __init__(
        self, problem: Problem, asked: Solution, stored: dict[str, Any] | None, field: nn.Module | None
    ) -> None:
        """Begin at t = 0 of what ``unfitted`` returned, or go on from what ``state`` did."""
        keep_freed_memory()
        assert asked.game is not None
        self.game, device = asked.game, problem.group.device
        self.solution, state = replace(asked, t_goal=problem.t_end), None
        if stored:
            earlier = schema.read_solution(stored, self.game, field, device)
            resuming.check_same(problem, self.game, asked.initial, earlier, stored)
            path = earlier.path
            problem = replace(problem, network=path.network)
            state = schema.STATE.read(stored["solver"], path.device, chain=path.chain, blur=path.blur)
            self.solution = _resumed(self.solution, earlier)
        elif problem.network:
            problem.network.to(device)
        self.problem, self._cpu_start = problem, base_of(asked.initial, asked.domain)
        self.start = self._cpu_start.to(device)
        self.criterion = Criterion(problem.sde, problem.tolerance, problem.seed)
        self._aim(state)
        self._publish()
        self.means = Means(self.solution, problem.group)
        self.monte_carlo = MonteCarloCheck(self.solver.problem, self.solution)
        if stored:
            self.criterion.state = dict(stored["rest"] or self.criterion.state)
            self.monte_carlo.state = dict(stored["monte_carlo"])
            self.monte_carlo.paths.load_state_dict(stored["paths"])

    @property
    def horizon(self) -> float:
        return self.solver.problem.t_end

    @cached_property
    def first_horizon(self) -> float:
        found = self.problem.group.agreed(lambda: first_horizon(self.problem.sde, self.solution.initial))
        return max(found, self.problem.dt or 0.0)

    def _aim(self, state: State | None) -> None:
        horizon, t = self.problem.t_end, state.t if state else 0.0
        if horizon == math.inf:
            horizon = t if self.solution.rest else next(h for h in horizons(self.first_horizon) if h > t)
        self.solver = Solver.of(replace(self.problem, t_end=horizon), self._cpu_start, state)

    def step(self) -> dict[str, float]:
        """Take one time step, and return its figures."""
        before = self.solver.state
        try:
            figures = self.solver.step()
        except SolverError as error:
            self._fail(str(error))
            raise
        # What was said of the density held at an earlier time.
        self._publish(failure=None, records=tuple(c for c in self.solution.records if c.about != "density"))
        for check in checks.of_step(self.problem, before, self.solver.state):
            self.record(check)
        if self.problem.t_end > self.solution.t_end >= self.horizon:
            figures |= self._test_for_rest()
        return figures | self.means.at(self.solution.t_end, self.solution.path)

    def _test_for_rest(self) -> dict[str, float]:
        """End the fit at this horizon, or aim at the next."""
        cloud, state = self.solution.even_cloud(_REST_DRAWS), self.solver.state

        def judged() -> tuple[Any, ...]:
            outcome = self.criterion.judge(cloud.at, state.t, state.advances)
            ends = outcome.status in ("rest", "doubtful")
            return outcome, self.criterion.duration(cloud.at, state.t) if ends else None, self.criterion.state

        outcome, took, self.criterion.state = self.problem.group.agreed(judged)
        if took is not None:
            self._publish(rest=Rest(took, outcome.change, outcome.message or None))
            self.record(checks.of_rest(outcome, took, state.t))
            return {"rest/change": outcome.change, "rest/time": took}
        self._aim(state)
        self.monte_carlo.paths.horizon = self.horizon
        if outcome.status == "never":
            self._fail(f"{outcome.message} The solution up to t = {state.t:.6g} is intact.")
            raise SolverError(self.solution.failure)
        return {"rest/change": outcome.change}

    def _fail(self, reason: str) -> None:
        self._publish(failure=reason)
        self.compare(last=True)

    def compare(self, last: bool = False) -> None:
        """Compare with the SDE, if that is due. Its paths only run forward, so the callbacks look first."""
        state = self.solver.state
        last = last or state.t == self.criterion.last_horizon
        for check in self.monte_carlo.follow(self.solution, state.statistics.extent, state.advances, last):
            self.record(check)

    def validate(self) -> dict[str, float]:
        """Run the checks again, on paths that the fit has not seen, and return their figures."""
        row = validate(self.solver.problem, self.solution, self.solver.state, self.record)
        return row | self.check_density() | recorded(self.solution)

    def check_density(self) -> dict[str, float]:
        """Find the density at the time reached, with all the ranks, and return its error if it has one."""
        check = self.solution.check_density(self.problem.group)
        self.solution = self.solution.with_check(check)
        return {} if check.value is None else {"density/error": check.value}

    def record(self, check: Check) -> None:
        """Keep a check's outcome, and warn if it has failed. The first failure of a kind stands."""
        earlier = self.solution.checks.get(check.kind)
        if earlier is None or earlier.status != "failed":
            self.solution = self.solution.with_check(check)
            if check.status == "failed" and self.problem.group.rank == 0:
                warnings.warn(check.message, AccuracyWarning, stacklevel=2)

    def state(self) -> dict[str, Any]:
        self._publish()
        return schema.write_solution(self.solution, self.game) | {
            "solver": schema.STATE.write(self.solver.state),
            "monte_carlo": dict(self.monte_carlo.state),
            "paths": self.monte_carlo.paths.state_dict(),
            "probes": resuming.probes(self.solver.problem, self.solution.initial),
            "rest": dict(self.criterion.state),
        }

    def _publish(self, **changes: Any) -> None:
        """Make the solution that the solver's state gives."""
        state = self.solver.state
        path = MapPath(self.start, state.tau, state.blur, state.chain, self.problem.network, state.weak_since)
        changes |= {"path": path, "accumulated_error": state.accumulated_error}
        self.solution = replace(self.solution, **changes)


def _resumed(asked: Solution, earlier: Solution) -> Solution:
    """Return what is asked for now, with what still holds of an earlier solution."""
    to_rest, densities = asked.t_goal == math.inf, earlier.densities
    if (earlier.tolerance, earlier.seed) != (asked.tolerance, asked.seed):
        densities = replace(densities, chosen={}, maps={})
    return replace(
        asked,
        double=earlier.double,
        records=tuple(check for check in earlier.records if to_rest or check.kind != "rest"),
        failure=earlier.failure if earlier.t_end < asked.t_goal else None,
        densities=densities,
        rest=earlier.rest if to_rest else None,
    )


def unfitted(game: Game, initial: Initial, t_end: float, tolerance: float, seed: int) -> Solution:
    """Return the solution that covers t = 0 alone, after making sure that a fit can leave from there.

    It holds copies of the game and the start, which the user's later changes do not reach.
    """
    game = snapshot(game)
    sde = SDE.of(game)
    initial = initial.snapshot(sde.domain)
    check_start(sde, initial, t_end)
    start = base_of(initial, sde.domain)
    path = MapPath(start, 0.0, torch.zeros_like(start.std), (), None)
    stand_in = StandIn(game, start, t_end)
    description = game.describe() + initial.describe()
    return Solution(
        sde.domain, sde.diffusion, game, stand_in, initial, description, t_end, tolerance, path, seed
    )


def check_start(sde: SDE, initial: Initial, t_end: float) -> None:
    """Raise an InputError unless play can leave from the start."""
    initial.check(sde.domain)
    preflight.check_start(sde, initial.draw(1024, sde.domain, torch.Generator().manual_seed(0)), t_end)
