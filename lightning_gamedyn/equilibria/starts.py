"""Where Newton's method starts."""

import torch
from torch import Tensor

from lightning_gamedyn.equilibria.field import Field, sobol

_FLOW_STEPS = 150
_LONGEST_MOVE = 0.05


def scattered(field: Field, count: int) -> Tensor:
    """Return points of which half fill the box, and half one three times as wide. Half touch walls."""
    place, side = sobol(count, 2 * len(field.width)).chunk(2, dim=1)
    eighth = torch.arange(count, device="cpu")[:, None] * 8 // count
    x = field.centre + (place - 0.5) * torch.where(eighth % 2 == 1, 3, 1) * field.width
    # Folding, unlike clipping, keeps the starts apart.
    x, _ = field.domain.reflect(x)
    floor, ceiling = field.domain.to_walls(x, x)
    touching = torch.where(side < 0.35, floor, torch.where(side > 0.65, ceiling, x))
    return torch.where(eighth >= 4, touching, x)


def carried_along(field: Field, x: Tensor) -> Tensor:
    """Return roughly where the drift takes the points.

    Attractors matter most, and in many dimensions Newton's method alone loses them among the saddles.
    """
    velocity = field.drift(x) / field.width
    h = torch.full_like(x[:, 0], torch.inf)
    for _ in range(_FLOW_STEPS):
        blocked = field.domain.inward(x) * velocity < 0
        free = velocity.masked_fill(blocked, 0)
        h = h.minimum(_LONGEST_MOVE / free.abs().amax(1)).nan_to_num(0.0, 0.0)
        there = field.moved(x, h[:, None] * free)
        ahead = field.drift(there) / field.width
        # A step is kept if the velocity turns little in it.
        smooth = (ahead - velocity).masked_fill(blocked, 0).norm(dim=1) <= free.norm(dim=1)
        x, velocity = torch.where(smooth[:, None], there, x), torch.where(smooth[:, None], ahead, velocity)
        h = torch.where(smooth, 1.3 * h, 0.4 * h)
    return x
