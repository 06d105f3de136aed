"""A Gaussian kernel estimate, whose kernel has the shape of the samples' covariance."""

import math

import torch
from torch import Tensor

from benchmarks.peers.whitened import WhitenedPaths

_ROWS = 16  # so that a block of exponents stays in the cache
_LEAST_EXPONENT = -80.0  # below this, float32 goes subnormal and slow


def bandwidths(paths: WhitenedPaths) -> list[float]:
    """Return widths from a quarter of Scott's rule to twice it."""
    count, dim = paths.samples.shape
    return [count ** (-1 / (dim + 4)) * 2 ** (rung / 4) for rung in range(-8, 5)]


def log_density(paths: WhitenedPaths, bandwidth: float, points: Tensor) -> Tensor:
    whitened, change = paths.whiten(points)
    centres, x = paths.samples / bandwidth, whitened / bandwidth
    count, dim = centres.shape
    own, columns = -centres.square().sum(1) / 2, centres.T.contiguous()
    exponents, sums = torch.empty(_ROWS, count), []
    for rows in x.split(_ROWS):
        block = torch.addmm(own, rows, columns, out=exponents[: len(rows)])
        largest = block.amax(1)
        sums.append(block.sub_(largest[:, None]).clamp_(min=_LEAST_EXPONENT).exp_().sum(1).log() + largest)
    scale = math.log(count) + dim * math.log(bandwidth * math.sqrt(2 * math.pi)) - change
    return torch.cat(sums) - x.square().sum(1) / 2 - scale
