"""What a density loses by taking its population from the map, and not from itself."""

from dataclasses import replace
from itertools import pairwise

import torch
from torch.quasirandom import SobolEngine

from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.density.time_grid import moment_distance, time_grid
from lightning_gamedyn.dynamics.drift import play_of
from lightning_gamedyn.simulate.schemes import Noise, step

_WORK = 2**26  # steps of one strategy on one path: a few seconds
_FEWEST_PAIRS, _MOST_PAIRS, _PILOTS = 2**11, 2**15, 512
_STEP_SHARE = 0.1  # of the tolerance. The particles' own step error would be taken for the map's.


def course_error(problem: DensityProblem) -> float:
    """Return the total variation between paths that face the map's law, and the same paths facing each other.

    The particles' own sampling error is counted in. Opposite noises for each two keep that small.
    """
    following, start, generator = problem.sde, problem.start, problem.generator()
    interacting = replace(following, drift=play_of(following.drift.game))
    cube = SobolEngine(start.columns, scramble=True, seed=problem.seed).draw(_MOST_PAIRS, dtype=torch.float64)
    cube, goal = cube + 2.0**-31, _STEP_SHARE * problem.tolerance
    grids = [
        time_grid(sde, start.sample(cube[:_PILOTS]), problem.t, goal, generator)
        for sde in (following, interacting)
    ]
    times = max(grids, key=len)
    pairs = min(
        max(2 ** (_WORK // (2 * len(times) * following.dim)).bit_length() // 2, _FEWEST_PAIRS), _MOST_PAIRS
    )
    x = y = start.sample(torch.cat([cube[:pairs], 1 - cube[:pairs]])).T.contiguous().T
    for a, b in pairwise(times):
        normal, at_walls = Noise.draw(following, x[:pairs], generator)
        noise = Noise(torch.cat([normal, -normal]), None if at_walls is None else at_walls.repeat(2, 1))
        x, y = step(following, x, a, b - a, noise), step(interacting, y, a, b - a, noise)
    return min(moment_distance(x, y), 1.0)
