"""The length of the simulator's step, judged from a few pilot paths.

Euler's is 0.001 wherever that serves, and otherwise follows the game's own pace. Heun's is up to 30 times
as long, for about the same bias.
"""

import math
from itertools import islice

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE, finite_rows, ordered
from lightning_gamedyn.simulate.driver import Driver, step
from lightning_gamedyn.simulate.noise import Stream, generator_for
from lightning_gamedyn.simulate.schemes import SchemeName, euler

DEFAULT_STEP = 1e-3

# Step times rate, of which Euler's relative error is about a quarter: the most that is accepted, what is
# aimed for, and the level below which the default step is a waste.
_COARSE, _FINE, _WASTEFUL = 0.1, 0.005, 1e-4
# Steps to the horizon: the fewest for which the default is kept, the usual number, and many.
_FEW_STEPS, _USUAL_STEPS, _MANY_STEPS = 100, 1000, 20_000
# Heun's step times rate, whose square over 6 is the relative error; and six times the phase that a rotation
# may lose over the whole horizon.
_HEUN_COARSE, _HEUN_PHASE = 0.15, 0.03
# At a wall the scheme is exact for a constant drift, and otherwise of order 1 in the step times the rate.
_HEUN_AT_WALLS = 0.04
_HEUN_NOISE = 0.04  # times the rate at which shocks change σ, in which it can be of order 1 too
# Heun's step in Euler steps. Kinks, changes in time and in the noise hide from the Jacobian.
_SMOOTH_FACTOR, _VARYING_FACTOR, _ROUGH_FACTOR = 30, 10, 3
_KINK_SHARE = 0.05  # of a step's move. A smooth drift leaves under 0.01 unexplained.
_SEASON_SHARE = 0.05  # of the drift's change in time, which one step may see
_NUDGE = 1e-6  # the root of a time, for a finite difference
_MOST_SHRINKS = 60  # a jump in time is skipped by any step


def pilot_count(dim: int) -> int:
    """Return how many paths to judge by. Each costs the eigenvalues of a Jacobian."""
    return max(4, min(64, 2**15 // dim**2))


def choose_step(
    sde: SDE, x: Tensor, t: float, horizon: float | None, current: float | None, scheme: SchemeName
) -> float:
    """Return the step for paths that are at ``(n, dim)`` points, and have been taking ``current``."""
    x = finite_rows(x)
    if len(x) == 0:
        return current or DEFAULT_STEP
    rates = sde.drift.rates(x, t)
    h = _step_for(_pace(sde, x, t, rates, horizon), horizon)
    for _ in range(_MOST_SHRINKS):
        too_far = (current is None or h > current) and _overshoots(sde, x, t, h, horizon)
        if not too_far and not _skips(sde, x, t, h):
            break
        h = _rounded(h / 2)
    # Time must go on, even at a singularity.
    h = max(h, 1e-12 * t)
    return h if scheme == "euler" or len(rates) == 0 else _heun_step(sde, x, t, rates, h, horizon or 1.0)


def _step_for(rate: float, horizon: float | None) -> float:
    if horizon is None:
        serves = rate == 0 or _WASTEFUL <= DEFAULT_STEP * rate <= _COARSE
        return DEFAULT_STEP if serves else _rounded(4 * _FINE / rate)
    too_long = DEFAULT_STEP * rate > _COARSE or horizon < _FEW_STEPS * DEFAULT_STEP
    too_short = DEFAULT_STEP * rate < _WASTEFUL and horizon > _MANY_STEPS * DEFAULT_STEP
    if not too_long and not too_short:
        return DEFAULT_STEP
    scale = 1 / rate if rate else math.inf
    affordable = max(_FINE * scale, horizon / _MANY_STEPS)
    return _rounded(min(_COARSE * scale, affordable, horizon / _USUAL_STEPS))


def _heun_step(sde: SDE, x: Tensor, t: float, rates: Tensor, of_euler: float, horizon: float) -> float:
    limits = (_HEUN_COARSE / rates.abs()).minimum((_HEUN_PHASE / (rates.imag.abs() ** 3 * horizon)).sqrt())
    h = min(float(limits.amin(1).quantile(0.1, interpolation="lower")), _SMOOTH_FACTOR * of_euler)
    rough = _ROUGH_FACTOR * of_euler
    if sde.domain.walled:
        pace = max(float(rates.abs().amax(1).quantile(0.9)), between_walls(sde, x, t), 1e-300)
        h = min(h, max(_HEUN_AT_WALLS / pace, rough))
    if not (sde.autonomous and sde.diffusion.is_constant):
        h = min(h, _VARYING_FACTOR * of_euler, _HEUN_NOISE / max(noise_rate(sde, x, t), 1e-300))
    if h > rough and (_skips(sde, x, t, h) or _kinked(sde, x, t, h)):
        h = rough
    return max(of_euler, to_figures(h, 2))


def to_figures(estimate: float, count: int) -> float:
    """Keep some leading figures. The later ones differ with the number of ranks, and would set fits apart."""
    return float(f"{estimate:.{count - 1}e}")


def _rounded(h: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten, so that rounding errors do not set ranks apart."""
    mantissa, exponent = f"{max(h, 1e-300):.3e}".split("e")
    return float(f"{max(m for m in (1, 2, 5) if m <= float(mantissa))}e{exponent}")


def _pace(sde: SDE, x: Tensor, t: float, rates: Tensor, horizon: float | None) -> float:
    """Return the rate, in units of 1/time, that Euler's step has to resolve."""
    of_noise = max(between_walls(sde, x, t), noise_rate(sde, x, t))
    if len(rates) == 0:
        return of_noise
    size = rates.abs()
    # Euler's error in a mode grows by h|λ|²/2 for as long as the mode lasts, which for a rotation is long.
    longest = torch.full_like(size, 10.0) if horizon is None else size * horizon
    lifetime = (size / rates.real.abs()).nan_to_num(1.0).minimum(longest)
    paces = (size * (2 * lifetime - 1).clamp(min=1)).amax(1).sort().values
    # The typical path should be accurate and nearly all should be stable. The rest may be escaping.
    typical, high = paces[len(paces) // 2].item(), paces[int(0.95 * (len(paces) - 1))].item()
    return max(typical, high / 5, of_noise)


def noise_rate(sde: SDE, x: Tensor, t: float) -> float:
    """Return the rate at which a typical path's shocks change its σ: s² for ``σ = s x``."""
    if not sde.diffusion.read:
        return 0.0
    normal = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0)).to(x.device)
    near = sde.domain.clamp(x + sde.diffusion.increment(x, t, _NUDGE**2, normal.sign()))
    now, later = sde.diffusion.strength(x, t), sde.diffusion.strength(near, t)
    return float(ordered(((later / now - 1) / _NUDGE).square().nan_to_num(0, 0, 0).T)[:, len(x) // 2].max())


def between_walls(sde: SDE, x: Tensor, t: float) -> float:
    """Return the rate at which the noise alone evens out the law between two walls."""
    width = sde.domain.widths.to(x.device)
    return (math.pi**2 / 2 * (sde.diffusion.spread(x, t, 1) / width) ** 2).max().item()


def _overshoots(sde: SDE, x: Tensor, t: float, h: float, horizon: float | None) -> bool:
    """Whether a few steps lead to where the game is far quicker, as from the flat top of a hill."""
    trial = finite_rows(step(sde, x, t, 4 * h, torch.Generator(x.device).manual_seed(0), "euler"))
    then = t + 4 * h
    return len(trial) > 0 and h * _pace(sde, trial, then, sde.drift.rates(trial, then), horizon) > 4 * _COARSE


def _kinked(sde: SDE, x: Tensor, t: float, h: float) -> bool:
    """Whether, in the next steps, the drift changes by more than its Jacobian explains."""
    driver = Driver(sde, lambda sde, state: h, Stream(generator_for(0, device=x.device)), euler)
    trail = islice(driver.states(driver.start(x, t)), max(2, len(x) // 4))
    points = torch.stack([x, *(state.x for state in trail)])
    points = points[:, points.isfinite().all(2).all(0)]
    if points.shape[1] == 0:
        return True
    drifts = sde.drift(points.flatten(0, 1), t).view(points.shape)
    slopes, moves = sde.drift.jacobian(points.flatten(0, 1), t).view(*points.shape, -1), points.diff(dim=0)
    unexplained = drifts.diff(dim=0) - ((slopes[1:] + slopes[:-1]) / 2 @ moves[..., None])[..., 0]
    # Many paths must show it, since one that is running off outgrows any step.
    rough = h * unexplained.norm(dim=0) > _KINK_SHARE * moves.norm(dim=0) + 1e-12 * points.abs().amax(0)
    return bool(rough.any(1).double().mean() > 0.2)


def _skips(sde: SDE, x: Tensor, t: float, h: float) -> bool:
    """Whether one step sees much of what many do of the equation's change in time, and so skips seasons."""
    if sde.autonomous:
        return False
    # Uneven multiples, which no period divides.
    times = [t + (k + part) * h for k in (0, 7.39, 17.7, 31.4, 54.6) for part in (0, 0.618)]
    values = torch.stack([sde.coefficients(x, s).mT for s in times]).nan_to_num(0.0, 0.0, 0.0)
    in_a_step = (values[1::2] - values[::2]).abs().amax((0, 3))
    in_many = (values.amax(0) - values.amin(0)).amax(2)
    return bool((in_a_step > _SEASON_SHARE * in_many + 1e-9 * values.abs().amax((0, 3))).any())
