"""Telling when a fit cannot go on, and saying why."""

from dataclasses import replace

from torch import Tensor

from lightning_gamedyn.dynamics.preflight import bounds_remedy, noise_remedy, wall_remedy
from lightning_gamedyn.errors import SolverError
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.state import State

# So many advances must add this share to the time. A shorter window would take a shock for a stall.
_WINDOW, _LEAST_PROGRESS = 50, 1e-4
_EXPLOSION = 100.0  # a growth of the law's extent that no game with a bounded drift shows in one window
# Tails this long (a normal law's are 3.4) that grow by this factor may be running off to infinity. The last
# moments before that are beyond the map, so they are kept only once the time has grown by the third factor.
_LONG_TAILS, _TAIL_GROWTH, _PROOF = 15.0, 1.1, 1.05


class Breakdown(Exception):
    """A rate is not finite. That is judged on reduced values, so all ranks raise it together."""

    def __init__(self, undefined_at: Tensor | None = None, t: float = 0.0) -> None:
        # A point and a time at which the drift or the noise is not finite, if that is the cause.
        self.undefined_at, self.t = undefined_at, t


class Stall(Exception):
    """The solver got no further than this state. Its cause, if it has one, is a Breakdown."""

    def __init__(self, state: State, since: State | None = None) -> None:
        self.exploded = _extent(state) > _EXPLOSION * (_extent(since) if since else state.mark[1])


class Monitor:
    """Watches one training step, which begins at the state ``kept``."""

    def __init__(self, problem: Problem, kept: State) -> None:
        self.problem, self.kept, self.doubted = problem, kept, False

    def checked(self, state: State) -> State:
        """Raise if a step in doubt has blown up, or a window of advances got nowhere."""
        growing = (state.statistics.reach > _TAIL_GROWTH * self.kept.statistics.reach).any()
        self.doubted = self.doubted or bool(growing & (state.statistics.tails > _LONG_TAILS))
        if self.doubted and (stall := Stall(state, self.kept)).exploded:
            raise stall
        if state.advances % _WINDOW:
            return state
        if state.t - state.mark[0] < _LEAST_PROGRESS * state.t:
            raise Stall(state)
        return replace(state, mark=(state.t, _extent(state)))

    def in_doubt(self, state: State) -> bool:
        """Whether the step has to go on before it is kept."""
        return self.doubted and state.t < _PROOF * self.kept.t

    def explained(self, stall: Stall) -> SolverError:
        stop = f"The fit stopped at t = {self.kept.t:.6g} of {self.problem.t_end:.6g}"
        return SolverError(f"{stop}: {_reason(self.problem, stall)} The solution up to there is intact.")


def _reason(problem: Problem, stall: Stall) -> str:
    cause = stall.__cause__
    if isinstance(cause, Breakdown) and cause.undefined_at is not None:
        pairs = list(zip(problem.sde.domain.names, cause.undefined_at.tolist(), strict=True))
        point = ", ".join(f"{name} = {value:.4g}" for name, value in pairs[:8]) + ", ..." * (len(pairs) > 8)
        where, x = f"is not finite at {point}, which the strategies have reached.", cause.undefined_at
        if problem.sde.diffusion.undefined(x[None], cause.t):
            return f"the noise (sigma) {where} {noise_remedy(problem.sde, x.cpu())}"
        return f"a payoff's slope {where} {wall_remedy(problem.sde, x.cpu())} Or shorten t_end."
    if not problem.options.new_segments:
        return "the single map broke down. Allow new_segments, or give a smaller dt."
    if stall.exploded:
        sigma = "" if problem.sde.diffusion.is_constant else " and that sigma stays finite"
        return (
            "just after it, part of the mass runs off to infinity. "
            f"{bounds_remedy(problem.sde.domain)} Or check the payoffs' signs{sigma}, or shorten t_end."
        )
    return (
        "the law changes too abruptly to follow, as it does where a payoff's slope jumps or has no bound. "
        "Smooth the payoffs, add noise, keep the strategies from such points with walls, or shorten t_end."
    )


def _extent(state: State) -> float:
    return float(state.statistics.extent.max())
