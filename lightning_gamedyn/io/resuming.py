"""Making sure that a fit goes on from a checkpoint of the same problem."""

from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.dynamics import SDE, Box
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.flow import Network
from lightning_gamedyn.games import Game
from lightning_gamedyn.initial import Initial, fingerprint
from lightning_gamedyn.solution import Solution
from lightning_gamedyn.solver.problem import Problem

_PROBES = 16
_REMEDY = "Resume with the run's own settings, or start a new run."


def probes(problem: Problem, initial: Initial) -> dict[str, Any]:
    """Return the drift at a few points. Edited code shows there, even under the same arguments."""
    points = initial.draw(_PROBES, problem.sde.domain, torch.Generator().manual_seed(0))
    times = [0.0, 0.37 * problem.t_end]
    return {"points": points, "times": times, "drift": _drifts(problem.sde, points, times)}


def check_same(
    problem: Problem, game: Game, initial: Initial, earlier: Solution, stored: dict[str, Any]
) -> None:
    check_same_game(game, earlier, stored, _REMEDY)
    if fingerprint(initial, earlier.domain) != fingerprint(earlier.initial, earlier.domain):
        start = earlier.description[-1]
        raise InputError(f"The checkpoint belongs to a different start ({start}). {_REMEDY}")
    if _kind(problem.network) != _kind(earlier.path.network):
        raise InputError(f"The checkpoint was fitted with a different field. {_REMEDY}")
    if problem.t_end < earlier.t_end:
        raise InputError(
            f"t_end is {problem.t_end:.6g}, but the checkpoint has already reached t = {earlier.t_end:.6g}. "
            "Give a later t_end. Earlier times can be read from the run as it is."
        )


class Likeness:
    """A game and a start as a fit began. It works on copies, so a change by a callback would go unheeded."""

    def __init__(self, game: Game, initial: Initial, domain: Box) -> None:
        self._domain, self._points = domain, initial.draw(_PROBES, domain, torch.Generator().manual_seed(0))
        self._first = self._of(game, initial)

    def _of(self, game: Game, initial: Initial) -> tuple[str, Tensor]:
        settings = repr((game.spec(), fingerprint(initial, self._domain)))
        return settings, _drifts(SDE.of(game), self._points, [0.0])

    def check(self, game: Game, initial: Initial) -> None:
        settings, drift = self._of(game, initial)
        if settings != self._first[0] or not _close(drift, self._first[1]):
            raise InputError(
                "The game or the start was changed during the fit, which cannot follow that. For payoffs "
                "that change with time, write them with t."
            )


def check_same_game(game: Game, earlier: Solution, stored: dict[str, Any], remedy: str) -> None:
    if changes := _changes(game, earlier, stored):
        raise InputError(f"The checkpoint belongs to a different game: {'; '.join(changes)}. {remedy}")


def _changes(game: Game, earlier: Solution, stored: dict[str, Any]) -> list[str]:
    was, now = stored["game"]["init_args"], game.spec()["init_args"]
    if names := [name for name in sorted({*was, *now}) if was.get(name) != now.get(name)]:
        kinds = [str(spec.get("class_path")).rpartition(".")[2] for spec in (stored["game"], game.spec())]
        if kinds[0] != kinds[1]:
            return [f"it was a {kinds[0]} and is now a {kinds[1]}"]
        return [f"{name} was {shown(was.get(name))} and is now {shown(now.get(name))}" for name in names]
    if game.names != earlier.names:
        return [f"its strategies were {shown(earlier.names)}"]
    noted = stored["probes"]
    drift = _drifts(SDE.of(game), noted["points"].cpu(), noted["times"])
    return [] if _close(drift, noted["drift"].cpu()) else ["its payoffs have changed"]


def _close(drift: Tensor, expected: Tensor) -> bool:
    rounding = 1e-9 * float(expected.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(drift, expected, rtol=1e-6, atol=rounding, equal_nan=True)


def _drifts(sde: SDE, points: Tensor, times: list[float]) -> Tensor:
    return torch.stack([sde.drift(points, t).detach() for t in times])


def _kind(network: Network | None) -> object:
    return network and (network.mlp or "own")
