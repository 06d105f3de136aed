"""Features for a log-density: functions of one direction each, and products of up to three of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.placement import placed
from lightning_gamedyn.threads import summed

ORDER = 3
_POLYNOMIALS = 4
_WAVE_WIDTH = 1.5  # standard deviations. Wider waves follow the tails better, and sharp fronts worse.
_LEVEL_OFF = 8.0  # standard deviations, beyond which a cubic or quartic would only extrapolate wildly
_ICA_STEPS, _ICA_BATCH, _ICA_POLISH = 40, 16_384, 3
_LOG_COSH_MEAN, _LOG_COSH_STD = 0.3746, 0.079  # of a normal variable whose variance is held at 1
_SURELY_NOT_NORMAL = 12.0  # standard errors. The search itself finds a few in pure noise.
_LEAST_CONTRAST = 0.004  # in the mean of log cosh. A smaller one is about 1% in total variation.
_SAME_DIRECTION = 0.995  # cosine


@dataclass(frozen=True, eq=False)
class Basis:
    """A constant, and then ``levels`` functions of each ``u = x @ direction``, the smoothest first.

    They are Hermite polynomials up to degree 4, which hold the usual payoffs, and waves
    ``cos(kπ sigmoid(u / width))``. A feature is a row of ORDER indices: the factors of a product.
    """

    directions: Tensor  # (d, m), along each of which the points have variance 1
    levels: int

    def __call__(self, x: Tensor, waves: Tensor | None = None) -> Tensor:
        """Return the ``(functions, n)`` values at ``(n, d)`` whitened points, with all waves or some."""
        u = placed(self.directions, x).T @ x.T
        v = u * (1 + (u / _LEVEL_OFF).square().square()).rsqrt().sqrt()
        square = v * v
        polynomials = [u, (u * u - 1) / 2, (square - 3) * v / 2.5, ((square - 6) * square + 3) / 5]
        rows, k = placed(self._rows if waves is None else waves, x, torch.int64)
        sigmoids = (u / _WAVE_WIDTH).sigmoid()
        values = torch.cat([x.new_ones(1, len(x)), *polynomials, sigmoids]).index_select(0, rows)
        values[self.first_wave :].mul_(math.pi * k[self.first_wave :, None].to(x)).cos_()
        return values

    @cached_property
    def _rows(self) -> Tensor:
        """For each function: its place among the polynomials and the sigmoids, and a wave's k."""
        place = torch.arange(len(self.level)).minimum(self.first_wave + self.direction - 1)
        return torch.stack([place, self.level - _POLYNOMIALS])

    @property
    def first_wave(self) -> int:
        return 1 + _POLYNOMIALS * self.directions.shape[1]

    def needed(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the waves that the features use, and the features as indices into the values with those."""
        is_wave = features >= self.first_wave
        waves, places = features[is_wave].unique(return_inverse=True)
        rows = self._rows[:, torch.cat([torch.arange(self.first_wave), waves])]
        return rows, features.masked_scatter(is_wave, places + self.first_wave)

    @cached_property
    def level(self) -> Tensor:
        """Each function's place along its direction, from 1. The constant's is 0."""
        count = self.directions.shape[1]
        return (torch.arange(count * self.levels + 1) + count - 1) // count

    @cached_property
    def direction(self) -> Tensor:
        """Each function's direction, from 1. The constant's is 0."""
        count = self.directions.shape[1]
        return ((torch.arange(len(self.level)) - 1) % count + 1) * (self.level > 0)

    def polynomial(self, dim: int, crossed: bool) -> Tensor:
        """Return the features of degree up to 2 in the first ``dim`` directions, then all higher powers."""
        axes, count = range(1, dim + 1), self.directions.shape[1]
        singles = [(0, 0, 0), *((i, 0, 0) for i in axes), *((i + count, 0, 0) for i in axes)]
        powers = [(i, 0, 0) for i in range(1 + 2 * count, self.first_wave) if crossed]
        return torch.tensor(singles + [(i, j, 0) for i in axes for j in range(1, i) if crossed] + powers)


def products(values: Tensor, features: Tensor) -> Tensor:
    """Return the ``(features, n)`` values, from those of the basis."""
    first, second, third = placed(features, values, torch.int64).T
    result = values.index_select(0, first).mul_(values.index_select(0, second))
    return result.mul_(values.index_select(0, third)) if features[:, 2].any() else result


def directions(x: Tensor, axes: Tensor, generator: torch.Generator) -> Tensor:
    """Return the axes, and then the other directions along which whitened points are far from normal.

    Those come from symmetric FastICA. They are where a law splits or has a front that no axis follows.
    """
    d = x.shape[1]
    turn = torch.linalg.qr(torch.randn(d, d, generator=generator, device=x.device))[0]

    def moments(x: Tensor) -> list[Tensor]:
        along = turn.T @ x.T
        bent, size = along.tanh(), along.abs_()
        return [(bent @ x).T, bent.square().sum(1), (size + (-2 * size).exp_().log1p_()).sum(1)]

    for batch in [x[:_ICA_BATCH]] * _ICA_STEPS + [x] * _ICA_POLISH:
        totals = summed(moments, 4 * _ICA_BATCH, batch)
        pull, squares, log_cosh = (total.to(x) / len(batch) for total in totals)
        moved = pull - turn * (1 - squares)
        left, _, right = torch.linalg.svd(moved * (moved * turn).sum(0).sign())
        turn = left @ right
    chance = _SURELY_NOT_NORMAL * _LOG_COSH_STD / len(x) ** 0.5
    turn = turn.cpu()
    unusual = (log_cosh.cpu() - math.log(2) - _LOG_COSH_MEAN).abs() > max(chance, _LEAST_CONTRAST)
    new = (axes.T @ turn).abs().amax(0) < _SAME_DIRECTION
    return torch.cat([axes, turn[:, unusual & new]], dim=1)
