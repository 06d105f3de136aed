"""How far a segment is from the identity. At a strain of 1 it may fold, or cross a wall."""

import torch
from torch import Tensor

from lightning_gamedyn.flow.frame import Frame

# Samples' strains are averaged in this power: nearly their maximum, yet no single outlier rules.
STRAIN_POWER = 8
_WARM_UP, _MEASURED = 2, 4


def strains(frame: Frame, s: Tensor, shift: Tensor, jacobian: Tensor) -> Tensor:
    """Estimate the spectral radius of J - I at each point. Unlike a norm, it ignores harmless shear."""
    v = torch.arange(1, s.shape[1] + 1, dtype=s.dtype, device=s.device).sin().expand_as(s)
    sizes = []
    for count in (_WARM_UP, _MEASURED):
        for _ in range(count):
            v = (jacobian * v[:, None, :]).sum(2) - v
        sizes.append(v.norm(dim=1))
    strain = (sizes[1] / sizes[0].clamp(min=1e-30)) ** (1 / _MEASURED)
    if frame.walled:
        room = torch.where(shift < 0, s - frame.standard(frame.lower), frame.standard(frame.upper) - s)
        strain = torch.maximum(strain, (shift.abs() / room.clamp(min=1e-12)).amax(1))
    return strain.nan_to_num(1e3).clamp(max=1e3)
