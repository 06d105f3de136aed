"""How fast the quickest mode of θ decays, which limits an explicit step."""

import torch
from torch import Tensor

from lightning_gamedyn.solver.projection import Projection

_NUDGE = 1e-6
_MOST_ITERATIONS = 10
_MARGIN = 1.2


def decay_rate(projection: Projection, t: float, theta: Tensor, seed: int) -> float:
    """Estimate the spectral radius of the rate's Jacobian, by power iteration on differences."""
    base = projection(t, theta)
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(len(theta), generator=generator, dtype=torch.float64, device="cpu").to(theta)

    def size(v: Tensor) -> float:
        return base.metric.rms(base.metric.push(v))

    v, radius, before = base.precondition(noise), 0.0, 0.0
    length = size(v)
    for done in range(_MOST_ITERATIONS):
        projection.warm_start(base.value)
        v = projection(t, theta + v * (_NUDGE / max(length, 1e-300))).value - base.value
        length = size(v)
        radius, before = length / _NUDGE, radius
        if done >= 2 and radius <= 1.05 * before:
            break
    return _MARGIN * max(radius, before)
