"""Starts for a drift that is flat, or overflows, over most of the box, as that of logit demand does.

On such a plateau Newton's method walks away from the roots, but the drift's sign still points to them.
"""

import torch
from torch import Tensor

from lightning_gamedyn.equilibria.field import HUGE, SAME, Field, seeded

_STEPS = 80
# Riedmiller and Braun's factors for a step whose sign held, and for one that turned.
_GROWTH, _SHRINKAGE = 1.2, 0.5
_FIRST_STEP, _LONGEST_STEP = 0.02, 0.1  # in box widths
_DECADES = 6  # of scales that are tried, from the box's width down


def followed_by_sign(field: Field, x: Tensor) -> Tensor:
    """Return where the points go if each coordinate heeds only the sign of its drift (Rprop).

    Where that says nothing, because the drift is 0 or has overflowed, the coordinate is drawn again.
    """
    generator = seeded()
    steps, last_sign = torch.full_like(x, _FIRST_STEP), torch.zeros_like(x)
    # A third of the points go against the drift in some coordinates, and so reach sources and saddles.
    contrary = torch.rand(x.shape, generator=generator, device="cpu") < 0.5
    contrary &= torch.arange(len(x), device="cpu")[:, None] % 3 == 0
    for _ in range(_STEPS):
        sign = field.drift(x).nan_to_num(0.0).sign()
        sign = torch.where(contrary, -sign, sign)
        turn = sign * last_sign
        steps = (steps * torch.where(turn < 0, _SHRINKAGE, _GROWTH)).clamp(max=_LONGEST_STEP)
        # A coordinate that has had a sign and lost it has overshot onto a plateau, and goes halfway back.
        overshot = (sign == 0) & (last_sign != 0)
        steps = torch.where(overshot, steps * _SHRINKAGE / _GROWTH, steps)
        lost = (sign == 0) & ~overshot
        moved = field.moved(x, torch.where(overshot, -last_sign, sign) * steps)
        if lost.any():
            landmarks = _landmarks(field, x, generator)
            redrawn = _around(field, landmarks, generator)
            moved = torch.where(lost, redrawn, moved)
            first = ((redrawn - landmarks).abs() / field.width).clamp(SAME, _FIRST_STEP)
            steps = torch.where(lost, first, steps)
        x, last_sign = moved, torch.where(overshot, last_sign, sign)
    return x


def is_mostly_flat(drift: Tensor) -> bool:
    """Whether, at a good part of the starts, some drift has vanished, overflowed or levelled off."""
    size = drift.abs()
    usable = size.nan_to_num(HUGE) < HUGE
    ordered = torch.where(usable, size, 0.0).sort(0).values
    extreme = ~usable | (size <= 1e-6 * ordered[len(ordered) * 9 // 10])
    level = ordered.diff(dim=0) <= 1e-9 * ordered[1:]
    return bool((extreme.double().mean(0) > 0.2).any() or (level.double().mean(0) > 0.5).any())


def zoomed(field: Field, centres: Tensor, count: int) -> Tensor:
    """Return points around the centres, on every scale from the box's width down."""
    generator = seeded(1)
    picks = torch.randint(len(centres), (count,), generator=generator, device="cpu")
    return _around(field, centres[picks], generator)


def _landmarks(field: Field, x: Tensor, generator: torch.Generator) -> Tensor:
    """Return for each coordinate a place near which things often happen: 0, the box's ends and its middle."""
    marks = field.centre + x.new_tensor([[-0.5], [0.5], [0.0]]) * field.width
    marks = torch.cat([marks, torch.zeros_like(marks[:1]).clamp(marks[0], marks[1])])
    return marks[torch.randint(len(marks), (len(x),), generator=generator, device="cpu")]


def _around(field: Field, centres: Tensor, generator: torch.Generator) -> Tensor:
    count, dim = centres.shape
    draws = torch.rand(count, 1 + dim, generator=generator, dtype=torch.float64, device="cpu")
    scale = 10 ** (-_DECADES * draws[:, :1] ** 2)  # The square favours the larger scales, which hold more.
    return field.domain.reflect(centres + scale * (2 * draws[:, 1:] - 1) * field.width)[0]
