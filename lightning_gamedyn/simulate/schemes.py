"""One step of the SDE, on a bare batch of points."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE

Scheme = Literal["euler", "heun"]


class Noise(NamedTuple):
    """The random numbers of one step, each shaped like the points."""

    normal: Tensor
    uniform: Tensor | None = None  # in [0, 1), for the walls. Without it a step is only clipped at them.

    @classmethod
    def draw(cls, sde: SDE, like: Tensor, generator: torch.Generator) -> "Noise":
        """Draw in the points' own memory layout, and in float32, which is several times quicker."""

        def blank() -> Tensor:
            return torch.empty_like(like, dtype=torch.float32, device=generator.device)

        normal = blank()
        # torch vectorises its normal draws only in a contiguous tensor, where they are six times quicker.
        (normal if normal.is_contiguous() else normal.T).normal_(generator=generator)
        uniform = blank().uniform_(generator=generator).to(like) if sde.domain.walled else None
        return cls(normal.to(like), uniform)


def step(
    sde: SDE, x: Tensor, t: float, h: float, noise: Noise | torch.Generator | None, scheme: Scheme = "heun"
) -> Tensor:
    """Return where ``(n, dim)`` points at time t are at t + h, in their own precision and layout.

    ``euler`` is Euler-Maruyama, of weak order 1. ``heun`` averages the drift at both ends, which gives
    weak order 2 away from walls. With no ``noise`` the drift acts alone. A point that is not finite stays so.
    For a few strategies, points that are stored a column at a time (``x.T.contiguous().T``) are quicker.

    >>> from lightning_gamedyn.games import Quadratic
    >>> decay = SDE.of(Quadratic([[-1]], offset=0, sigma=0))
    >>> [round(step(decay, torch.ones(1, 1), 0.0, 0.1, None, s).item(), 4) for s in ("euler", "heun")]
    [0.9, 0.905]
    """
    if len(x) == 0:
        return x
    if noise is None or sde.diffusion.vanishes:
        return sde.domain.clamp(x + _move(sde, x, t, h, torch.zeros_like(x), scheme))
    if isinstance(noise, torch.Generator):
        noise = Noise.draw(sde, x, noise)
    move = _move(sde, x, t, h, sde.diffusion.increment(x, t, h, noise.normal), scheme)
    end = x + move
    if noise.uniform is not None:
        _push_back(sde, x, h, move, noise.uniform, end)
    return sde.domain.clamp(end)


def _move(sde: SDE, x: Tensor, t: float, h: float, increment: Tensor, scheme: Scheme) -> Tensor:
    euler = torch.add(increment, _drift(sde, x, t), alpha=h)
    if scheme == "euler":
        return euler
    heun = torch.add(increment, _drift(sde, sde.domain.clamp(x + euler), t + h), alpha=h).lerp_(euler, 0.5)
    # The drift may be undefined at the predicted end, as on a wall where a payoff has a logarithm.
    return heun if math.isfinite(heun.sum()) else torch.where(heun.isfinite(), heun, euler)


def _drift(sde: SDE, x: Tensor, t: float) -> Tensor:
    if math.isfinite(x.sum()):
        return sde.drift(x, t)
    # A user's code may refuse NaN, so it is not shown the points that are lost.
    drift, kept = torch.full_like(x, torch.nan), x.isfinite().all(1)
    if kept.any():
        drift[kept] = sde.drift(x[kept], t)
    return drift


def _push_back(sde: SDE, x: Tensor, h: float, move: Tensor, uniform: Tensor, end: Tensor) -> None:
    """Add the walls' push to ``end``, by Lépingle's scheme.

    Given its ends, a Brownian path's extremes are ``(x + end ± span) / 2``. A wall pushes back by as much as
    the extreme overshoots it. That is exact for a constant drift, where clipping is off by order sqrt(h).
    """
    lower, upper, variance = sde.domain.lower, sde.domain.upper, sde.diffusion.spread(h).square().to(x)
    span = torch.addcmul(move.square(), uniform.neg().log1p_(), variance, value=-2).sqrt_()
    if lower.isfinite().any():
        end += (lower.to(x) - x).add_(span - move, alpha=0.5).clamp_(min=0)
    if upper.isfinite().any():
        end -= (x - upper.to(x)).add_(span + move, alpha=0.5).clamp_(min=0)
