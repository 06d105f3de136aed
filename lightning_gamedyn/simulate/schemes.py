"""One step of the SDE, on a bare batch of points."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.placement import placed

Scheme = Literal["euler", "heun"]

_FLOAT32_RESOLVES = 1e-2  # a spread this small beside the distance from 0, after thousands of roundings


class Noise(NamedTuple):
    """The random numbers of one step, each shaped like the points."""

    normal: Tensor
    exponential: Tensor | None = None  # of mean 1, for the walls. Without it a step is only clipped at them.

    @classmethod
    def draw(cls, sde: SDE, like: Tensor, generator: torch.Generator) -> "Noise":
        """Draw in the points' own memory layout, and in float32, which is several times quicker."""

        def blank() -> Tensor:
            return torch.empty_like(like, dtype=torch.float32, device=generator.device)

        normal = blank()
        # torch vectorises its normal draws only in a contiguous tensor, where they are six times quicker.
        (normal if normal.is_contiguous() else normal.T).normal_(generator=generator)
        if not sde.domain.walled:
            return cls(normal.to(like))
        # By inversion, as torch's own exponential draws are not vectorised.
        return cls(normal.to(like), (1 - blank().uniform_(generator=generator)).log_().neg_().to(like))

    def centred(self) -> "Noise":
        return self._replace(normal=self.normal - self.normal.mean(0))


def step(
    sde: SDE, x: Tensor, t: float, h: float, noise: Noise | torch.Generator | None, scheme: Scheme = "heun"
) -> Tensor:
    """Return where ``(n, dim)`` points at time t are at t + h, in their own precision and layout.

    ``euler`` is Euler-Maruyama, of weak order 1. ``heun`` averages the drift at both ends, which gives
    weak order 2 away from walls, and lets σ change within the step. With no ``noise`` the drift acts alone.
    A point that is not finite stays so.
    For a few strategies, points that are stored a column at a time (``x.T.contiguous().T``) are quicker.

    >>> from lightning_gamedyn.games import Quadratic
    >>> decay = SDE.of(Quadratic([[-1]], offset=0, sigma=0))
    >>> [round(step(decay, torch.ones(1, 1), 0.0, 0.1, None, s).item(), 4) for s in ("euler", "heun")]
    [0.9, 0.905]
    """
    if len(x) == 0:
        return x
    if noise is None or sde.diffusion.vanishes:
        return sde.domain.clamp(x + _move(sde, x, t, h, _drift(sde, x, t), torch.zeros_like(x), scheme))
    if isinstance(noise, torch.Generator):
        noise = Noise.draw(sde, x, noise)
    drift = _drift(sde, x, t)
    move = _move(sde, x, t, h, drift, sde.diffusion.increment(x, t, h, noise.normal), scheme)
    if scheme == "heun" and not sde.diffusion.is_constant:
        move += _change_of_noise(sde, x, t, h, drift, noise.normal)
    end = x + move
    if noise.exponential is not None:
        _push_back(sde, x, h * sde.diffusion.strength(x, t).square(), move, noise.exponential, end)
    return sde.domain.clamp(end)


def sufficient_dtype(clouds: list[Tensor]) -> torch.dtype:
    """Return float32, which is quicker, if it resolves paths that pass these points and end at the last."""
    last, largest = clouds[-1], max(float(x.abs().max()) for x in clouds)
    resolved = last.std(0) > (_FLOAT32_RESOLVES * last.abs().amax(0)).clamp(min=1e-9)
    return torch.float32 if resolved.all() and largest < 1e9 else torch.float64


def _move(
    sde: SDE, x: Tensor, t: float, h: float, drift: Tensor, increment: Tensor, scheme: Scheme
) -> Tensor:
    euler = torch.add(increment, drift, alpha=h)
    if scheme == "euler":
        return euler
    heun = torch.add(increment, _drift(sde, sde.domain.clamp(x + euler), t + h), alpha=h).lerp_(euler, 0.5)
    # The drift may be undefined at the predicted end, as on a wall where a payoff has a logarithm.
    return heun if _seen_finite(heun) else torch.where(heun.isfinite(), heun, euler)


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
    return change.nan_to_num_(0, 0, 0) / 4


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
    return x.is_cpu and math.isfinite(x.sum())


def _push_back(sde: SDE, x: Tensor, variance: Tensor, move: Tensor, exponential: Tensor, end: Tensor) -> None:
    """Add the walls' push to ``end``, by Lépingle's scheme.

    Given its ends, a Brownian path's extremes are ``(x + end ± span) / 2``. A wall pushes back by as much as
    the extreme overshoots it. That is exact for a constant drift, where clipping is off by order sqrt(h).
    """
    lower, upper = sde.domain.lower, sde.domain.upper
    span = torch.addcmul(move.square(), exponential, variance, value=2).sqrt_()
    if lower.isfinite().any():
        end += (placed(lower, x) - x).add_(span - move, alpha=0.5).clamp_(min=0)
    if upper.isfinite().any():
        end -= (x - placed(upper, x)).add_(span + move, alpha=0.5).clamp_(min=0)
