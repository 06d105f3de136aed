"""The SDE baseline's step: 0.001 wherever that serves, and otherwise one that follows the game's own pace."""

import math

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE

DEFAULT_STEP = 1e-3

# Step times rate, of which Euler's relative error is about a quarter: the most that is accepted, what is
# aimed for, and the level below which the default step is a waste.
_COARSE, _FINE, _WASTEFUL = 0.1, 0.005, 1e-4
# Steps to the horizon: the fewest for which the default is kept, the usual number, and many.
_FEW_STEPS, _USUAL_STEPS, _MANY_STEPS = 100, 1000, 20_000
_SEASON_SHARE = 0.05
_REVIEW_EVERY = 128
_MOST_SHRINKS = 60


def scout_count(dim: int) -> int:
    """Return how many paths to judge by. Each costs the eigenvalues of a Jacobian."""
    return max(4, min(64, 2**15 // dim**2))


def is_reviewed(step: int) -> bool:
    """Whether the step is chosen anew now. That happens more often early on, as the paths leave the start."""
    return step % _REVIEW_EVERY == 0 or step in (4, 16, 64)


def choose_step(sde: SDE, x: Tensor, t: float, horizon: float | None, current: float | None) -> float:
    """Return the step for paths that are at ``(n, dim)`` points, and have been taking ``current``."""
    x = x[x.isfinite().all(1)]
    if len(x) == 0:
        return current or DEFAULT_STEP
    h = _step_for(_rate(sde, x, t, horizon), horizon)
    varies = not sde.drift.autonomous
    for _ in range(_MOST_SHRINKS):
        untried = current is None or h > current
        if not (untried and _overshoots(sde, x, t, h, horizon)) and not (varies and _skips(sde, x, t, h)):
            break
        h = _rounded(h / 2)
    # Time must go on, even at a singularity.
    return max(h, 1e-12 * t)


def _step_for(rate: float, horizon: float | None) -> float:
    if horizon is None:
        if rate == 0:
            return DEFAULT_STEP
        return DEFAULT_STEP if _WASTEFUL <= DEFAULT_STEP * rate <= _COARSE else _rounded(4 * _FINE / rate)
    too_long = DEFAULT_STEP * rate > _COARSE or horizon < _FEW_STEPS * DEFAULT_STEP
    too_short = DEFAULT_STEP * rate < _WASTEFUL and horizon > _MANY_STEPS * DEFAULT_STEP
    if not too_long and not too_short:
        return DEFAULT_STEP
    scale = 1 / rate if rate else math.inf
    affordable = max(_FINE * scale, horizon / _MANY_STEPS)
    return _rounded(min(_COARSE * scale, affordable, horizon / _USUAL_STEPS))


def _rounded(h: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten, so that rounding errors do not set ranks apart."""
    mantissa, exponent = f"{max(h, 1e-300):.3e}".split("e")
    return float(f"{max(m for m in (1, 2, 5) if m <= float(mantissa))}e{exponent}")


def _rate(sde: SDE, x: Tensor, t: float, horizon: float | None) -> float:
    """Return the pace, in units of 1/time, that the step has to resolve."""
    between_walls = (
        (math.pi**2 / 2 * (sde.diffusion.sigma / (sde.domain.upper - sde.domain.lower)) ** 2).max().item()
    )
    jacobians = sde.drift.jacobian(x, t)
    jacobians = jacobians[jacobians.isfinite().flatten(1).all(1)]
    if len(jacobians) == 0:
        return between_walls
    eigenvalues = torch.linalg.eigvals(jacobians)
    size = eigenvalues.abs()
    # Euler's error in a mode grows by h|λ|²/2 for as long as the mode lasts, which for a rotation is long.
    longest = torch.full_like(size, 10.0) if horizon is None else size * horizon
    lifetime = (size / eigenvalues.real.abs()).nan_to_num(1.0).minimum(longest)
    rates = (size * (2 * lifetime - 1).clamp(min=1)).amax(1).sort().values
    # The typical path should be accurate and nearly all should be stable. The rest may be escaping.
    typical, high = rates[len(rates) // 2].item(), rates[int(0.95 * (len(rates) - 1))].item()
    return max(typical, high / 5, between_walls)


def _overshoots(sde: SDE, x: Tensor, t: float, h: float, horizon: float | None) -> bool:
    """Whether a few steps lead to where the game is far quicker, as from the flat top of a hill."""
    ahead = 4 * h
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype, device="cpu")
    trial = x + ahead * sde.drift(x, t) + math.sqrt(ahead) * sde.diffusion.sigma * noise
    trial = trial[trial.isfinite().all(1)].clamp(sde.domain.lower, sde.domain.upper)
    return len(trial) > 0 and h * _rate(sde, trial, t + ahead, horizon) > 4 * _COARSE


def _skips(sde: SDE, x: Tensor, t: float, h: float) -> bool:
    """Whether one step sees much of what many do of the drift's change in time, and so skips seasons."""
    # Uneven multiples, which no period divides.
    times = [t + (k + part) * h for k in (0, 7.39, 17.7, 31.4, 54.6) for part in (0, 0.618)]
    drifts = torch.stack([sde.drift(x, time) for time in times]).nan_to_num(0.0, 0.0, 0.0)
    in_a_step = (drifts[1::2] - drifts[::2]).abs().amax((0, 1))
    in_many = (drifts.amax(0) - drifts.amin(0)).amax(0)
    return bool((in_a_step > _SEASON_SHARE * in_many + 1e-9 * drifts.abs().amax((0, 1))).any())
