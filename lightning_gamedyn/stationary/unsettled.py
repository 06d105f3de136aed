"""Why a law may never come to rest: its equation keeps changing with time, or it spreads for ever."""

import math

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE, median
from lightning_gamedyn.simulate.time_grid import endless

_POINTS = 64
# The times looked at: each 1% after the last, so that a later pulse is seen, and then a few far ones.
_NEAR = [1.01**k for k in range(1000)]
_FAR = [math.pi**k for k in range(9, 24)]
_LATE = 5  # of the far ones. The equation has to be the same at all of them.

_WIDENINGS = [4.0**k for k in range(16)]
_POINTS_A_STRATEGY, _FEWEST_POINTS = 8, 1024
_ROUNDING = 1e-9
_PATHS, _ROUNDS, _STEPS_A_ROUND, _FAR_AHEAD = 1024, 128, 16, 1e9
_GROWTH = 1.2  # while the time doubles. A random walk has 1.41, and chance gives 1,024 paths under 1.1.
_EVEN_GROWTH = 1.75


def settling_time(sde: SDE, points: Tensor, t: float, tolerance: float) -> float:
    """Return a time from which the equation stays the same at the points: 0 if t is one, or inf."""
    if sde.autonomous:
        return 0.0
    x, times = points[:_POINTS], [t * factor for factor in (*_NEAR, *_FAR)]
    terms = torch.stack([sde.coefficients(x, s) for s in times])
    terms = terms[:, :, terms[0].isfinite().all(2).all(0)]
    changes = (terms - terms[-1]).abs().mean(2)
    # What fades to nothing, as exp(-t) does, is measured against its size at the start.
    first = sde.coefficients(x, 0.0).nan_to_num(0, 0, 0)
    size = terms[-1].abs().mean(1).maximum(tolerance * first.abs().mean(1).maximum(terms[0].abs().mean(1)))
    changing = ~(changes <= tolerance * size).flatten(1).all(1)
    if changing[-_LATE:].any():
        return math.inf
    return times[int(changing.nonzero().max()) + 1] if changing.any() else 0.0


def unheld_strategy(sde: SDE, points: Tensor, scale: Tensor, t: float) -> int | None:
    """Return a strategy that nothing holds, if the drift far out and paths far ahead agree on that."""
    domain = sde.domain
    if not (free := domain.widths.isinf().nonzero()[:, 0].tolist()):
        return None
    centre, generator, is_linear = median(points), torch.Generator(points.device).manual_seed(0), True
    for widening in _WIDENINGS:
        slopes, doubt, noise = _affine_fit(sde, centre, scale * widening, free, t, generator)
        rates, modes = torch.linalg.eig(slopes)
        rounding = _ROUNDING * float(slopes.abs().max())
        # At this width the drift would draw the law in faster than the noise spreads it.
        if rates.real.max() < -(doubt + noise + rounding):
            return None
        is_linear = is_linear and doubt <= rounding
    shocks = sde.diffusion
    is_plain = shocks.is_constant and shocks.is_independent and not (domain.walled or sde.drift.interacting)
    if is_linear and is_plain and not domain.populations and shocks.noisy.all():
        return int(modes[:, rates.real.argmax()].abs().argmax())
    return _still_growing(sde, points, scale, t)


def _affine_fit(
    sde: SDE, centre: Tensor, scale: Tensor, free: list[int], t: float, generator: torch.Generator
) -> tuple[Tensor, float, float]:
    """Return the drift's slopes on a normal cloud, in its units, their doubt, and the noise's rate."""
    domain, count = sde.domain, max(_FEWEST_POINTS, _POINTS_A_STRATEGY * sde.dim)
    u = torch.randn(count, sde.dim, dtype=centre.dtype, device=centre.device, generator=generator)
    # Seen in a wall's mirror, a drift towards the wall is a slope like any other.
    x, sign = domain.reflect(centre + scale * u)
    drift = (sign * sde.drift(x, t) / scale)[:, free]
    kept = drift.abs().lt(1e150).all(1)
    if kept.sum() < count / 2:
        return torch.zeros(len(free), len(free), dtype=u.dtype), torch.inf, 0.0
    u, drift = u[kept][:, free], drift[kept]
    u, drift = u - u.mean(0), drift - drift[0]  # a constant drift leaves no rounding error this way
    drift = drift - drift.mean(0)
    slopes = torch.linalg.solve(u.T @ u, u.T @ drift).T
    doubt = 3 * float((drift - u @ slopes.T).std(0).norm()) / len(u) ** 0.5
    return slopes.cpu(), doubt, float((sde.diffusion.spread(x, t, 1.0) / scale)[free].max()) ** 2 / 2


def _still_growing(sde: SDE, points: Tensor, scale: Tensor, t: float) -> int | None:
    """Return a strategy that moves ever farther off, for as long as paths can be followed."""
    driver, centre, seen = endless(sde, 0, points.device), median(points), []
    state = driver.start(points[:_PATHS], t)
    for _ in range(_ROUNDS):
        state = driver.advance(state, steps=_STEPS_A_ROUND)
        gaps = (state.x - centre).abs().nan_to_num(torch.inf, torch.inf)
        last = (gaps.quantile(0.75, dim=0, interpolation="lower") / scale).cpu()
        seen.append((state.t, last))
        if last.max() > _FAR_AHEAD**2:
            return None if sde.domain.populations else int(last.argmax())
        if state.t > _FAR_AHEAD * t:
            break
    # The largest so far, since a cycle comes and goes.
    earlier = [size for time, size in seen if time <= state.t / 2]
    if state.t < 8 * t or not earlier:
        return None
    growth = last / torch.stack(earlier).amax(0).clamp(min=1)
    # A log-ratio that moves off at an even speed is an action that dies out, and the shares do come to rest.
    dies_out = bool(sde.domain.populations) and growth.max() > _EVEN_GROWTH
    return int(growth.argmax()) if growth.max() > _GROWTH and not dies_out else None
