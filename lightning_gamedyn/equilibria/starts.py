"""Where Newton's method starts.

A drift may be flat, or overflow, over most of the box, as that of logit demand does. On such a plateau
Newton's method walks away from the roots, but the drift's sign still points to them.
"""

import torch
from torch import Tensor

from lightning_gamedyn.equilibria.field import HUGE, SAME, Field, seeded, sobol

_FLOW_STEPS, _SIGN_STEPS = 150, 80
_LONGEST_MOVE = 0.05
# Riedmiller and Braun's factors for a step whose sign held, and for one that turned.
_GROWTH, _SHRINKAGE = 1.2, 0.5
_FIRST_STEP, _LONGEST_STEP = 0.02, 0.1  # in box widths
_DECADES = 6  # of scales that are tried, from the box's width down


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


def followed_by_sign(field: Field, x: Tensor) -> Tensor:
    """Return where the points go if each coordinate heeds only the sign of its drift (Rprop).

    Where that says nothing, because the drift is 0 or has overflowed, the coordinate is drawn again.
    """
    generator = seeded()
    steps, last_sign = torch.full_like(x, _FIRST_STEP), torch.zeros_like(x)
    # A third of the points go against the drift in some coordinates, and so reach sources and saddles.
    contrary = torch.rand(x.shape, generator=generator, device="cpu") < 0.5
    contrary &= torch.arange(len(x), device="cpu")[:, None] % 3 == 0
    for _ in range(_SIGN_STEPS):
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
