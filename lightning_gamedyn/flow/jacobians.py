"""Small matrices, one for each point, as ``[point, output, input]``. A single one stands for all points."""

from collections.abc import Callable

import torch
from torch import Tensor

_MOST_ELIMINATED = 16  # beyond this dimension, LAPACK's cost for each call no longer matters


def times(jacobian: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function that multiplies each point's vector by its matrix."""
    if len(jacobian) == 1:
        return lambda v: v @ jacobian[0].T
    return lambda v: (jacobian.permute(1, 2, 0) * v.T).sum(1).T


def inverted(jacobian: Tensor) -> Tensor:
    """Invert by Gauss-Jordan elimination on all points at once. Near the identity it needs no pivoting."""
    if jacobian.requires_grad or len(jacobian) == 1 or jacobian.shape[1] > _MOST_ELIMINATED:
        return torch.linalg.inv_ex(jacobian)[0]
    a = jacobian.permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
    for p in range(len(a)):
        column = a[:, p].clone()
        a[:, p] = 0
        a[p, p] = 1
        row = a[p] / column[p]
        a.addcmul_(column[:, None], row, value=-1)
        a[p] = row
    return a.permute(2, 0, 1)
