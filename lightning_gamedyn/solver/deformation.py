"""How far a segment is from the identity. At a deformation of 1 it may fold, or cross a wall."""

import torch
from torch import Tensor

from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.solver.linear import Operator

POWER = 8  # samples are averaged in this power: nearly their maximum, yet no single outlier rules
FULL_DEFORMATION = 0.3  # freezes a segment. More gives fewer, whose features fit the law less well.
_ITERATIONS = 2, 2  # to warm up, and to measure. An even count evens out a rotation's two phases.


def deformations(frame: Frame, s: Tensor, shift: Tensor, stretch: Operator) -> Tensor:
    """Estimate the spectral radius of J - I at each point. Unlike a norm, it ignores harmless shear.

    Only a contraction can fold the map, so an expansion counts half, and a rotation four fifths.
    """
    start = torch.arange(1, s.shape[1] + 1, dtype=shift.dtype, device=s.device).sin()[None]
    centre = 1 + _radius(stretch, start, start.new_ones(1))[:, None] / 3
    radius = 0.75 * _radius(stretch, start, centre)
    if frame.walled:
        room = frame.standardised.room(s, shift)
        radius = torch.maximum(radius, (shift.abs() / room.clamp(min=1e-12)).amax(1))
    return radius.nan_to_num(1e3).clamp(max=1e3)


def _radius(stretch: Operator, v: Tensor, centre: Tensor) -> Tensor:
    """Return the distance of J's farthest eigenvalue from the centre, by power iteration."""
    sizes = []
    for count in _ITERATIONS:
        for _ in range(count):
            v = stretch(v) - centre * v
        sizes.append(v.square().sum(1).sqrt())
    return (sizes[1] / sizes[0].clamp(min=1e-30)) ** (1 / _ITERATIONS[1])
