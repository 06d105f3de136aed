"""Robust statistics of the law: where it is and how wide, measured at the start of each segment."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE, Bulk
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.group import ALONE, Group
from lightning_gamedyn.placement import running_sum
from lightning_gamedyn.solver.ensemble import Ensemble

USUAL = 0.98  # the share of the mass that counts as usual. More would let a few escaping samples set scales.
_LOW, _HIGH = (1 - USUAL) / 2, (1 + USUAL) / 2
# The thinnest direction, beside the axes' spreads, that features resolve and that errors are judged against.
# Thinner ones would cost steps for detail that no draw shows.
_THINNEST_FEATURE, _THINNEST_ERROR = 1e-3, 0.05
# The least unit of length, beside the extent. Without noise a law may collapse to a point, and following it
# costs segments for ever. With noise it stops by itself, so the floor only guards against rounding.
_FLOOR_NOISY, _FLOOR_QUIET = 1e-7, 1e-4
_FLEEING = 2.0  # times the usual speed. Less would drop sound tails, and more lets one sample rule a solve.


@dataclass(frozen=True, eq=False)
class Statistics:
    median: Tensor
    reach: Tensor  # the widest that the usual part of the mass has been
    extent: Tensor  # the largest length that each coordinate has shown: its reach, or a move of its median
    tails: Tensor  # the width of the usual part over that of the central half, where that is largest
    error_norm: Tensor  # errors in standard units are multiplied by it, so a thin direction counts for more


def measure(ensemble: Ensemble, sde: SDE, earlier: Statistics) -> tuple[Statistics, Frame]:
    weight, x = ensemble.pilot(ensemble.x)
    low, first, median, third, high = quantiles(x, weight, _LOW, 0.25, 0.5, 0.75, _HIGH, group=ensemble.group)
    reach = torch.maximum(earlier.reach, high - low)
    extent = torch.maximum(torch.maximum(earlier.extent, reach), (median - earlier.median).abs())
    floor = extent * torch.where(sde.diffusion.noisy.to(x.device), _FLOOR_NOISY, _FLOOR_QUIET)
    floor = floor + 1e-13 * median.abs()
    reach = torch.maximum(reach, floor)
    weight = weight * _nearness(x, median, reach)
    weight = weight / weight.sum()
    offset = torch.where(weight[:, None] > 0, x - median, 0.0)
    mean = weight @ offset
    std = (weight @ (offset - mean) ** 2).sqrt()
    scale = torch.maximum(std, floor)
    s = (offset - mean) / scale
    variances, axes = torch.linalg.eigh(s.T @ (weight[:, None] * s))

    def whitening(thinnest: float) -> Tensor:
        return axes * (variances.clamp(min=0) + thinnest**2).rsqrt() @ axes.T

    domain = sde.domain.to(x.device)
    frame = Frame(median + mean, scale, whitening(_THINNEST_FEATURE), domain.lower, domain.upper)
    # Where the spread has all but vanished, errors are judged against the distances that the law covers.
    error_norm = (std / scale).clamp(min=_THINNEST_FEATURE)[:, None] * whitening(_THINNEST_ERROR)
    tails = ((high - low) / (third - first + floor)).max()
    return Statistics(median, reach, extent, tails, error_norm), frame


def first_statistics(ensemble: Ensemble, sde: SDE, duration: float) -> Statistics:
    """Return what the first measurement starts from. Where there is no spread, motion gives the length."""
    weight, x = ensemble.pilot(ensemble.x)
    low, median, high = quantiles(x, weight, _LOW, 0.5, _HIGH)
    extent, guess = high - low, weight @ sde.drift(x, 0.0).nan_to_num(0, 0, 0).abs() * duration / 100
    for fallback in (x.amax(0) - x.amin(0), guess, median.abs(), torch.maximum(extent, guess).max(), 1.0):
        extent = torch.where(extent > 0, extent, fallback)
    return Statistics(median, high - low, extent, x.new_zeros(()), torch.ones_like(median).diag())


def down_weighted(ensemble: Ensemble, drift: Tensor, statistics: Statistics) -> Ensemble:
    """Take the weight off far and fleeing samples. On their way to infinity, they would wreck a solve."""
    x, median, reach = ensemble.x, statistics.median, statistics.reach
    weight, few = ensemble.pilot(drift / reach)
    middle = quantiles(few, weight, 0.5, group=ensemble.group)
    usual = quantiles((few - middle).norm(dim=1, keepdim=True), weight, USUAL)[0]
    outward = ((drift / reach - middle) * torch.nn.functional.normalize((x - median) / reach, dim=1)).sum(1)
    fleeing = outward / (_FLEEING * usual + 1e-9 * middle.norm() + 1e-300)
    return ensemble.reweighted(_nearness(x, median, reach) * _fade(fleeing))


def quantiles(x: Tensor, weight: Tensor, *levels: float, group: Group = ALONE) -> Tensor:
    """Return ``(levels, d)`` weighted quantiles, interpolated so that rounding cannot make them jump."""
    return group.by_rows(lambda rows: _quantiles(rows.contiguous(), weight, levels), x.T).T


def _quantiles(rows: Tensor, weight: Tensor, levels: tuple[float, ...]) -> Tensor:
    # On the CPU NumPy sorts several times as fast.
    order = torch.from_numpy(rows.numpy().argsort()) if rows.is_cpu else rows.argsort()
    values, ordered = rows.gather(1, order), weight[order] / weight.sum()
    mass = (running_sum(ordered, 1) - ordered / 2).contiguous()
    wanted = rows.new_tensor(levels).repeat(len(values), 1)
    after = torch.searchsorted(mass, wanted).clamp(1, len(weight) - 1)
    below, above = mass.gather(1, after - 1), mass.gather(1, after)
    share = ((wanted - below) / (above - below).clamp(min=1e-300)).clamp(0, 1)
    return values.gather(1, after - 1).lerp(values.gather(1, after), share)


def _nearness(x: Tensor, median: Tensor, reach: Tensor) -> Tensor:
    """Return a weight that is gone where a point has escaped. A jump would let rounding set ranks apart."""
    return _fade(2 * Bulk(median - reach / 2, median + reach / 2).distance(x))


def _fade(distance: Tensor) -> Tensor:
    """Return 1 up to a distance of 1, falling smoothly to 0 at 2."""
    inside = (2 - distance.nan_to_num(torch.inf)).clamp(0, 1)
    return inside**2 * (3 - 2 * inside)
