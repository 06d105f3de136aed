"""Telling when a fit cannot go on, and saying why."""

from dataclasses import replace

from lightning_gamedyn.errors import SolverError
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.projection import Breakdown
from lightning_gamedyn.solver.state import State

_WINDOW = 50  # advances
_LEAST_PROGRESS = 1e-4  # over a window, as a share of the time reached
_EXPLOSION = 100.0
_LONG_TAILS, _TAIL_GROWTH, _PROOF = 15.0, 1.1, 0.05


def in_doubt(before: State, now: State) -> bool:
    """Whether a step has to go on before it is kept, because a tail may be running off to infinity.

    The last moments before that are beyond the map's resolution, and must not become the solution.
    """
    return bool(
        now.survey.tails > _LONG_TAILS and (now.survey.reach > _TAIL_GROWTH * before.survey.reach).any()
    )


def proven(before: State, now: State) -> bool:
    """Whether a step in doubt has got far enough to show that the law goes on."""
    return now.t >= (1 + _PROOF) * before.t


class Stall(Exception):
    """The solver got no further than this state."""

    def __init__(self, state: State, breakdown: Breakdown | None = None, exploded: bool = False) -> None:
        self.state, self.breakdown = state, breakdown
        self.exploded = exploded or _reach(state) > _EXPLOSION * state.mark[1]


def watched(before: State, state: State, doubted: bool) -> State:
    """Raise if a step in doubt has blown up, or a window of advances got nowhere. Else move the mark on."""
    if doubted and _reach(state) > _EXPLOSION * _reach(before):
        raise Stall(state, exploded=True)
    if state.advances % _WINDOW:
        return state
    if state.t - state.mark[0] < _LEAST_PROGRESS * state.t:
        raise Stall(state)
    return replace(state, mark=(state.t, _reach(state)))


def failure(problem: Problem, kept: State, stall: Stall) -> SolverError:
    breakdown = stall.breakdown
    if breakdown and breakdown.undefined_at is not None:
        pairs = list(zip(problem.sde.domain.names, breakdown.undefined_at.tolist(), strict=True))
        point = ", ".join(f"{name} = {value:.4g}" for name, value in pairs[:8]) + ", ..." * (len(pairs) > 8)
        reason = (
            f"a payoff's slope is not finite at {point}, which the strategies have reached. Keep them where "
            "the payoffs are defined, with the walls lower and upper, or shorten t_end."
        )
    elif not problem.options.new_segments:
        reason = "the single map broke down. Allow new_segments, or give a smaller dt."
    elif stall.exploded:
        reason = (
            "just after it, part of the mass runs off to infinity. Bound the strategies with the walls "
            "lower and upper, check the payoffs' signs, or shorten t_end."
        )
    else:
        reason = (
            "the law changes too abruptly to follow, as it does where a payoff's slope jumps or has no "
            "bound. Smooth the payoffs, add noise, keep the strategies from such points with walls, or "
            "shorten t_end."
        )
    return SolverError(
        f"The fit stopped at t = {kept.t:.6g} of {problem.t_end:.6g}: {reason} The solution up to there is "
        "intact."
    )


def _reach(state: State) -> float:
    return float(state.survey.extent.max())
