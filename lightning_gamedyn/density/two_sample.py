"""What points of the true law reveal about the error of a density."""

import math

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import Bulk
from lightning_gamedyn.simulate.time_grid import TV_PER_RMS
from lightning_gamedyn.threads import summed

_MOST_CROSSED = 32  # strategies, up to which every covariance is compared
_POINTS_A_CELL = 24  # fewer, and a cell's count is no longer about normal
_ROWS = 2**17  # in a chunk
_SURE = 2.0  # standard errors that an excess must clear, since the largest of several is taken


def cell_distance(x: Tensor, y: Tensor, weights: Tensor) -> float:
    """Return the total variation between points x and weighted points y, as far as cells resolve it.

    The cells are those of a tree that halves each cell at its mean, along one axis after another. What chance
    gives is measured between the samples' own halves, and taken off.
    """
    both = torch.cat([x, y])
    signed = torch.cat([weights.new_full((len(x),), 1 / len(x)), -weights / weights.sum()])
    flipped = signed * (1 - 2 * (torch.arange(len(both), device=x.device) % 2))
    cells, middles = torch.zeros_like(signed, dtype=torch.int64), signed.new_full((1,), torch.inf)
    largest = 0.0

    def halved(points: Tensor, cell: Tensor, *masses: Tensor) -> list[Tensor]:
        cell.add_(cell + (points[:, (depth - 1) % x.shape[1]] > middles[cell]))
        values = points[:, depth % x.shape[1]].double()
        return [values.new_zeros(2**depth).index_add_(0, cell, v) for v in (values, values**0, *masses)]

    for depth in range(int(math.log2(len(x) / _POINTS_A_CELL)) + 1):
        totals, counts, *masses = summed(halved, _ROWS, both, cells, signed, flipped)
        middles = totals / counts
        gap, chance = (float(mass.abs().sum()) / 2 for mass in masses)
        # Each sum has a relative standard error of 0.76 / sqrt(cells).
        largest = max(largest, gap**2 - chance**2 * (1 + _SURE * 2.1 / 2 ** (depth / 2)))
    return math.sqrt(largest)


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
    pairs = torch.triu_indices(dim, dim) if dim <= _MOST_CROSSED else torch.arange(dim).expand(2, -1)
    i, j = pairs.to(u.device)
    gaps = torch.cat([u - v, (u[:, i] * u[:, j] - v[:, i] * v[:, j]) / (1 + (i == j)).sqrt()], dim=1)
    chance = gaps.var(0) / len(gaps)
    squared = gaps.mean(0).square().sum() - chance.sum() - 2 * chance.norm()
    return TV_PER_RMS * math.sqrt(max(float(squared), 0)) + float(lost.double().mean(1).diff().abs())


def dependence(x: Tensor, y: Tensor) -> float:
    """Return the sum, over all functions' modes, of the correlation between paired points of one law.

    It is taken from the coordinates and their sizes, as if those were jointly normal.
    """
    both = torch.stack([x, y]).double()
    both = both[:, both.isfinite().all(2).all(0)]
    if both.shape[1] < len(x) / 2:
        return math.inf
    u = both - both[0].quantile(0.5, dim=0)
    u = (u / u[0].abs().quantile(0.9, dim=0).clamp(min=1e-300)).clamp(-3, 3)
    u = torch.cat([u, u.abs()], dim=2)
    u = u - u.mean((0, 1))
    variances, axes = torch.linalg.eigh(torch.cov(u.flatten(0, 1).T))
    first, second = u @ (axes / variances.clamp(min=1e-9).sqrt())
    correlations = torch.linalg.eigvalsh((first.T @ second + second.T @ first) / (2 * len(first)))
    # Mehler's formula. Chance alone gives the squared correlations about this much.
    chance = len(correlations) ** 2 / (4 * len(first))
    return math.expm1(min(max(-float((-correlations.clamp(max=1 - 1e-9)).log1p().sum()) - chance, 0), 100))


def errors_of_rivals(log_ratio: Tensor, second_error: float) -> tuple[float, float]:
    """Return the errors of two densities, from the logarithm of their ratio at fresh points of the true law.

    The second density brings an estimate of its own error. If the two err independently, the likeliest
    mixture of them gives each a weight in proportion to the other's squared error.
    """
    log_ratio = log_ratio.cpu().nan_to_num(0.0).clamp(-50, 50)
    apart, excess = float(-log_ratio.expm1().clamp(max=0).mean()), log_ratio.expm1()
    weights = torch.linspace(0, 1 - 1e-6, 101, dtype=torch.float64)
    likelihood = (weights[:, None] * excess).log1p().sum(1)
    # Each error is taken at the unkind end of the weights within one standard error of the best.
    least, most = weights[likelihood > likelihood.max() - 0.5][[0, -1]].tolist()
    # Errors that are not independent can give a weight of up to the second's error over their distance.
    second = apart * math.sqrt(least) if apart * least > second_error else second_error
    first = math.sqrt(max((1 - least) * apart**2, second**2 - (least + most - 1) * apart**2))
    return min(first, 1.0), second
