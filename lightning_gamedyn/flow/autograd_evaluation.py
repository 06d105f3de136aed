"""Any segment's derivatives on fixed points, by autograd through its ODE."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.flow.jacobians import inverted, times
from lightning_gamedyn.flow.segment import Divergence, Segment, Tangent


class AutogradEvaluation:
    def __init__(self, segment: Segment, s: Tensor) -> None:
        self.segment, self.s = segment, s

    def differentiate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        keep = self._is_recorded(theta)
        with recording():
            shift, jacobian = self._jacobian(_leaf(self.s), theta.clone(), keep)
        return (shift, jacobian) if keep else (shift.detach(), jacobian.detach())

    def linearise(self, theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        shift, jacobian = self.differentiate(theta)
        return shift, times(jacobian)

    def transport(self, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        keep = self._is_recorded(theta)
        with recording():
            s = _leaf(self.s)
            shift, jacobian = self._jacobian(s, theta.clone(), True)
            volume = torch.linalg.slogdet(jacobian)[1].sum() + 0 * s.sum()
            (rise,) = torch.autograd.grad(volume, s, create_graph=keep)
        if not keep:
            shift, jacobian = shift.detach(), jacobian.detach()
        return shift, jacobian, torch.linalg.solve_ex(jacobian.mT, score - rise)[0]

    def divergence(self, theta: Tensor, weight: Tensor, cross: Tensor | None = None) -> Divergence:
        with recording():
            theta = theta.clone().requires_grad_()
            shift, jacobian = self.differentiate(theta)
            whole = weight.diag_embed() if cross is None else weight.diag_embed() + cross
            cotangent = whole @ inverted(jacobian.detach()).nan_to_num(0, 0, 0).mT
            (b,) = torch.autograd.grad(jacobian, theta, cotangent)
        return Divergence(shift.detach(), times(jacobian.detach()), b)

    def tangent(self, theta: Tensor) -> Tangent:
        # The VJP is linear in its cotangent, so differentiating it gives the JVP from the same graph.
        with recording():
            theta = theta.detach().clone().requires_grad_()
            shift = self.segment.shift(self.s.clone(), theta)
            cotangent = torch.zeros_like(shift, requires_grad=True)
            (pulled,) = torch.autograd.grad(shift, theta, cotangent, create_graph=True)
        return Tangent(
            push=lambda step: torch.autograd.grad(pulled, cotangent, step, retain_graph=True)[0],
            pull=lambda v: torch.autograd.grad(shift, theta, v, retain_graph=True)[0],
        )

    def _is_recorded(self, theta: Tensor) -> bool:
        return torch.is_grad_enabled() and (self.s.requires_grad or theta.requires_grad)

    def _jacobian(self, s: Tensor, theta: Tensor, keep: bool) -> tuple[Tensor, Tensor]:
        shift = self.segment.shift(s, theta)
        rows = [
            torch.autograd.grad(y, s, retain_graph=True, create_graph=keep)[0] for y in (s + shift).sum(0)
        ]
        return shift, torch.stack(rows, dim=1)


def _leaf(x: Tensor) -> Tensor:
    return x if x.requires_grad else x.clone().requires_grad_()
