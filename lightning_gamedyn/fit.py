"""One fit: the solver, the solution that it builds, and the checks on it."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import nn

from lightning_gamedyn.diagnostics import checks, validation
from lightning_gamedyn.diagnostics.means import Means
from lightning_gamedyn.diagnostics.monte_carlo import MonteCarloCheck
from lightning_gamedyn.dynamics import SDE, preflight
from lightning_gamedyn.errors import AccuracyWarning, SolverError
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.flow.starts import base_of
from lightning_gamedyn.games import Game
from lightning_gamedyn.games.game import snapshot
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.io import resuming, schema
from lightning_gamedyn.placement import keep_freed_memory
from lightning_gamedyn.solution import Check, Solution
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.solver import Solver
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.stationary import Criterion, first_horizon, horizons

_REST_DRAWS = 2**14  # they tell a shift of 1.5% of the mass from a flow that only stirs it


class Fit:
    """The solver works towards a finite ``horizon``. For ``t_end=inf`` that moves on until the law rests."""

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        stored: dict[str, Any] | None,
        field: nn.Module | None,
        asked: Solution | None = None,
    ) -> None:
        """Begin at t = 0, or go on from what ``state`` returned. The solution is updated in place.

        If the game or the start may have changed since it was made, ``asked`` is theirs from ``unfitted``.
        """
        keep_freed_memory()
        asked = asked or solution
        assert asked.game is not None
        self.game, device = asked.game, problem.group.device
        start, state = base_of(asked.initial, asked.domain), None
        if stored:
            earlier = schema.read_solution(stored, self.game, field, device)
            resuming.check_same(problem, self.game, asked.initial, earlier, stored)
            problem = replace(problem, network=earlier.path.network)
            state = schema.read_solver(stored["solver"], earlier.path)
            asked.checks, asked.densities = earlier.checks, earlier.densities
            if (earlier.tolerance, earlier.seed) != (asked.tolerance, asked.seed):
                asked.densities.found.clear()
            asked.failure = earlier.failure if earlier.t_end < problem.t_end else None
            if problem.t_end == math.inf:
                asked.t_rest = earlier.t_rest
            else:
                asked.checks.pop("rest", None)
        elif problem.network:
            problem.network.to(device)
        vars(solution).update(vars(asked))
        for cached in ("sde", "stand_in"):  # they may be the earlier game's
            vars(solution).pop(cached, None)
        self.problem, self.solution, self.start = problem, solution, start.to(device)
        solution.t_goal, self._cpu_start = problem.t_end, start
        self.criterion = Criterion(problem.sde, problem.tolerance, problem.seed)
        self._aim(state)
        self._publish()
        self.means = Means(solution, problem.group)
        self.monte_carlo = MonteCarloCheck(self.solver.problem, solution)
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
            horizon = (
                t
                if self.solution.t_rest is not None
                else next(h for h in horizons(self.first_horizon) if h > t)
            )
        self.solver = Solver.of(replace(self.problem, t_end=horizon), self._cpu_start, state)

    def step(self) -> dict[str, float]:
        """Take one time step, and return its figures."""
        before, self.solution.failure = self.solver.state, None
        try:
            figures = self.solver.step()
        except SolverError as error:
            self.solution.failure = str(error)
            self.compare(last=True)
            raise
        self._publish()
        # What was said of the density held at an earlier time.
        self.solution.checks = {kind: c for kind, c in self.solution.checks.items() if c.about != "density"}
        for check in checks.of_step(self.problem, before, self.solver.state):
            self.record(check)
        if self.problem.t_end > self.solution.t_end >= self.horizon:
            figures |= self._test_for_rest()
        return figures | self.means.at(self.solution.t_end)

    def _test_for_rest(self) -> dict[str, float]:
        """End the fit at this horizon, or aim at the next."""
        solution, state = self.solution, self.solver.state

        def judged() -> tuple[Any, ...]:
            criterion, law = self.criterion, solution.even_cloud(_REST_DRAWS).at
            outcome = criterion.judge(law, state.t, state.advances)
            ends = outcome.status in ("rest", "doubtful")
            return outcome, criterion.duration(law, state.t) if ends else None, criterion.state

        outcome, solution.t_rest, self.criterion.state = self.problem.group.agreed(judged)
        if solution.t_rest is not None:
            self.record(checks.of_rest(outcome, solution.t_rest, state.t))
            return {"rest/change": outcome.change, "rest/time": solution.t_rest}
        self._aim(state)
        self.monte_carlo.paths.horizon = self.horizon
        if outcome.status == "never":
            solution.failure = f"{outcome.message} The solution up to t = {state.t:.6g} is intact."
            self.compare(last=True)
            raise SolverError(solution.failure)
        return {"rest/change": outcome.change}

    def compare(self, last: bool = False) -> None:
        """Compare with the SDE, if that is due. Its paths only run forward, so the callbacks look first."""
        state = self.solver.state
        last = last or state.t == self.criterion.last_horizon
        for check in self.monte_carlo.follow(state.statistics.extent, state.advances, last):
            self.record(check)

    def validate(self) -> dict[str, float]:
        """Run the checks again, on paths that the fit has not seen, and return their figures."""
        return validation.validate(self.solver.problem, self.solution, self.solver.state, self.record)

    def record(self, check: Check) -> None:
        """Keep a check's outcome, and warn if it has failed. The first failure of a kind stands."""
        earlier = self.solution.checks.get(check.kind)
        if earlier is None or earlier.status != "failed":
            self.solution.record(check)
            if check.status == "failed" and self.problem.group.rank == 0:
                warnings.warn(check.message, AccuracyWarning, stacklevel=2)

    def state(self) -> dict[str, Any]:
        self._publish()
        return schema.write_solution(self.solution, self.game) | {
            "solver": schema.write_solver(self.solver.state),
            "monte_carlo": dict(self.monte_carlo.state),
            "paths": self.monte_carlo.paths.state_dict(),
            "probes": resuming.probes(self.solver.problem, self.solution.initial),
            "rest": dict(self.criterion.state),
        }

    def _publish(self) -> None:
        state = self.solver.state
        self.solution.path = MapPath(self.start, state.tau, state.blur, state.chain, self.problem.network)
        self.solution.accumulated_error = state.accumulated_error


def unfitted(game: Game, initial: Initial, t_end: float, tolerance: float, seed: int) -> Solution:
    """Return the solution that covers t = 0 alone, after making sure that a fit can leave from there.

    It holds copies of the game and the start, which the user's later changes do not reach.
    """
    game = snapshot(game)
    sde = SDE.of(game)
    initial = initial.snapshot(sde.domain)
    check_start(sde, initial, t_end)
    path = MapPath(base_of(initial, sde.domain), 0.0, torch.zeros_like(sde.domain.lower), (), None)
    description = game.describe() + initial.describe()
    return Solution(sde.domain, sde.diffusion, game, initial, description, t_end, tolerance, path, seed)


def check_start(sde: SDE, initial: Initial, t_end: float) -> None:
    """Raise an InputError unless play can leave from the start."""
    initial.check(sde.domain)
    preflight.check_start(sde, initial.draw(1024, sde.domain, torch.Generator().manual_seed(0)), t_end)
