"""Matrix-free solvers for ``A x = b``, with A symmetric and positive semi-definite."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]

# A guess that only just passes would lag behind b and then jump, which step control takes for an error. So it
# gets a few iterations, unless it is right to rounding.
_FEWEST_FROM_A_GUESS, _SOLVED = 3, 1e-12


class Solve(NamedTuple):
    value: Tensor
    iterations: int
    residual: Tensor | None  # relative to b; NaN if the solve broke down, and None if it was not measured


def conjugate_gradient(
    product: Operator,
    b: Tensor,
    precondition: Operator,
    guess: Tensor | None,
    tolerance: float,
    limit: int,
    least: float = 0.0,
) -> Solve:
    """Solve by preconditioned conjugate gradient, with the residual in the preconditioner's norm.

    The tolerance is relative to b, or to ``least`` if that is larger.

    A direction with no curvature gets no step: with a semi-definite A, rounding can give one, and the
    textbook step along it would be infinite. A tolerance of 0 takes every iteration, and reads nothing back.
    """
    x, r = (torch.zeros_like(b), b) if guess is None else (guess, b - product(guess))
    z = precondition(r)
    size = r @ z
    full = size if guess is None else b @ precondition(b)
    full = full.clamp(min=max(least**2, torch.finfo(b.dtype).tiny))
    direction, done, fewest = z, 0, 0 if guess is None else _FEWEST_FROM_A_GUESS
    while done < limit:
        enough = tolerance if done >= fewest else min(tolerance, _SOLVED)
        if tolerance and not size > enough**2 * full:
            break
        image = product(direction)
        curvature = direction @ image
        step = torch.where(curvature > 0, size / curvature, 0.0)
        x, r = x + step * direction, r - step * image
        z = precondition(r)
        size, previous = r @ z, size
        direction = z + torch.where(previous > 0, size / previous, 0.0) * direction
        done += 1
        size = torch.where(curvature > 0, size, torch.nan)
    return Solve(x, done, (size.abs() / full).sqrt())


def minres(product: Operator, b: Tensor, tolerance: float, limit: int) -> Solve:
    """Solve as the paper does: by MINRES from zero, with no preconditioner. SciPy runs it on the host."""
    from scipy.sparse.linalg import LinearOperator
    from scipy.sparse.linalg import minres as scipy_minres

    steps: list[object] = []
    operator = LinearOperator((len(b), len(b)), lambda v: product(b.new_tensor(v)).cpu().numpy(), dtype=float)
    value, _ = scipy_minres(operator, b.cpu().numpy(), rtol=tolerance, maxiter=limit, callback=steps.append)
    x = b.new_tensor(value)
    return Solve(x, len(steps), (b - product(x)).norm() / b.norm().clamp(min=1e-300))
