"""Reflection in the walls of a box. An infinite wall is no wall."""

import torch
from torch import Tensor


def fold(x: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Mirror points into the box, as often as it takes. Return them, and -1 where that flipped an axis."""
    boxed = lower.isfinite() & upper.isfinite()
    period = torch.where(boxed, 2 * (upper - lower), 1.0)
    origin = torch.where(boxed, lower, 0.0)
    outside = (x < lower) | (x > upper)
    x = torch.where(boxed & outside, origin + (x - origin) % period, x)
    below, above = x < lower, x > upper
    x = torch.where(below, 2 * lower - x, torch.where(above, 2 * upper - x, x))
    return x.clamp(lower, upper), 1 - 2 * (below | above).to(x.dtype)
