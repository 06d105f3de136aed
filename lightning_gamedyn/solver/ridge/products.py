"""Sums over samples of the products of two features, under several weights at once.

A feature, like a weight, is a row with an entry for each sample.
"""

import torch
from torch import Tensor

# Weighted rows in one matrix product. Fewer skip more of a symmetric result, and multiply less efficiently.
_ROWS, _FEWEST_FEATURES = 64, 8


def products(left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    """Return ``left · diag(w) · rightᵀ`` for each row w of the weights."""
    return torch.cat([_block(part, right, weights) for part in left.split(_height(len(weights)))], dim=1)


def half_grams(rows: Tensor, weights: Tensor) -> Tensor:
    """Return little more than one triangle of ``products(rows, rows, weights)``, flat for each weight."""
    height = _height(len(weights))
    ends = range(height, len(rows) + height, height)
    return torch.cat([_block(rows[end - height : end], rows[:end], weights).flatten(1) for end in ends], 1)


def whole_grams(halves: Tensor, size: int, count: int) -> Tensor:
    """Return the matrices for any of the ``half_grams`` of ``size`` features under ``count`` weights."""
    height, line = _height(count), torch.arange(size, device=halves.device)
    first = line - line % height
    starts = first * (first + height) // 2 + (line - first) * (first + height).clamp(max=size)
    places = starts[:, None] + line
    places = torch.where(line[:, None] >= line, places, places.T)
    return halves.index_select(1, places.flatten()).view(-1, size, size)


def gram(rows: Tensor, weight: Tensor) -> Tensor:
    """Return ``rows · diag(weight) · rowsᵀ``."""
    return whole_grams(half_grams(rows, weight[None]), len(rows), 1)[0]


def _height(count: int) -> int:
    return max(_ROWS // count, _FEWEST_FEATURES)


def _block(left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    return weights[:, None] * left @ right.T
