"""Schemes: the move of points in one step of the SDE, with no regard to walls."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE

# From the SDE, (n, dim) points, t, h and standard normal draws to the move. With no draws, the drift's.
Scheme = Callable[[SDE, Tensor, float, float, Tensor | None], Tensor]
SchemeName = Literal["euler", "heun"]

_FLOAT32_RESOLVES = 1e-2  # a spread this small beside the distance from 0, after thousands of roundings


def euler(sde: SDE, x: Tensor, t: float, h: float, normal: Tensor | None) -> Tensor:
    """Euler-Maruyama, of weak order 1."""
    return torch.add(_increment(sde, x, t, h, normal), _drift(sde, x, t), alpha=h)


def heun(sde: SDE, x: Tensor, t: float, h: float, normal: Tensor | None) -> Tensor:
    """Average the drift at both ends, and let σ change in between. It has weak order 2 away from walls."""
    drift = _drift(sde, x, t)
    increment = _increment(sde, x, t, h, normal)
    first = torch.add(increment, drift, alpha=h)
    move = torch.add(increment, _drift(sde, sde.domain.clamp(x + first), t + h), alpha=h).lerp_(first, 0.5)
    # The drift may be undefined at the predicted end, as on a wall where a payoff has a logarithm.
    move = move if _seen_finite(move) else torch.where(move.isfinite(), move, first)
    if normal is None or sde.diffusion.is_constant:
        return move
    return move + _change_of_noise(sde, x, t, h, drift, normal)


SCHEMES: dict[SchemeName, Scheme] = {"euler": euler, "heun": heun}


def sufficient_dtype(clouds: list[Tensor]) -> torch.dtype:
    """Return float32, which is quicker, if it resolves paths that pass these points and end at the last."""
    last, largest = clouds[-1], max(float(x.abs().max()) for x in clouds)
    resolved = last.std(0) > (_FLOAT32_RESOLVES * last.abs().amax(0)).clamp(min=1e-9)
    return torch.float32 if resolved.all() and largest < 1e9 else torch.float64


def _increment(sde: SDE, x: Tensor, t: float, h: float, normal: Tensor | None) -> Tensor:
    return torch.zeros_like(x) if normal is None else sde.diffusion.increment(x, t, h, normal)


def _change_of_noise(sde: SDE, x: Tensor, t: float, h: float, drift: Tensor, normal: Tensor) -> Tensor:
    """Return what σ's change within a step adds to ``σ ΔW``, from its values at a few points nearby.

    Where each σᵢ reads only xᵢ, this is Platen's explicit scheme of weak order 2. Otherwise one random
    direction stands in for all the axes. That leaves a first-order error only in products of the slopes of
    different σᵢ, and costs the same in any dimension.
    """
    noise, centre = sde.diffusion, torch.add(x, drift, alpha=h)

    def around(way: Tensor) -> list[Tensor]:
        return [sde.domain.clamp(centre + way), sde.domain.clamp(centre - way)]

    if noise.is_local:
        now, shocks = noise.strength(x, t), noise.shocks(normal)
        up, down = (noise.strength(y, t + h) for y in around(now * math.sqrt(h)))
        change = ((up + down - 2 * now) * shocks + (up - down) * (shocks.square() - 1)) * math.sqrt(h)
    else:
        signs = 1 - 2 * ((normal * 2**10).floor() % 2)  # far digits of the draws, and so all but independent
        now, (up, down) = noise.increment(x, t, h, normal), around(noise.increment(x, t, h, signs))
        terms = zip([up, down, *around(now)], [normal - signs, normal + signs, normal, -normal], strict=True)
        change = sum((noise.increment(y, t + h, h, draws) for y, draws in terms), -2 * now)
    # A nearby point may lie where a formula is undefined, though no path goes there.
    return change.nan_to_num(0, 0, 0) / 4


def _drift(sde: SDE, x: Tensor, t: float) -> Tensor:
    if _seen_finite(x):
        return sde.drift(x, t)
    # A user's code may refuse NaN, so it is not shown the points that are lost.
    kept = x.isfinite().all(1)
    if x.is_cpu or sde.drift.interacting:
        drift = torch.full_like(x, torch.nan)
        if kept.any():
            drift[kept] = sde.drift(x[kept], t)
        return drift
    # Picking rows would make a GPU wait for the host, so a kept point stands in for the others.
    stand_in = sde.domain.clamp(x[kept.byte().argmax(0, keepdim=True)].nan_to_num(1.0, 1.0, 1.0))
    return sde.drift(x.where(kept[:, None], stand_in), t).where(kept[:, None], torch.nan)


def _seen_finite(x: Tensor) -> bool:
    """Whether all of x is finite, on the CPU. Elsewhere a look costs more than the work that it saves."""
    return x.is_cpu and math.isfinite(x.detach().sum())
