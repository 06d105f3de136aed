"""When the SDE's own paths come to rest, with no map at all."""

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE
from lightning_gamedyn.stationary.criterion import Criterion, Outcome
from lightning_gamedyn.stationary.horizons import first_horizon, horizons

_PATHS = 10_000
_STEPS_A_SOLVER_STEP = 30  # of about the same cost


def simulated_rest(sde: SDE, initial: Initial, seed: int) -> tuple[float, Outcome]:
    """Return the time at which the paths were last judged, and the outcome there."""
    first, criterion = first_horizon(sde, initial), Criterion(sde, DEFAULT_TOLERANCE, seed)
    paths = Paths(sde, initial, _PATHS, seed=seed, scheme="heun", horizon=first)
    # With doubling alone, each test begins where the last one ended, and the paths need not start again.
    times = horizons(first, (1.0,))
    while True:
        t = paths.horizon = next(times)
        paths.at(t / 2)
        outcome = criterion.judge(paths.at, t, 2 * paths.state.steps / _STEPS_A_SOLVER_STEP)
        if outcome.status != "changing":
            return t, outcome
