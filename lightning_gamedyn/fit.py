"""One fit: the stepper, the solution that it builds, and the watch kept on it."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.diagnostics import caveats
from lightning_gamedyn.diagnostics.monte_carlo import Witness
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.errors import AccuracyWarning, InputError, SolverError
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.flow.reference import Reference
from lightning_gamedyn.games import Game
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.io import resuming, schema
from lightning_gamedyn.solution import Solution
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.stepper import Stepper


class Fit:
    def __init__(
        self, problem: Problem, solution: Solution, stored: dict[str, Any] | None, field: nn.Module | None
    ) -> None:
        """Begin at t = 0, or go on from what ``state`` returned. The solution is updated in place."""
        assert solution.game is not None
        self.game, device = solution.game, problem.group.device
        start, state = Reference.of(solution.initial, solution.domain), None
        if stored:
            earlier = schema.read_solution(stored, self.game, field, device)
            resuming.check_same(problem, self.game, solution.initial, earlier, stored)
            problem = replace(problem, network=earlier.path.network)
            state = schema.read_solver(stored["solver"], earlier.path)
            solution.warnings, solution.density_warning = earlier.warnings, earlier.density_warning
        elif problem.network:
            problem.network.to(device)
        self.problem, self.solution, self.start = problem, solution, start.to(device)
        self.stepper = Stepper(problem, start, state)
        solution.t_goal, solution.failure = problem.t_end, None
        self._publish()
        self.witness = Witness(problem.sde, solution, problem.seed, device)
        if stored:
            self.witness.restore(stored["witness"])

    def step(self) -> dict[str, float]:
        before, solution = self.stepper.state, self.solution
        try:
            figures = self.stepper.step()
        except SolverError as error:
            solution.failure = str(error)
            self._watch(before, last=True)
            raise
        self._publish()
        if not solution.density_warning:
            solution.density_warning = caveats.on_density(
                self.problem, self.start, before, self.stepper.state
            )
        self._watch(before, last=False)
        return figures

    def _watch(self, before: State, last: bool) -> None:
        state = self.stepper.state
        doubts = self.witness.follow(state.survey.extent, state.advances, last)
        for text in caveats.on_steps(self.problem, before, state) + doubts:
            self.solution.warnings = [*self.solution.warnings, text]
            if self.problem.group.rank == 0:
                warnings.warn(text, AccuracyWarning, stacklevel=2)

    def state(self) -> dict[str, Any]:
        self._publish()
        return schema.write_solution(self.solution, self.game) | {
            "solver": schema.write_solver(self.stepper.state),
            "witness": self.witness.state(),
            "probes": resuming.probes(self.problem, self.solution.initial),
        }

    def _publish(self) -> None:
        state = self.stepper.state
        self.solution.path = MapPath(self.start, state.tau, state.blur, state.tracks, self.problem.network)
        self.solution.accumulated_error = state.accumulated_error


def unfitted(game: Game, initial: Initial, t_end: float, tolerance: float) -> Solution:
    """Return the solution that covers t = 0 alone, after making sure that a fit can leave from there."""
    sde = SDE.of(game)
    initial.check(sde.domain)
    points = initial.draw(1024, sde.domain, torch.Generator().manual_seed(0))
    undefined = ~sde.drift(points, 0.0).isfinite()
    for row, column in undefined.nonzero()[:1].tolist():
        raise InputError(
            f"The slope of player {game.owners[column] + 1}'s payoff in {game.names[column]} is not finite "
            f"at the start, for example at {shown(points[row])}. Start where the payoffs are defined, and "
            "keep the strategies there with lower and upper."
        )
    path = MapPath(Reference.of(initial, sde.domain), 0.0, sde.diffusion.spread(0), (), None)
    description = game.describe() + initial.describe()
    return Solution(sde.domain, sde.diffusion, game, initial, description, t_end, tolerance, path)
