"""Newton's method from many starts at once, for rest points inside the walls and on them.

At a rest point each coordinate has no drift, or is pressed against a wall. With the drift's rows scaled to
unit slope, both cases say that ``clamp(x + drift, lower, upper) - x`` is 0, and that is the equation solved.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.equilibria.field import TOLERANCE, Field

_MOST_ITERATIONS = 60
# Longer steps than Newton's reach a multiple root in a few iterations, and shorter ones tame a steep drift.
_STEP_FACTORS = (1.0, 2.0, 4.0, 0.5, 0.2, 0.03, 0.002)
_LONGEST_STEP = 2.0
_SINGULAR = TOLERANCE / 100
_FARTHEST = 1 / _SINGULAR
_ALOOF = 100.0
_JACOBIAN_ENTRIES = 2**22


class System(NamedTuple):
    """The equation near ``n`` points, where a step ``s`` changes ``residual`` by ``matrix @ s``."""

    residual: Tensor
    matrix: Tensor
    weights: Tensor  # What each row of the drift was divided by.
    held: Tensor  # The coordinates that head for a wall rather than for a zero of their drift.


def linearised(field: Field, x: Tensor, aloof: float = 1.0) -> System:
    drift, slopes = field.drift(x), field.slopes(x)
    longest = _LONGEST_STEP * field.scale(x)[:, None]
    weights = slopes.norm(dim=2).maximum(drift.abs() / longest).clamp(min=1e-300)
    pull = drift / weights
    residual = _residual(field, x, pull, aloof)
    held = (pull - residual).abs() > 16 * field.resolution(x)[:, None]
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    matrix = torch.where(held[:, :, None], -aloof * identity, slopes / weights[:, :, None])
    return System(residual, matrix, weights, held)


def _residual(field: Field, x: Tensor, pull: Tensor, aloof: float) -> Tensor:
    down, up = field.domain.gaps(x)
    return pull.clamp(aloof * down / field.width, aloof * up / field.width)


def search(field: Field, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Solve from all the starts, in batches that fit in memory."""
    # A wall near a saddle draws the search away from it, so half the runs heed a wall only from close by.
    second_half = torch.arange(len(starts), device=starts.device) // 16 % 2 == 1
    runs = [
        solve(field, batch, aloof)
        for half, aloof in ((starts[~second_half], 1.0), (starts[second_half], _ALOOF))
        for batch in half.split(max(1, _JACOBIAN_ENTRIES // starts.shape[1] ** 2))
    ]
    return torch.cat([ends for ends, _ in runs]), torch.cat([converged for _, converged in runs])


def solve(field: Field, starts: Tensor, aloof: float = 1.0) -> tuple[Tensor, Tensor]:
    """Return where each start ends, and whether that is a rest point.

    The distance to a wall counts ``aloof`` times, which changes the way to the roots but not the roots.
    """
    x = starts.clone()
    converged = torch.zeros(len(x), dtype=torch.bool, device=x.device)
    going = torch.arange(len(x), device=x.device)
    for _ in range(_MOST_ITERATIONS):
        if len(going) == 0:
            break
        here = x[going]
        system = linearised(field, here, aloof)
        step = newton_step(system)
        scale, resolution = field.scale(here), field.resolution(here)
        converged[going] = system.residual.abs().amax(1) <= TOLERANCE * scale + 16 * resolution
        length = step.abs().amax(1)
        fraction = (_LONGEST_STEP * scale / length).clamp(max=1)
        trials = field.moved(here, x.new_tensor(_STEP_FACTORS)[:, None, None] * (fraction[:, None] * step))
        residuals = _residual(field, trials, field.drift(trials) / system.weights, aloof)
        merit, best = residuals.square().sum(2).nan_to_num(torch.inf).min(0)
        better = merit < (1 - 1e-3 * fraction) * system.residual.square().sum(1)
        x[going[better]] = trials[best[better], better.nonzero()[:, 0]]
        going = going[better & (length > 4 * resolution) & (scale < _FARTHEST)]
    return x, converged


def newton_step(system: System) -> Tensor:
    """Return the shortest step that makes the linearised residual least."""
    target = -system.residual.nan_to_num(0.0)[:, :, None]
    factors, pivots, _ = torch.linalg.lu_factor_ex(system.matrix.nan_to_num(0.0))
    step = torch.linalg.lu_solve(factors, pivots, target)
    singular = ~(factors.diagonal(dim1=1, dim2=2).abs().amin(1) > _SINGULAR)
    if singular.any():
        inverse = torch.linalg.pinv(system.matrix[singular].nan_to_num(0.0), atol=_SINGULAR, rtol=0.0)
        step[singular] = inverse @ target[singular]
    return step[:, :, 0]
