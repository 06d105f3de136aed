"""The times at which a law is tested for rest. They follow from the game, so a resumed fit has the same."""

import math
from collections.abc import Iterator

import torch

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.simulate.step_size import DEFAULT_STEP, choose_step, pilot_count
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE
from lightning_gamedyn.stationary.criterion import Criterion, Outcome

_USUAL = 0.5  # for a game whose pace suits the simulator's default step
_STEPS = 50  # of Euler's in any other game, which is about the time that its quickest mode takes

_PATHS = 10_000
_STEPS_A_SOLVER_STEP = 30  # of about the same cost


def first_horizon(sde: SDE, initial: Initial) -> float:
    """Return a power of 2 that suits the game's pace at the start."""
    x = initial.draw(pilot_count(sde.dim), sde.domain, torch.Generator().manual_seed(0))
    h = choose_step(sde, x, 0.0, None, None, "euler")
    # A drift may have no slope and yet be quick. This is when it has outrun the start's width and the noise.
    speed = sde.drift(x, 0.0).abs().mean(0)
    times = x.std(0) / speed + (sde.diffusion.spread(x, 0.0, 1.0) / speed) ** 2
    outrun = max(float(times.nan_to_num(math.inf).min()), _USUAL)
    return _USUAL if h == DEFAULT_STEP else 2.0 ** round(math.log2(min(_STEPS * h, outrun)))


def horizons(first: float, factors: tuple[float, ...] = (1.0, 1.5)) -> Iterator[float]:
    """Yield rising times without end: for a ``first`` of 2, they are 2, 3, 4, 6, 8 and so on."""
    while True:
        yield from (first * factor for factor in factors)
        first *= 2


def simulated_rest(sde: SDE, initial: Initial, seed: int) -> tuple[float, Outcome]:
    """Judge the SDE's own paths, with no map at all. Return the last horizon, and the outcome there."""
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
