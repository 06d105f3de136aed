"""What a density loses by taking its population from the map, and not from itself."""

from dataclasses import replace
from functools import partial

import torch

from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.density.two_sample import moment_distance
from lightning_gamedyn.dynamics import SDE, play_of
from lightning_gamedyn.flow import sobol_cube
from lightning_gamedyn.simulate import Driver, Noise, PathState, on_grid
from lightning_gamedyn.simulate.time_grid import PILOT_PATHS, time_grid

_WORK = 2**26  # steps of one strategy on one path: a few seconds
_FEWEST_PAIRS, _MOST_PAIRS = 2**11, 2**15
_STEP_SHARE = 0.1  # of the tolerance. The particles' own step error would be taken for the map's.


def mean_field_error(problem: DensityProblem) -> float:
    """Return the total variation between paths that face the map's law, and the same paths facing each other.

    The particles' own sampling error is counted in. Opposite noises for each two keep that small.
    """
    following, start, generator = problem.sde, problem.start, problem.generator()
    interacting = replace(following, drift=play_of(following.drift.game))
    cube = sobol_cube(_MOST_PAIRS, start.columns, problem.seed).to(problem.device)
    goal = _STEP_SHARE * problem.tolerance
    both, pilots = (following, interacting), start.sample(cube[:PILOT_PATHS])
    times = max((time_grid(sde, pilots, problem.t, goal, generator) for sde in both), key=len)
    affordable = 2 ** (_WORK // (2 * len(times) * following.dim)).bit_length() // 2
    pairs = min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS)
    x = start.sample(torch.cat([cube[:pairs], 1 - cube[:pairs]]))
    drivers = [Driver(sde, on_grid(times), partial(_opposite, problem.generator())) for sde in both]
    return min(moment_distance(*(driver.advance(driver.start(x)).x for driver in drivers)), 1.0)


def _opposite(generator: torch.Generator, sde: SDE, state: PathState) -> Noise:
    """Return noise whose shocks to the second half of the paths are minus those to the first."""
    normal, at_walls = Noise.draw(sde, state.x[: len(state.x) // 2], generator)
    return Noise(torch.cat([normal, -normal]), None if at_walls is None else at_walls.repeat(2, 1))
