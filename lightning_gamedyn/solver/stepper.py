"""Time stepping: how long a step may be, and when a segment is full."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.flow.reference import Reference
from lightning_gamedyn.solver import budget, integrators, smoothing, stalls
from lightning_gamedyn.solver.ensemble import Ensemble, derived_seed
from lightning_gamedyn.solver.integrators import RK4_STABILITY
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.projection import Breakdown, Projection, Rate
from lightning_gamedyn.solver.renewal import Renewal
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.stiffness import decay_rate
from lightning_gamedyn.solver.survey import first_survey

_STEP_ERROR, _STIFF_ERROR = 0.25, 1.0  # in tolerances
_LASTING, _LASTING_STIFF = 6.0, 15.0
_FULL_STRAIN, _AIMED_STRAIN, _MOST_STRAIN = 0.25, 0.45, 0.6
_MISFIT_GROWTH = 1.5
# No error estimate sees a pulse that falls between its stages, so a game that reads t gets more steps.
_FEWEST_STEPS, _FEWEST_TIMED_STEPS = 4, 40
_MOST_REJECTIONS = 40
_MOST_GROWTH = 4.0
_FEWEST_ON_EDGE = 8


class _Trial(NamedTuple):
    end: float
    theta: Tensor
    slopes: Tensor
    rate: Rate
    error: float
    stiff: bool


class Stepper:
    def __init__(self, problem: Problem, start: Reference, state: State | None = None) -> None:
        self.problem = problem
        self.state = state or _first_state(problem, start)
        self._renewal = Renewal(problem, start)

    @torch.no_grad()
    def step(self) -> dict[str, float]:
        """Take one step, and return its figures. A fixed step that would break the map is taken in parts."""
        try:
            state, rate, rejected = self._next()
        except stalls.Stall as stall:
            raise stalls.failure(self.problem, self.state, stall) from None
        dt, self.state = state.t - self.state.t, state
        return {
            "solver/dt": dt,
            "solver/cg_iterations": rate.solve.iterations,
            "solver/cg_residual": rate.solve.residual,
            "solver/projection_error": state.misfit,
            "solver/accumulated_error": state.accumulated_error,
            "solver/segments": len(state.tracks),
            "solver/rejected_steps": rejected,
        }

    def _next(self) -> tuple[State, Rate, int]:
        p, state, rejected, doubted = self.problem, self.state, 0, False
        goal = p.t_end if p.dt is None else _next_on_grid(state.t, p.dt, p.t_end)
        while True:
            try:
                state = self._renewal.renewed(state) if state.needs_segment else state
            except Breakdown as breakdown:
                raise stalls.Stall(state, breakdown) from None
            state, rate, more = self._advance(state, min(goal, state.tau) if state.t < state.tau else goal)
            doubted = doubted or stalls.in_doubt(self.state, state)
            state, rejected = stalls.watched(self.state, state, doubted), rejected + more
            if state.t >= goal or (p.dt is None and (not doubted or stalls.proven(self.state, state))):
                return state, rate, rejected

    def _advance(self, state: State, goal: float) -> tuple[State, Rate, int]:
        p, projection = self.problem, self._renewal.projection(state)
        dt, breakdown = self._first_guess(state), None
        # The decay rate is worth measuring only near the limit of stability, and for each new segment.
        measure = len(state.tracks[-1].times) == 1 and state.radius * dt > RK4_STABILITY / 2
        measured, state = False, replace(state, stiff_dt=1.1 * state.stiff_dt)
        for rejected in range(_MOST_REJECTIONS):
            try:
                if measure and not measured:
                    measured, seed = True, derived_seed(p.seed, state.advances, 2)
                    state = replace(
                        state, radius=decay_rate(projection, state.t, state.tracks[-1].thetas[-1], seed)
                    )
                if p.dt is None and state.radius * dt > RK4_STABILITY:
                    # Just past the limit, two plain steps cost less than a stiff one.
                    stable, stiff = 0.9 * RK4_STABILITY / state.radius, min(dt, state.stiff_dt)
                    dt = stiff if stiff > 2 * stable else stable
                end = _even_end(state.t, dt, goal)
                if end <= state.t:
                    break
                dt, trial = end - state.t, self._try(projection, state, end)
            except Breakdown as error:
                breakdown, dt, measure = error, dt / 4, True
                if not p.options.new_segments:
                    break
                continue
            excess, strain = trial.error / self._allowed(projection, trial.stiff), trial.rate.strain
            factor = min(0.9 * max(excess, 1e-10) ** (-1 / (2 if trial.stiff else 4)), _MOST_GROWTH)
            state = replace(state, stiff_dt=dt * factor) if trial.stiff else state
            # A fixed step stands whatever its error, once it is known to be stable.
            fixed = p.dt is not None and (measured or p.options.integrator == "euler")
            if (excess <= 1 or fixed) and (strain <= _MOST_STRAIN or not p.options.new_segments):
                # A step cut short by its goal, or by stability, says nothing against the longer one.
                cut = factor > 1 and (
                    end == goal or state.radius * dt > RK4_STABILITY / 2 and not trial.stiff
                )
                next_dt = max(dt * factor, cut * state.dt, cut * 2.5 * dt)
                return self._accepted(projection, replace(state, dt=next_dt), trial), trial.rate, rejected
            if measured or excess <= 1 or p.dt is None:
                room = (_AIMED_STRAIN - state.strain) / max(strain - state.strain, 1e-9)
                dt *= max(0.2, min(1 if p.dt else factor, 0.9, room))
            measure = measure or excess > 1
        raise stalls.Stall(state, breakdown)

    def _allowed(self, projection: Projection, stiff: bool) -> float:
        """Return the error allowed in one step. It is less where errors do not fade, as in a rotation."""
        usual, most_lasting = (_STIFF_ERROR, _LASTING_STIFF) if stiff else (_STEP_ERROR, _LASTING)
        return usual * self.problem.tolerance / min(max(projection.velocity.memory / 2, 1), most_lasting)

    def _first_guess(self, state: State) -> float:
        p = self.problem
        dt = p.dt or min(
            state.dt, p.t_end / (_FEWEST_STEPS if p.sde.drift.autonomous else _FEWEST_TIMED_STEPS)
        )
        if p.options.new_segments:
            room = (_MOST_STRAIN if p.dt else _AIMED_STRAIN) - state.strain
            dt = min(dt, room / max(state.strain_rate, 1e-300))
        return dt

    def _try(self, projection: Projection, state: State, end: float) -> _Trial:
        track, dt = state.tracks[-1], end - state.t
        stiff = state.radius * dt > RK4_STABILITY
        integrate = partial(integrators.chebyshev, radius=state.radius) if stiff else integrators.runge_kutta
        if self.problem.options.integrator == "euler":
            integrate = integrators.euler
        projection.warm_start(state.rate)
        step = integrate(
            lambda t, theta: projection(t, theta).value, state.t, track.thetas[-1], state.rate, dt
        )
        rate = projection(end, step.theta, strain=True)
        error = rate.metric.rms(rate.metric.push(step.error(rate.value)) @ state.survey.error_norm)
        return _Trial(
            end, step.theta, torch.stack(step.slopes or (state.rate, rate.value)), rate, error, stiff
        )

    def _accepted(self, projection: Projection, state: State, trial: _Trial) -> State:
        p, rate, dt = self.problem, trial.rate, trial.end - state.t
        misfit = projection.misfit(rate)
        bearable = max(
            _MISFIT_GROWTH * state.first_misfit * rate.activity, budget.error_goal(p, rate.activity)
        )
        full = p.options.new_segments and (
            rate.strain > _FULL_STRAIN or (misfit > bearable and not state.weak)
        )
        return replace(
            state,
            t=trial.end,
            tracks=(*state.tracks[:-1], state.tracks[-1].extended(trial.end, trial.theta, trial.slopes)),
            rate=rate.value,
            needs_segment=full or trial.end == state.tau,
            advances=state.advances + 1,
            strain=rate.strain,
            strain_rate=max(rate.strain - state.strain, 0) / dt,
            misfit=misfit,
            accumulated_error=state.accumulated_error + dt * (misfit + state.misfit) / 2,
            time_error=max(state.time_error, trial.error),
        )


def _first_state(p: Problem, start: Reference) -> State:
    tau = p.options.smoothing_time
    tau = smoothing.smoothing_time(p.sde, start, p.t_end, p.tolerance) if tau is None else tau
    blur = smoothing.blur(p.sde, start, tau)
    weak = p.options.form == "weak" or (
        p.options.form == "auto" and not _score_serves(p, start.blurred(blur))
    )
    few = Ensemble.draw(start.blurred(blur).to(p.group.device), 1024, p.seed, False, p.group)
    x, weight = few.pilot(few.x, few.weight[:, None])
    survey = first_survey(x, weight[:, 0], p.sde.drift(x, 0.0), p.t_end)
    return State(tau, blur, weak, survey, p.t_end, mark=(0.0, float(survey.extent.max())))


def _score_serves(p: Problem, reference: Reference) -> bool:
    """Whether samples stand for the start's score. They miss narrow bumps, and edges that stay sharp."""
    on_edge = (p.samples or budget.sample_count(p, True, False)) * reference.std / reference.width
    sharp = (
        bool(not p.sde.diffusion.vanishes and (on_edge < _FEWEST_ON_EDGE).any())
        and p.options.smoothing_time != 0
    )
    return len(reference.anchors) == 1 and not sharp


def _even_end(t: float, dt: float, goal: float) -> float:
    """Return where a step of about dt ends. The last few share what is left, so that none is a sliver."""
    pieces = math.ceil((goal - t) / dt - 0.1)
    return goal if pieces <= 1 else t + ((goal - t) / pieces if pieces <= 4 else dt)


def _next_on_grid(t: float, dt: float, t_end: float) -> float:
    goal = (math.floor(t / dt + 0.1) + 1) * dt
    return t_end if goal > t_end - dt / 10 else goal
