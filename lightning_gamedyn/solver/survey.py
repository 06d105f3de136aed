"""Where the law is and how wide, measured at the start of each segment."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.solver.ensemble import Ensemble

_THINNEST_FEATURE = 1e-3
_THINNEST_ERROR = 0.05
_FLOOR_NOISY, _FLOOR_QUIET = 1e-7, 1e-4
_USUAL_SPEED, _FLEEING = 0.98, 2.0
_DRIFT_ROWS = 2**14
_OUTER = 0.01


@dataclass(frozen=True, eq=False)
class Survey:
    median: Tensor
    reach: Tensor  # the widest that the central 98% has been
    extent: Tensor  # the largest length that each coordinate has shown: its reach, or a move of its median
    tails: Tensor  # the width of the central 98% over that of the central half, where that is largest
    error_norm: Tensor  # errors in standard units are multiplied by it, so a thin direction counts for more


def survey(x: Tensor, weight: Tensor, sde: SDE, earlier: Survey) -> tuple[Survey, Frame]:
    low, first, median, third, high = quantiles(
        x, weight, x.new_tensor([_OUTER, 0.25, 0.5, 0.75, 1 - _OUTER])
    )
    reach = torch.maximum(earlier.reach, high - low)
    extent = torch.maximum(torch.maximum(earlier.extent, reach), (median - earlier.median).abs())
    # A law that collapses to a point must not take the unit of length with it.
    floor = (
        extent * torch.where(sde.diffusion.noisy.to(x.device), _FLOOR_NOISY, _FLOOR_QUIET)
        + 1e-13 * median.abs()
    )
    reach = torch.maximum(reach, floor)
    weight = weight * _taper(x, median, reach)
    weight = weight / weight.sum()
    offset = torch.where(weight[:, None] > 0, x - median, 0.0)
    mean = weight @ offset
    std = (weight @ (offset - mean) ** 2).sqrt()
    scale = torch.maximum(std, floor)
    s = (offset - mean) / scale
    variances, axes = torch.linalg.eigh(s.T @ (weight[:, None] * s))

    def whitening(thinnest: float) -> Tensor:
        return axes * (variances.clamp(min=0) + thinnest**2).rsqrt() @ axes.T

    frame = Frame(
        median + mean, scale, whitening(_THINNEST_FEATURE), sde.domain.lower.to(x), sde.domain.upper.to(x)
    )
    # Where the spread has all but vanished, errors are judged against the distances that the law covers.
    error_norm = (std / scale).clamp(min=_THINNEST_FEATURE)[:, None] * whitening(_THINNEST_ERROR)
    tails = ((high - low) / (third - first + floor)).max()
    return Survey(median, reach, extent, tails, error_norm), frame


def tamed(ensemble: Ensemble, measured: Survey, sde: SDE, t: float) -> Ensemble:
    """Take the weight off far and fleeing samples. On their way to infinity, they would wreck a solve."""
    x, median, reach = ensemble.x, measured.median, measured.reach
    drift = torch.cat([sde.drift(part, t) for part in x.split(_DRIFT_ROWS)]).nan_to_num(0) / reach
    few, weight = ensemble.pilot(drift, ensemble.weight[:, None])
    middle = quantiles(few, weight[:, 0], x.new_tensor([0.5]))
    usual = quantiles((few - middle).norm(dim=1, keepdim=True), weight[:, 0], x.new_tensor([_USUAL_SPEED]))[0]
    outward = ((drift - middle) * torch.nn.functional.normalize((x - median) / reach, dim=1)).sum(1)
    fleeing = outward / (_FLEEING * usual + 1e-9 * middle.norm() + 1e-300)
    return ensemble.reweighted(_taper(x, median, reach) * _fade(fleeing))


def first_survey(x: Tensor, weight: Tensor, drift: Tensor, duration: float) -> Survey:
    """Return what the first survey starts from. Where there is no spread, motion gives the length."""
    low, median, high = quantiles(x, weight, x.new_tensor([_OUTER, 0.5, 1 - _OUTER]))
    extent = high - low
    guess = weight @ drift.nan_to_num(0, 0, 0).abs() * duration / 100
    for fallback in (x.amax(0) - x.amin(0), guess, median.abs(), torch.maximum(extent, guess).max(), 1.0):
        extent = torch.where(extent > 0, extent, fallback)
    return Survey(
        median, high - low, extent, x.new_zeros(()), torch.eye(len(median), dtype=x.dtype, device=x.device)
    )


def quantiles(x: Tensor, weight: Tensor, levels: Tensor) -> Tensor:
    """Return ``(levels, d)`` weighted quantiles, interpolated so that rounding cannot make them jump."""
    values, order = x.T.contiguous().sort(dim=1)
    ordered = weight[order] / weight.sum()
    mass = (ordered.cumsum(1) - ordered / 2).contiguous()
    levels = levels.expand(len(values), -1).contiguous()
    after = torch.searchsorted(mass, levels).clamp(1, len(x) - 1)
    below, above = mass.gather(1, after - 1), mass.gather(1, after)
    share = ((levels - below) / (above - below).clamp(min=1e-300)).clamp(0, 1)
    return values.gather(1, after - 1).lerp(values.gather(1, after), share).T


def _taper(x: Tensor, median: Tensor, reach: Tensor) -> Tensor:
    return _fade(((x - median).abs() / reach).amax(1))


def _fade(distance: Tensor) -> Tensor:
    """Return 1 up to a distance of 1, falling smoothly to 0 at 2."""
    inside = (2 - distance.nan_to_num(torch.inf)).clamp(0, 1)
    return inside**2 * (3 - 2 * inside)
