"""Very many SDE paths, on steps that are as long as the density's accuracy allows.

Heun's error in a mode's variance is about z²/4, for z the step times the mode's rate. Errors fade, so the
steps before the end are the short ones. Pairs of paths, one on halved steps, then measure what is left.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from lightning_gamedyn.density.two_sample import TV_PER_RMS
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.escape import Bulk
from lightning_gamedyn.simulate.schemes import Noise, step

_PILOT_PATHS = 512
_TV_PER_Z2 = TV_PER_RMS / 4 / math.sqrt(2)
_FADING, _MOST_Z = 3.0, 0.5  # z grows by its last value every so many relaxation times, up to a stable one
_FEWEST_STEPS, _FEWEST_TIMED_STEPS, _MOST_STEPS = 8, 100, 50_000  # a pulse in t can hide between steps
_BATCH = 2**17  # entries, which stay in the cache
_MOST_CROSSED = 32  # strategies, up to which every covariance is compared


def time_grid(sde: SDE, x: Tensor, t: float, goal: float, generator: torch.Generator) -> list[float]:
    """Return times from 0 to t, on which the last steps err by about ``goal`` in total variation."""
    x, times, last_z = x[:_PILOT_PATHS], [0.0], math.sqrt(goal / _TV_PER_Z2)
    shortest, longest = t / _MOST_STEPS, t / (_FEWEST_STEPS if sde.autonomous else _FEWEST_TIMED_STEPS)
    h, drift = longest, sde.drift(x, 0.0)
    while (now := times[-1]) < t:
        h = (t - now) / math.ceil((t - now) / min(max(h, shortest), longest))
        y = step(sde, x, now, h, generator)
        kept = y.isfinite().all(1)
        y = torch.where(kept[:, None], y, x)
        after = sde.drift(y, now + h)
        z = _step_times_rate(h * (after - drift), y - x, y) if kept.double().mean() > 0.9 else 10.0
        z = z if z < 10 else 10.0
        allowed = min(last_z * (1 + z / h * (t - now - h) / _FADING), max(_MOST_Z, last_z))
        if z <= 1.3 * allowed or h <= shortest:
            # A path that ran off, or that a long step threw out, must not set the steps of the rest.
            distance = Bulk.of(y).distance(y)
            rows = torch.where(distance > 1, distance.argmin(), torch.arange(len(y)))
            x, drift = y[rows], after[rows]
            times.append(t if now + 1.5 * h > t else now + h)
        h *= min(max(allowed / max(z, 1e-9), 0.2), 1.5)
    return times


def _step_times_rate(bend: Tensor, move: Tensor, x: Tensor) -> float:
    """Return the 4-norm of z over the strategies, from how the drift changed in one step of some paths."""

    def size(v: Tensor) -> Tensor:
        # The largest 2% are capped, for they may be escaping.
        v = v.nan_to_num(0, 0, 0).abs()
        return v.minimum(v.quantile(0.98, dim=0)).square().mean(0).sqrt()

    # A strategy with no noise may stand nearly still, and its spread is then the yardstick.
    least = 0.02 * size(x - x.quantile(0.5, dim=0)) + 1e-300
    return float((size(bend) / size(move).maximum(least)).norm(4))


def halved(times: Sequence[float]) -> list[float]:
    return [times[0], *(s for a, b in pairwise(times) for s in ((a + b) / 2, b))]


def simulate(
    sde: SDE,
    x: Tensor,
    times: Sequence[float],
    generator: torch.Generator,
    box: tuple[Tensor, Tensor] | None = None,
    centred: bool = False,
) -> Tensor:
    """Return where the points are at the last time, in their own precision, and held within the box.

    ``centred`` shocks move no mean, as those of infinitely many paths would not.
    """
    ends = []
    for part in x.split(max(256, _BATCH // sde.dim)):
        part = part.T.contiguous().T
        for a, b in pairwise(times):
            noise = Noise.draw(sde, part, generator).centred() if centred else generator
            part = step(sde, part, a, b - a, noise)
            part = part.clamp_(*box) if box else part
        ends.append(part.contiguous())
    return torch.cat(ends)


def step_error(sde: SDE, x: Tensor, times: Sequence[float], generator: torch.Generator) -> float:
    """Return the total variation that the steps cause in the first two moments, beyond doubt."""
    coarse = fine = x.T.contiguous().T
    for a, b in pairwise(times):
        first, second, h = Noise.draw(sde, fine, generator), Noise.draw(sde, fine, generator), (b - a) / 2
        fine = step(sde, step(sde, fine, a, h, first), a + h, h, second)
        coarse = step(sde, coarse, a, 2 * h, first._replace(normal=(first.normal + second.normal) / 2**0.5))
    # Halving removes three quarters of a second-order error.
    return 4 / 3 * moment_distance(coarse, fine)


def moment_distance(coarse: Tensor, fine: Tensor) -> float:
    """Return the total variation between paired points in their first two moments, beyond doubt."""
    dim = fine.shape[1]
    lost = torch.stack([Bulk.of(fine).escaped(y) for y in (coarse, fine)])
    kept = ~lost.any(0)
    if kept.sum() < len(fine) / 2:
        return 1.0
    coarse, fine = coarse[kept].double(), fine[kept].double()
    centre, scale = fine.mean(0), fine.std(0).clamp(min=1e-300)
    variances, axes = torch.linalg.eigh(torch.atleast_2d(torch.cov(((fine - centre) / scale).T)))
    u, v = ((y - centre) / scale @ (axes / variances.clamp(min=1e-12).sqrt()) for y in (coarse, fine))
    i, j = torch.triu_indices(dim, dim) if dim <= _MOST_CROSSED else [torch.arange(dim)] * 2
    gaps = torch.cat([u - v, (u[:, i] * u[:, j] - v[:, i] * v[:, j]) / (1 + (i == j)).sqrt()], dim=1)
    chance = gaps.var(0) / len(gaps)
    squared = gaps.mean(0).square().sum() - chance.sum() - 2 * chance.norm()
    return TV_PER_RMS * math.sqrt(max(squared, 0)) + float(lost.double().mean(1).diff().abs())
