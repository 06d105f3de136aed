"""Whether a law that looks still is only slow: paths remember where they were, or a well is unreached."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.equilibria.classify import Neighbourhood
from lightning_gamedyn.equilibria.field import Field
from lightning_gamedyn.equilibria.roots import find_roots
from lightning_gamedyn.simulate.time_grid import endless
from lightning_gamedyn.stationary.change import Ruler, beyond_chance

_MOST_PAIRS, _FEWEST_PAIRS, _ENTRIES = 4096, 1024, 2**15
# In steps of one strategy on one path, and in steps. Either is some 20 seconds on one core.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 6e8, 3000, 40_000
_FORGOTTEN = 0.1  # the pairs' correlation. Chance gives up to half of that.
# The correlation is the square of what is left of a slow mode. The paths are compared with the law from twice
# the time to forgetting, when a tenth of it is left, and at a few times after that.
_LOOKS, _BETWEEN_LOOKS = 4, 1 / 3
_WHOLE = 2 + (_LOOKS - 1) * _BETWEEN_LOOKS
_FIRST_STEPS = 4

# Half-widths, in spreads. Small noise makes a law narrow beside the gaps between wells.
_BOXES = 8.0, 64.0, 512.0
_STARTS, _MOST_ROOTS = 64, 32
_REACHED = 1.5  # spreads for each strategy, from the nearest draw
_LINES, _NODES = 16, 128
_NEGLIGIBLE = 1e-3  # of the mass


class Mixing(NamedTuple):
    time: float  # until pairs of paths had forgotten their common start, or for how long they were followed
    relaxation: float  # the time in which the slowest mode falls by a factor of e, if they forgot
    strategy: int  # in which the pairs' correlation is largest
    gap: float | None  # the share of the mass by which they came to differ from the law, if they forgot


def mixing(sde: SDE, points: Tensor, ruler: Ruler, t: float, seed: int) -> Mixing:
    """Follow two paths from each of the leading points, and compare where they end with all the points."""
    pairs = min(max(_ENTRIES // (2 * sde.dim), _FEWEST_PAIRS), _MOST_PAIRS, len(points))
    driver, shown = endless(sde, seed, points.device), sde.domain.to_strategies
    state = driver.start(points[:pairs].repeat(2, 1), t)
    budget = min(max(_WORK / state.x.numel(), _FEWEST_STEPS), _MOST_STEPS) / _WHOLE
    while True:
        state = driver.advance(state, steps=max(_FIRST_STEPS, state.steps // 4))
        memory, strategy = _memory(ruler.standard(shown(state.x)))
        if memory < _FORGOTTEN:
            break
        # A rate that is too slow for the budget shows long before that is spent.
        hopeless = state.steps > budget / 4 and memory ** (budget / state.steps) > 3 * _FORGOTTEN
        if hopeless or state.steps > budget:
            return Mixing(state.t - t, math.inf, strategy, None)
    time, looks = state.t - t, []
    for steps in [state.steps, *[math.ceil(_BETWEEN_LOOKS * state.steps)] * (_LOOKS - 1)]:
        state = driver.advance(state, steps=steps)
        looks.append(ruler.steps(shown(state.x)))
    gaps = beyond_chance(torch.stack(looks).mean(0) - ruler.steps(shown(points)).mean(0))
    return Mixing(time, -2 * time / math.log(max(memory, _FORGOTTEN / 4)), strategy, float(gaps.max()))


def _memory(u: Tensor) -> tuple[float, int]:
    """Return the largest correlation between the two halves, in a strategy or its size, and that strategy."""
    both = torch.stack(u.chunk(2))
    both = both[:, both.isfinite().all(2).all(0)].clamp(-4, 4)
    if both.shape[1] < len(u) / 4:
        return 1.0, 0
    # What no shock reaches is never forgotten, and is no slow exchange.
    fixed = both[0][:, (both[0] == both[1]).all(0)]
    values = torch.cat([both, both.abs()], dim=2)
    design = torch.cat([torch.ones_like(both[0, :, :1]), fixed, fixed.abs()], dim=1)
    first, second = values - design @ (torch.linalg.pinv(design, rtol=1e-9) @ values)
    correlations = (first * second).mean(0) / first.square().mean(0).clamp(min=0.1)
    best = correlations.max(0)
    return float(best.values), int(best.indices) % u.shape[1]


def unreached_well(sde: SDE, points: Tensor, t: float) -> Tensor | None:
    """Return a stable rest point that the law misses but would fill. The search is small, and on the CPU."""
    ruler = Ruler(points)
    centre, scale, few = ruler.centre.cpu(), ruler.scale.cpu(), points[:_LINES].cpu()
    for size in _BOXES:
        field = Field(sde, t, *(sde.domain.clamp(centre + side * scale) for side in (-size, size)))
        if not (found := find_roots(field, _STARTS)):
            continue
        for root, radius in zip(found[0].points[:_MOST_ROOTS], found[0].radii, strict=False):
            is_far = ((points - root.to(points)) / ruler.scale).square().mean(1).min() > _REACHED**2
            is_well = is_far and Neighbourhood(field, root, float(radius)).stability()[0] == "stable"
            if is_well and not _log_weight(sde, few, root, t) < math.log(_NEGLIGIBLE):
                return root
    return None


def _log_weight(sde: SDE, points: Tensor, root: Tensor, t: float) -> float:
    """Estimate a well's mass over the law's, from ``∫ 2 D⁻¹ μ · dx`` along straight lines to it.

    In a potential game that is the rise of the log-density at rest. In others it is only a guide.
    """
    noise, along = sde.diffusion, (torch.arange(_NODES, dtype=root.dtype) + 0.5) / _NODES
    x, way = points.lerp(root, along[:, None, None]).flatten(0, 1), (root - points).repeat(_NODES, 1)
    sigma = noise.strength(x, t)
    pull, way = ((v / sigma).nan_to_num(0, 0, 0) for v in (sde.drift(x, t), way))
    if noise.correlation is not None:
        pull = pull @ torch.linalg.pinv(noise.correlation, hermitian=True)
    # A usual draw lies d / 2 below its own well's peak.
    return 2 * float((pull * way).sum(1).mean()) - sde.dim / 2
