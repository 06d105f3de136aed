"""Whether payoffs and noise that read the time ever stop changing."""

import math

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE

_POINTS = 64
# The times looked at: each 1% after the last, so that a later pulse is seen, and then a few far ones.
_NEAR = [1.01**k for k in range(1000)]
_FAR = [math.pi**k for k in range(9, 24)]
_LATE = 5  # of the far ones. The equation has to be the same at all of them.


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
