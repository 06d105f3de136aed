"""Step control: how long a step is, which rule takes it, and whether it stands."""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_gamedyn.simulate.step_size import to_figures
from lightning_gamedyn.solver import integrators
from lightning_gamedyn.solver.ensemble import derived_seed
from lightning_gamedyn.solver.integrators import RK4_STABILITY, Modes, Move, chebyshev
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.projection import Projection, Rate
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.termination import Breakdown, Stall

# The error allowed in a step, in tolerances, and the most by which that is divided where errors do not fade.
# The stiff rule gets more, since it estimates the error of its first-order part and is itself of order 2.
_PLAIN_ERROR, _STIFF_ERROR = (0.25, 6.0), (1.0, 15.0)
# A segment folds at a deformation of 1. Steps aim lower than they must, so that few are rejected.
_AIMED_DEFORMATION, _MOST_DEFORMATION = 0.55, 0.7
# The usual controller (Hairer, Nørsett and Wanner, Solving ODEs I, II.4). Bolder values waste rejected steps.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 4.0
# No error estimate sees a pulse that falls between its stages, so a game that reads t gets more steps.
_FEWEST_STEPS, _FEWEST_TIMED_STEPS = 4, 40
# The noise's modes are held to this share of the step's or the drift's rate, where they are in the way.
_SLOWED = 0.25
# In a stiff step they still relax this many times over. Fewer would delay the passage between two wells.
_RELAXATIONS = 40.0
_UNSTABLE = 3.0  # an error this many times what is allowed suggests instability, and not just a long step
_REVIEW_EVERY = 16  # steps. A measurement of the decay rate costs about as much as one.
_MOST_REJECTIONS = 40  # by then a step that keeps breaking down is below the rounding of t


class Step(NamedTuple):
    end: float
    theta: Tensor
    slopes: Tensor
    rate: Rate  # at the end
    residual: float  # of the projection there
    error: float  # in spreads
    excess: float  # the error over what is allowed
    stiff: bool

    @property
    def factor(self) -> float:
        """The factor on the step's length that would just meet the tolerance."""
        return min(_SAFETY * max(self.excess, 1e-10) ** (-1 / (2 if self.stiff else 4)), _MOST_FACTOR)


class StepControl:
    """Tries steps until one stands. A subclass gives the rules for their lengths."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def step(self, projection: Projection, state: State, began: float) -> tuple[State, Step, int]:
        """Return the state with what the tries have shown, the step from it, and the number rejected."""
        goal = min(self.goal(began), state.tau if state.t < state.tau else math.inf)
        dt, breakdown = self.first_length(state), None
        # The decay rate costs several solves. It is measured after a failure, or near the limit of stability.
        suspect, measured = len(state.chain[-1].times) == 1 and state.radius * dt > RK4_STABILITY / 2, False
        # Steps can also settle on that limit and never fail, so a fit with far to go looks now and then,
        # unless the deformation is what keeps them short.
        far = self.problem.t_end - state.t > 2 * _REVIEW_EVERY * dt and not self.problem.dt
        far = far and dt > state.dt / 2
        review = state.advances % _REVIEW_EVERY == _REVIEW_EVERY - 1
        suspect = suspect or (far and review and not state.radius)
        for rejected in range(_MOST_REJECTIONS):
            try:
                if suspect and not measured:
                    measured, seed = True, derived_seed(self.problem.seed, state.advances, 2)
                    radius = projection.decay_rate(state.t, state.chain[-1].last, seed, _SLOWED / dt)
                    radius = to_figures(radius, 3) if radius * dt > RK4_STABILITY / 2 else 0.0
                    state = replace(state, radius=radius)
                end = _even_end(state.t, to_figures(self.stable_length(state, dt), 3), goal)
                if end <= state.t:
                    break
                dt = end - state.t
                modes = projection.modes if rejected else projection.modes_for(state, dt)
                step = self._attempt(projection, state, end, modes)
            except Breakdown as error:
                breakdown, dt, suspect = error, dt / 4, True
                if not self.problem.options.new_segments:
                    break
                continue
            state = replace(state, stiff_dt=dt * step.factor) if step.stiff else state
            whole = step.rate.side.deformation <= _MOST_DEFORMATION or not self.problem.options.new_segments
            if whole and self.is_accurate(step, measured):
                return _with_next_length(state, step, goal), step, rejected
            dt *= self.retry_factor(state, step, measured)
            suspect = suspect or (step.excess > _UNSTABLE and whole) or (step.excess > 1 and rejected > 0)
        raise Stall(state) from breakdown

    def goal(self, began: float) -> float:
        """Return the latest end of a training step that began at that time."""
        return self.problem.t_end

    def is_done(self, began: float, t: float, in_doubt: bool) -> bool:
        """Whether that training step ends at t."""
        return t >= self.goal(began)

    def first_length(self, state: State) -> float:
        raise NotImplementedError

    def stable_length(self, state: State, dt: float) -> float:
        return dt

    def is_accurate(self, step: Step, measured: bool) -> bool:
        return step.excess <= 1

    def retry_factor(self, state: State, step: Step, measured: bool) -> float:
        added = max(step.rate.side.deformation - state.deformation, 1e-9)
        return max(_LEAST_FACTOR, min(_SAFETY, (_AIMED_DEFORMATION - state.deformation) / added))

    def _time_to(self, deformation: float, state: State) -> float:
        rate = state.deformation_rate * self.problem.options.new_segments
        return (deformation - state.deformation) / rate if rate else math.inf

    def _attempt(self, projection: Projection, state: State, end: float, modes: Modes | None) -> Step:
        dt = end - state.t
        stiff = state.radius * dt > RK4_STABILITY
        projection.guess = state.rate
        move = self._move(projection, state, dt, stiff, modes)
        rate = projection(end, move.theta, whole=True)
        error = rate.metric.rms(rate.metric.push(move.error(rate.value)) @ state.statistics.error_norm)
        error, residual = torch.stack([error, projection.residual(rate)]).tolist()
        if not math.isfinite(error):
            raise Breakdown
        usual, most_lasting = _STIFF_ERROR if stiff else _PLAIN_ERROR
        allowed = usual * self.problem.tolerance / min(max(projection.velocity.memory / 2, 1), most_lasting)
        slopes = torch.stack(move.slopes(rate.value))
        return Step(end, move.theta, slopes, rate, residual, error, error / allowed, stiff)

    def _move(self, project: Projection, state: State, dt: float, stiff: bool, modes: Modes | None) -> Move:
        def rate(t: float, theta: Tensor) -> Tensor:
            return project(t, theta).value

        t, theta = state.t, state.chain[-1].last
        # Noise relaxes a law faster, by the square of how much the segment has squeezed it.
        squeeze = 1 - min(state.deformation, _MOST_DEFORMATION)
        modes = modes and replace(modes, rates=modes.rates / squeeze**2)
        if self.problem.options.integrator == "euler":
            return integrators.euler(rate, t, theta, state.rate, dt)
        if stiff and modes:
            most = max(_SLOWED * state.radius, _RELAXATIONS / dt)
            first, radius = modes.slowed(state.rate, most), state.radius + most
            return chebyshev(lambda *at: modes.slowed(rate(*at), most), t, theta, first, dt, radius)
        if stiff:
            return chebyshev(rate, t, theta, state.rate, dt, state.radius)
        if modes:
            return integrators.exponential(rate, t, theta, state.rate, dt, modes)
        return integrators.runge_kutta(rate, t, theta, state.rate, dt)


class AdaptiveSteps(StepControl):
    """Each step is as long as its error, its stability and the segment's deformation allow."""

    def is_done(self, began: float, t: float, in_doubt: bool) -> bool:
        return t >= self.problem.t_end or not in_doubt

    def first_length(self, state: State) -> float:
        fewest = _FEWEST_STEPS if self.problem.sde.autonomous else _FEWEST_TIMED_STEPS
        return min(state.dt, self.problem.t_end / fewest, self._time_to(_AIMED_DEFORMATION, state))

    def stable_length(self, state: State, dt: float) -> float:
        if state.radius * dt <= RK4_STABILITY:
            return dt
        # Just past the limit, two plain steps cost less than a stiff one.
        plain, stiff = _SAFETY * RK4_STABILITY / state.radius, min(dt, state.stiff_dt)
        return stiff if stiff > 2 * plain else plain

    def retry_factor(self, state: State, step: Step, measured: bool) -> float:
        return max(_LEAST_FACTOR, min(step.factor, super().retry_factor(state, step, measured)))


class FixedSteps(StepControl):
    """A training step covers dt. It is taken in parts only where it would break the map."""

    def goal(self, began: float) -> float:
        dt, t_end = cast(float, self.problem.dt), self.problem.t_end
        goal = (math.floor(began / dt + 0.1) + 1) * dt
        return t_end if goal > t_end - dt / 10 else goal

    def first_length(self, state: State) -> float:
        return min(cast(float, self.problem.dt), self._time_to(_MOST_DEFORMATION, state))

    def is_accurate(self, step: Step, measured: bool) -> bool:
        # The step stands whatever its error, once it is known to be stable.
        return step.excess <= 1 or measured or self.problem.options.integrator == "euler"

    def retry_factor(self, state: State, step: Step, measured: bool) -> float:
        return super().retry_factor(state, step, measured) if measured or step.excess <= 1 else 1.0


def _with_next_length(state: State, step: Step, goal: float) -> State:
    dt = step.end - state.t
    # A step cut short by its goal, or by stability, says nothing against a longer one: try past the limit.
    cut = step.factor > 1 and (step.end == goal or (state.radius * dt > RK4_STABILITY / 2 and not step.stiff))
    longer = max(state.dt, RK4_STABILITY * dt) if cut else 0.0
    # The stiff rule's length creeps up, so that one bad try does not rule it out for good.
    return replace(state, dt=max(dt * step.factor, longer), stiff_dt=1.1 * state.stiff_dt)


def _even_end(t: float, dt: float, goal: float) -> float:
    """Return where a step of about dt ends. The last few share what is left, so that none is a sliver."""
    pieces = math.ceil((goal - t) / dt - 0.1)
    return goal if pieces <= 1 else t + ((goal - t) / pieces if pieces <= 4 else dt)
