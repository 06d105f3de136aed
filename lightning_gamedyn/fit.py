"""One fit: the stepper, the solution that it builds, and the watch kept on it."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_gamedyn import caveats, checkpoint
from lightning_gamedyn.arguments import shown
from lightning_gamedyn.errors import AccuracyWarning, InputError, SolverError
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.flow.reference import Reference
from lightning_gamedyn.games import Game
from lightning_gamedyn.initial import Initial, fingerprint
from lightning_gamedyn.solution import Solution
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.stepper import Stepper
from lightning_gamedyn.witness import Witness

_PROBES = 16


class Fit:
    def __init__(
        self, problem: Problem, solution: Solution, stored: dict[str, Any] | None, field: nn.Module | None
    ) -> None:
        """Begin at t = 0, or go on from what ``state`` returned. The solution is updated in place."""
        game, device = problem.game, problem.group.device
        start, state = Reference.of(solution.initial, game), None
        if stored:
            earlier = checkpoint.restored(stored, game, field, device)
            _check_same(problem, solution.initial, earlier, stored)
            problem = replace(problem, network=earlier._path.network)
            state = State.restored(stored["solver"], earlier._path.tracks, device)
            solution.warnings, solution._density_caveat = earlier.warnings, earlier._density_caveat
        elif problem.network:
            problem.network.to(device)
        self.problem, self.solution, self.start = problem, solution, start.to(device)
        self.stepper = Stepper(problem, start, state)
        solution.t_goal, solution.failure = problem.t_end, None
        self._publish()
        self.witness = Witness(game, solution, problem.seed, device)
        if stored:
            self.witness.restore(stored["witness"])

    def step(self) -> dict[str, float]:
        before = self.stepper.state
        try:
            figures = self.stepper.step()
        except SolverError as error:
            self.solution.failure = str(error)
            raise SolverError(f"{error} The solution up to t = {before.t:.6g} is intact.") from None
        self._publish()
        state = self.stepper.state
        self.solution._density_caveat = self.solution._density_caveat or caveats.on_density(
            self.problem, self.start, before, state
        )
        for text in caveats.on_steps(self.problem, before, state) + self.witness.follow(
            state.survey.extent, state.advances
        ):
            self.solution.warnings = [*self.solution.warnings, text]
            if self.problem.group.rank == 0:
                warnings.warn(text, AccuracyWarning, stacklevel=2)
        return figures

    def state(self) -> dict[str, Any]:
        self._publish()
        game = self.problem.game
        points = self.solution.initial.draw(_PROBES, game, torch.Generator().manual_seed(0))
        times = [0.0, 0.37 * self.problem.t_end]
        return checkpoint.stored(self.solution, game) | {
            "solver": self.stepper.state.controls(),
            "witness": self.witness.state(),
            "probes": {"points": points, "times": times, "drift": _drifts(game, points, times)},
        }

    def _publish(self) -> None:
        state = self.stepper.state
        self.solution._path = MapPath(self.start, state.tau, state.blur, state.tracks, self.problem.network)
        self.solution.accumulated_error = state.accumulated_error


def unfitted(game: Game, initial: Initial, t_end: float, tolerance: float) -> Solution:
    """Return the solution that covers t = 0 alone, after making sure that a fit can leave from there."""
    initial.check(game)
    points = initial.draw(1024, game, torch.Generator().manual_seed(0))
    undefined = ~game.drift(points, 0.0).isfinite()
    for row, column in undefined.nonzero()[:1].tolist():
        raise InputError(
            f"The slope of player {game.owners[column] + 1}'s payoff in {game.names[column]} is not finite "
            f"at the start, for example at {shown(points[row])}. Start where the payoffs are defined, and "
            "keep the strategies there with lower and upper."
        )
    path = MapPath(Reference.of(initial, game), 0.0, 0 * game.sigma, (), None)
    description = game.describe() + initial.describe()
    return Solution(
        game.names, game.sigma, game.lower, game.upper, game, initial, description, t_end, tolerance, path
    )


def _drifts(game: Game, points: Tensor, times: list[float]) -> Tensor:
    return torch.stack([game.drift(points, t).detach() for t in times])


def _check_same(problem: Problem, initial: Initial, earlier: Solution, stored: dict[str, Any]) -> None:
    game, probes = problem.game, stored["probes"]
    was, now = stored["game"]["init_args"], game.spec()["init_args"]
    changed = [
        f"{name} was {shown(was.get(name))} and is now {shown(now.get(name))}"
        for name in sorted({*was, *now})
        if was.get(name) != now.get(name)
    ]
    # The same arguments can still meet edited code.
    if not changed and not (
        game.names == earlier.names
        and torch.allclose(
            _drifts(game, probes["points"].cpu(), probes["times"]),
            probes["drift"].cpu(),
            1e-6,
            1e-9 * float(probes["drift"].nan_to_num(0, 0, 0).abs().max()),
            True,
        )
    ):
        changed = ["its payoffs have changed"]
    remedy = "Resume with the run's own settings, or start a new run."
    if changed:
        raise InputError(f"The checkpoint belongs to a different game: {'; '.join(changed)}. {remedy}")
    if fingerprint(initial, game) != fingerprint(earlier.initial, game):
        raise InputError(f"The checkpoint belongs to a different start ({earlier.description[-1]}). {remedy}")
    if (problem.network and problem.network.mlp, problem.network is None) != (
        earlier._path.network and earlier._path.network.mlp,
        earlier._path.network is None,
    ):
        raise InputError(f"The checkpoint was fitted with a different field. {remedy}")
    if problem.t_end < earlier.t_end:
        raise InputError(
            f"t_end is {problem.t_end:.6g}, but the checkpoint has already reached t = {earlier.t_end:.6g}. "
            "Give a later t_end. Earlier times can be read from the run as it is."
        )
