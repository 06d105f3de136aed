"""The noise's part of b, ``E[∂θTᵀ (−½ D ∇log ρ)]``, in its strong and its weak form."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.flow.segment import Patch


class Spreading(NamedTuple):
    """The map on some samples, and what the noise adds there to the velocity, or else directly to b."""

    shift: Tensor
    jacobian: Tensor
    velocity: Tensor | float = 0.0
    b: Tensor | float = 0.0


class Form:
    """No noise: the game has none, or the base distribution is taking it."""

    by_parts: Tensor | None = None  # the part of ½ D that does not show in the velocity

    def __call__(self, patch: Patch, theta: Tensor, rows: slice) -> Spreading:
        return Spreading(*patch.differentiate(theta))


class StrongForm(Form):
    """Each sample carries its score. That is cut off at ``steepest``, so a blow-up cannot feed itself."""

    def __init__(self, diffusion: Tensor, score: Tensor, steepest: Tensor) -> None:
        self.diffusion, self.score, self.steepest = diffusion, score, steepest

    def __call__(self, patch: Patch, theta: Tensor, rows: slice) -> Spreading:
        shift, jacobian, score = patch.transport(theta, self.score[rows])
        return Spreading(shift, jacobian, -self.diffusion * score.clamp(-self.steepest, self.steepest))


class WeakForm(Form):
    """By parts, the term is the gradient of ``½ tr(D J J⁻¹)`` with J⁻¹ held fixed, and needs no score."""

    def __init__(self, diffusion: Tensor, weight: Tensor) -> None:
        self.by_parts, self.diffusion, self.weight = diffusion, diffusion, weight

    def __call__(self, patch: Patch, theta: Tensor, rows: slice) -> Spreading:
        with recording():
            theta = theta.clone().requires_grad_()
            shift, jacobian = patch.differentiate(theta)
            inverse = torch.linalg.inv_ex(jacobian.detach())[0].nan_to_num(0, 0, 0)
            cotangent = self.weight[rows, None, None] * self.diffusion[:, None] * inverse.mT
            (b,) = torch.autograd.grad(jacobian.expand_as(cotangent), theta, cotangent)
        return Spreading(shift.detach(), jacobian.detach(), b=b)
