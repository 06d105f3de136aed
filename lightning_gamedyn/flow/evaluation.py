"""A segment's derivatives on fixed points, in standard coordinates.

Jacobians are ``[point, output, input]``. An affine map gives one, which stands for all the points.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.autodiff import recording

_MOST_ELIMINATED = 16  # beyond this dimension, LAPACK's cost for each call no longer matters


class Tangent(NamedTuple):
    """The map's derivative in θ: ``push`` is the JVP and ``pull`` the VJP."""

    push: Callable[[Tensor], Tensor]
    pull: Callable[[Tensor], Tensor]


class Linearised(NamedTuple):
    shift: Tensor
    stretch: Callable[[Tensor], Tensor]  # multiplies each point's vector by its Jacobian
    b: Tensor | float = 0.0  # from ``divergence``


class Evaluation:
    """By autograd through ``shift(s, θ)``, which suits any segment. Subclasses know quicker ways."""

    def __init__(self, shift: Callable[[Tensor, Tensor], Tensor], s: Tensor) -> None:
        self.shift, self.s = shift, s

    def differentiate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return each point's shift, and the Jacobian of the map. Both are differentiable."""
        keep = self._is_recorded(theta)
        with recording():
            shift, jacobian = self._by_rows(_leaf(self.s), theta.clone(), keep)
        return (shift, jacobian) if keep else (shift.detach(), jacobian.detach())

    def linearise(self, theta: Tensor) -> Linearised:
        shift, jacobian = self.differentiate(theta)
        return Linearised(shift, times(jacobian))

    def transport(self, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the shift, the Jacobian J, and the image's score ``J⁻ᵀ (score - ∇ log det J)``."""
        keep = self._is_recorded(theta)
        with recording():
            s = _leaf(self.s)
            shift, jacobian = self._by_rows(s, theta.clone(), True)
            volume = torch.linalg.slogdet(jacobian)[1].sum() + 0 * s.sum()
            (rise,) = torch.autograd.grad(volume, s, create_graph=keep)
        if not keep:
            shift, jacobian = shift.detach(), jacobian.detach()
        return shift, jacobian, torch.linalg.solve_ex(jacobian.mT, score - rise)[0]

    def divergence(self, theta: Tensor, weight: Tensor, cross: Tensor | None = None) -> Linearised:
        """Return the map with ``b = Σ weight[n, i] ∂(∂θTᵢ)/∂yᵢ``, over the points n and outputs i.

        Correlated noise adds ``Σ cross[n, i, j] ∂(∂θTᵢ)/∂yⱼ``, where ``cross`` has no diagonal.
        """
        with recording():
            theta = theta.clone().requires_grad_()
            shift, jacobian = self.differentiate(theta)
            whole = weight.diag_embed() if cross is None else weight.diag_embed() + cross
            cotangent = whole @ inverted(jacobian.detach()).nan_to_num(0, 0, 0).mT
            (b,) = torch.autograd.grad(jacobian, theta, cotangent)
        return Linearised(shift.detach(), times(jacobian.detach()), b)

    def tangent(self, theta: Tensor) -> Tangent:
        # The VJP is linear in its cotangent, so differentiating it gives the JVP from the same graph.
        with recording():
            theta = theta.detach().clone().requires_grad_()
            shift = self.shift(self.s.clone(), theta)
            cotangent = torch.zeros_like(shift, requires_grad=True)
            (pulled,) = torch.autograd.grad(shift, theta, cotangent, create_graph=True)
        return Tangent(
            push=lambda step: torch.autograd.grad(pulled, cotangent, step, retain_graph=True)[0],
            pull=lambda v: torch.autograd.grad(shift, theta, v, retain_graph=True)[0],
        )

    def _is_recorded(self, theta: Tensor) -> bool:
        return torch.is_grad_enabled() and (self.s.requires_grad or theta.requires_grad)

    def _by_rows(self, s: Tensor, theta: Tensor, keep: bool) -> tuple[Tensor, Tensor]:
        shift = self.shift(s, theta)
        totals = (s + shift).sum(0)
        rows = [torch.autograd.grad(y, s, retain_graph=True, create_graph=keep)[0] for y in totals]
        return shift, torch.stack(rows, dim=1)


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


def _leaf(x: Tensor) -> Tensor:
    return x if x.requires_grad else x.clone().requires_grad_()
