"""The main loop: θ += Δt·Ĝ†b on the last segment of the chain, and a new segment when that one is full."""

from contextlib import suppress
from dataclasses import replace

import torch

from lightning_gamedyn.flow import BaseDistribution
from lightning_gamedyn.flow.rounded import without_tf32
from lightning_gamedyn.solver.control import AdaptiveSteps, FixedSteps, Step, StepControl
from lightning_gamedyn.solver.network.ansatz import NetworkAnsatz
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.restart import Restarts
from lightning_gamedyn.solver.ridge.ansatz import RidgeAnsatz
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.termination import Monitor, Stall


class Solver:
    def __init__(self, problem: Problem, restarts: Restarts, control: StepControl, state: State) -> None:
        self.problem, self.restarts, self.control, self.state = problem, restarts, control, state
        self._ahead: State | None = None

    @classmethod
    def of(cls, problem: Problem, start: BaseDistribution, state: State | None = None) -> "Solver":
        """Choose the parts that the problem asks for, and begin at t = 0 or at a stored state."""
        ansatz = NetworkAnsatz(problem, problem.network) if problem.network else RidgeAnsatz(problem)
        control = FixedSteps(problem) if problem.dt else AdaptiveSteps(problem)
        restarts = Restarts(problem, start, ansatz)
        return cls(problem, restarts, control, state or restarts.first_state())

    @torch.no_grad()
    def look_ahead(self) -> State:
        """Begin the segment that the next step needs, and return that state. A failure waits for the step."""
        with suppress(Stall), without_tf32():
            self._ahead = self.restarts.restart(self.state)
        return self._ahead or self.state

    @torch.no_grad()
    @without_tf32()
    def step(self) -> dict[str, float]:
        """Take one training step, in as many parts as it needs, and return its figures."""
        state, rejected = self._ahead or self.state, 0
        self._ahead = None
        monitor = Monitor(self.problem, self.state)
        try:
            while True:
                if state.needs_segment:
                    state = self.restarts.restart(state)  # T ← T_θ ∘ T, and θ ← 0
                projection = self.restarts.projection(state)  # (t, θ) ↦ Ĝ†b
                state, step, tries = self.control.step(projection, state, self.state.t)  # θ += Δt·Ĝ†b
                state = _advanced(state, step)  # δ = E|f − ∂θT θ′|²
                state = replace(state, needs_segment=self.restarts.is_due(state, step.rate))
                state, rejected = monitor.checked(state), rejected + tries
                if self.control.is_done(self.state.t, state.t, monitor.in_doubt(state)):
                    break
        except Stall as stall:
            raise monitor.explained(stall) from None
        dt, self.state = state.t - self.state.t, state
        return {
            "solver/dt": dt,
            "solver/cg_iterations": step.rate.solve.iterations,
            "solver/cg_residual": step.rate.linear_residual(),
            "solver/projection_error": state.residual,
            "solver/accumulated_error": state.accumulated_error,
            "solver/segments": len(state.chain),
            "solver/rejected_steps": rejected,
        }


def _advanced(state: State, step: Step) -> State:
    dt, rate, residual = step.end - state.t, step.rate, step.residual
    return replace(
        state,
        t=step.end,
        chain=(*state.chain[:-1], state.chain[-1].extended(step.end, step.theta, step.slopes)),
        rate=rate.value,
        advances=state.advances + 1,
        deformation=rate.side.deformation,
        deformation_rate=max(rate.side.deformation - state.deformation, 0) / dt,
        residual=residual,
        accumulated_error=state.accumulated_error + dt * (residual + state.residual) / 2,
        time_error=max(state.time_error, step.error),
    )
