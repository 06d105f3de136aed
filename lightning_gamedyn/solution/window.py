"""The natural-gradient steps that carry a smooth base over a window of time.

A density rests on the map's derivatives. So they are in the strong form in any dimension, and have more
features and samples than a whole fit can afford.
"""

from dataclasses import replace
from typing import NamedTuple

from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.errors import SolverError
from lightning_gamedyn.flow import BaseDistribution, MapPath
from lightning_gamedyn.group import Group
from lightning_gamedyn.solver.control import AdaptiveSteps
from lightning_gamedyn.solver.network.ansatz import NetworkAnsatz
from lightning_gamedyn.solver.options import SolverOptions
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.restart import Restarts
from lightning_gamedyn.solver.ridge.ansatz import RidgeAnsatz
from lightning_gamedyn.solver.solver import Solver
from lightning_gamedyn.solver.state import State

_OBLIQUE, _ALL_OBLIQUE = 50, 200  # features for each dimension, and in all
_SAMPLES_AN_OBLIQUE, _NETWORK_SAMPLES = 80, 4096
# The tolerance is a share of the fit's. A looser solve, or more damping, leaves out a network's finer modes.
_LINEAR_TOLERANCE, _MOST_ITERATIONS = 0.1, 150
_FEWEST_STEPS = 4  # as in a whole fit
_SPARE_SEGMENTS, _STEPS_A_SEGMENT = 4, 8  # A window that needs more than these has a score that has blown up.


class Window(NamedTuple):
    begin: float
    end: float
    segments: float  # that the fit took for it


class _FineRidges(RidgeAnsatz):
    # The base's score has ripples that soon fade. Narrow features would chase them, and wide ones need less
    # damping.
    finest, strong_damping = 0.25, 1e-7

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._usual = min(_OBLIQUE * problem.sde.dim, _ALL_OBLIQUE)
        self.oblique = round(self._usual * min(problem.effort, 2))

    def sample_count(self, state: State) -> float:
        return _SAMPLES_AN_OBLIQUE * self._usual


class _FineNetwork(NetworkAnsatz):
    damping = 1e-7

    def sample_count(self, state: State) -> float:
        return _NETWORK_SAMPLES


def carried(problem: DensityProblem, base: BaseDistribution, window: Window) -> MapPath | None:
    """Return a map with the fitted one's field, over the window, or None if it breaks down."""
    (begin, end, segments), fitted, network = window, problem.path, problem.path.network
    most = segments + max(_SPARE_SEGMENTS, segments / 2)
    solves = {"linear_tolerance": _LINEAR_TOLERANCE * problem.tolerance, "max_iterations": _MOST_ITERATIONS}
    method = getattr(fitted.chain[-1].segment, "method", "euler")
    options = SolverOptions(form="strong", ode_method=method, **solves)  # type: ignore[arg-type]
    alone = Group(device=fitted.device)
    posed = Problem(
        problem.sde, end, problem.tolerance, None, problem.seed, None, None, network, options, alone
    )
    ansatz = _FineNetwork(posed, network) if network else _FineRidges(posed)
    restarts = Restarts(posed, base.to("cpu"), ansatz)
    state = replace(restarts.first_state(), t=begin, dt=(end - begin) / _FEWEST_STEPS)
    solver = Solver(posed, restarts, AdaptiveSteps(posed), state)
    while solver.state.t < end:
        if len(solver.state.chain) > most or solver.state.advances > _STEPS_A_SEGMENT * most:
            return None
        try:
            solver.step()
        except SolverError:
            return None
    return MapPath(base, state.tau, state.blur, solver.state.chain, network)
