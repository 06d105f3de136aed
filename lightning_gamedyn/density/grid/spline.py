"""A log-density in one or two strategies, as a cubic spline through its values on a grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from lightning_gamedyn.placement import placed

_DEVIATIONS = 6  # about how far a grid reaches from the middle of its law
_END_RISE = 2.0  # of the logarithm over an outer cell, whose slope is carried on to the grid's end


@dataclass(frozen=True, eq=False)
class LogSpline:
    """The spline through ``values`` at the ``nodes`` of each axis, continued to the grid's ``ends``.

    Beyond the ``(2, d)`` ends it falls off as a normal law would.
    """

    nodes: list[Tensor]
    values: Tensor
    ends: Tensor

    size = 128

    @cached_property
    def _table(self) -> Tensor:
        """Return the values and their slopes over a cell, which alternate along each axis."""
        table = self.values.numpy()
        for nodes in (x.numpy() for x in self.nodes):
            table = np.moveaxis(table, 0, -1)
            slopes = CubicSpline(nodes, table, axis=-1)(nodes, 1)
            # Fritsch and Carlson's bound keeps a cliff in the tails from ringing. The 1 spares smooth peaks.
            bounds = (3 * np.abs(np.diff(table)) + 1) / np.diff(nodes)
            bounds[..., [0, -1]] = np.minimum(bounds, _END_RISE / np.diff(nodes))[..., [0, -1]]
            slopes[..., 1:] = slopes[..., 1:].clip(-bounds, bounds)
            slopes[..., :-1] = slopes[..., :-1].clip(-bounds, bounds)
            table = np.stack([table, slopes * np.gradient(nodes)], -1).reshape(*table.shape[:-1], -1)
        return torch.from_numpy(table)

    def log_prob(self, x: Tensor) -> Tensor:
        low, high = placed(self.ends, x)
        inside = x.clamp(low, high)
        places, weights = x.new_zeros(len(x), 1, dtype=torch.int64), x.new_ones(len(x), 1)
        for nodes, column in zip(self.nodes, inside.T, strict=True):
            entries, basis = _hermite(placed(nodes, x), column)
            places = (places[:, :, None] * 2 * len(nodes) + entries[:, None]).flatten(1)
            weights = (weights[:, :, None] * basis[:, None]).flatten(1)
        return (placed(self._table, x).take(places) * weights).sum(1) - _fall(x, low, high).sum(1)

    def on_mesh(self, lines: list[np.ndarray]) -> Tensor:
        """Return ``log_prob`` on the product of a line for each axis. One axis at a time is far quicker."""
        table, falls = self._table, torch.zeros((), dtype=torch.float64)
        for nodes, x, (low, high) in zip(self.nodes, map(torch.from_numpy, lines), self.ends.T, strict=True):
            entries, basis = _hermite(nodes, x.clamp(low, high))
            table = (table.movedim(0, -1)[..., entries] * basis).sum(-1)
            falls = falls[..., None] + _fall(x, low, high)
        return table - falls


def _fall(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    beyond = 2 * _DEVIATIONS * (x - x.clamp(low, high)).abs() / (high - low)
    return beyond * (beyond / 2 + _DEVIATIONS)


def _hermite(nodes: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the four entries of the table that each point reads, and their weights."""
    cell = (torch.searchsorted(nodes, x.detach().contiguous()) - 1).clamp(0, len(nodes) - 2)
    width, (scales,) = nodes[cell + 1] - nodes[cell], torch.gradient(nodes)
    along = (x - nodes[cell]) / width
    u = along.clamp(0, 1)
    v = 1 - u
    # Past the outer nodes it goes on in a straight line.
    first = (u * v * v + (along - u) * v) * width / scales[cell]
    second = ((along - u) * u - u * u * v) * width / scales[cell + 1]
    basis = torch.stack([v * v * (1 + 2 * u), first, u * u * (1 + 2 * v), second], 1)
    return 2 * cell[:, None] + torch.arange(4, device=x.device), basis
