"""Steps that are as long as the drift's change along a few paths allows. Unlike a Jacobian, that sees kinks.

Heun's error in a mode's variance is about z²/4, for z the step times the mode's rate.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE, Bulk, finite_rows, median
from lightning_gamedyn.simulate.driver import Driver, step
from lightning_gamedyn.simulate.noise import PathState, Stream
from lightning_gamedyn.simulate.step_size import between_walls, noise_rate

# Total variation is half the mean of |error in log ρ|, and for a normal error that is this share of its rms.
TV_PER_RMS = 1 / math.sqrt(2 * math.pi)
PILOT_PATHS = 512
_TV_PER_Z2 = TV_PER_RMS / 4 / math.sqrt(2)
_FADING, _MOST_Z = 3.0, 0.5  # z grows by its last value every so many relaxation times, up to a stable one
_FEWEST_STEPS, _FEWEST_TIMED_STEPS, _MOST_STEPS = 8, 100, 50_000  # a pulse in t can hide between steps
_ENDLESS_Z = 0.15  # with no last time to aim at. It keeps a variance right to under 1%.
_OF_TIME = 1 / 16  # of the time passed, where the game itself sets no pace
_REVIEW_EVERY, _MOST_SHRINKS = 32, 60


def time_grid(sde: SDE, x: Tensor, t: float, goal: float, generator: torch.Generator) -> list[float]:
    """Return times from 0 to t. Errors fade, so the last steps are the short ones, and err by ``goal``."""
    x, times, last_z = x[:PILOT_PATHS], [0.0], math.sqrt(goal / _TV_PER_Z2)
    shortest, longest = t / _MOST_STEPS, t / (_FEWEST_STEPS if sde.autonomous else _FEWEST_TIMED_STEPS)
    h, drift = longest, sde.drift(x, 0.0)
    while (now := times[-1]) < t:
        h = (t - now) / math.ceil((t - now) / min(max(h, shortest), longest))
        y = step(sde, x, now, h, generator)
        kept = y.isfinite().all(1)
        y = torch.where(kept[:, None], y, x)
        after = sde.drift(y, now + h)
        z = float(_step_times_rates(h * (after - drift), x, y).norm(4))
        z = z if z < 10 and kept.double().mean() > 0.9 else 10.0
        allowed = min(last_z * (1 + z / h * (t - now - h) / _FADING), max(_MOST_Z, last_z))
        if z <= 1.3 * allowed or h <= shortest:
            # A path that ran off, or that a long step threw out, must not set the steps of the rest.
            distance = Bulk.of(y).distance(y)
            rows = torch.where(distance > 1, distance.argmin(), torch.arange(len(y), device=y.device))
            x, drift = y[rows], after[rows]
            times.append(t if now + 1.5 * h > t else now + h)
        h *= min(max(allowed / max(z, 1e-9), 0.2), 1.5)
    return times


def _longest_step(generator: torch.Generator, sde: SDE, state: PathState) -> float:
    """The control for paths that have no last time."""
    if state.steps % _REVIEW_EVERY:
        return state.h
    x, t = finite_rows(state.x[:PILOT_PATHS]), state.t
    h = min(2 * state.h or math.inf, _OF_TIME * t)
    if len(x) == 0:
        return h
    h /= max(1, h * max(between_walls(sde, x, t), noise_rate(sde, x, t)) / _ENDLESS_Z)
    drift = sde.drift(x, t)
    for _ in range(_MOST_SHRINKS):
        y = step(sde, x, t, h, generator, "euler")
        bend = (h * (sde.drift(y, t) - drift)).nan_to_num(1e100, 1e100, 1e100)
        if (z := float(_step_times_rates(bend, x, y).max())) <= _ENDLESS_Z:
            break
        h *= max(0.9 * _ENDLESS_Z / z, 0.25)
    return h


def endless(sde: SDE, seed: int, device: torch.device) -> Driver:
    """Return a driver for paths that run ahead of a fit, on steps that keep their law right to about 1%."""
    generator = torch.Generator(device).manual_seed(seed)
    return Driver(sde, partial(_longest_step, generator), Stream(generator))


def _step_times_rates(bend: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Return each strategy's z, from h times the drift's change in a step of some paths from x to y."""
    # A strategy with no noise may stand nearly still, and its spread is then the yardstick.
    least = 0.02 * _size(y - median(y.nan_to_num(0))) + 1e-12 * _size(y) + 1e-300
    return _size(bend) / _size(y - x).maximum(least)


def _size(v: Tensor) -> Tensor:
    """Return each column's root mean square. The largest 2% are capped, for they may be escaping."""
    v = v.nan_to_num(0, 0, 0).abs()
    return v.minimum(v.quantile(0.98, dim=0, interpolation="lower")).square().mean(0).sqrt()


def halved(times: Sequence[float]) -> list[float]:
    return [times[0], *(s for a, b in pairwise(times) for s in ((a + b) / 2, b))]
