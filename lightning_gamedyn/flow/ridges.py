"""The default field: one hidden layer of ridge features beside an affine term, taken in one Euler step.

With ``u`` the whitened point, the field is ``[1, u, φ] @ θ``. Each feature ``φ = sqrt(z² + width²)`` bends
where a linear function z is 0, and is straight far from there, so the map is affine where it has no samples.
The hidden layer is fixed within a segment. That makes the map linear in θ, and its Jacobian and score
a few matrix products.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.segment import Segment, Tangent


@dataclass(frozen=True, eq=False)
class Ridges:
    """The hidden layer, in standard coordinates."""

    knots: Tensor  # (d, k): features across each coordinate's own axis
    knot_widths: Tensor  # (d, k)
    normals: Tensor  # (d, h): features in any direction, with z = s @ normals + offsets
    offsets: Tensor  # (h,)
    widths: Tensor  # (h,)


def ridge(z: Tensor, width: Tensor) -> Tensor:
    square = torch.addcmul(width * width, z, z)
    return square * square.rsqrt()  # on CPUs, quicker than sqrt


class RidgeSegment(Segment):
    method, steps = "euler", 1

    def __init__(self, frame: Frame, ridges: Ridges) -> None:
        super().__init__(frame)
        self.ridges = ridges
        self.dim = len(frame.centre)
        self.blocks = [1, self.dim, ridges.knots.numel(), len(ridges.offsets)]
        self.width = sum(self.blocks)
        self.size = self.width * self.dim

    def field(self, time: Tensor, s: Tensor, theta: Tensor) -> Tensor:
        patch = self.patch(s)
        constant, affine, axial, oblique = theta.view(-1, self.dim).split(self.blocks)
        v = torch.addmm(constant, s, self.frame.whitening @ affine)
        return v + patch.axial.flatten(1) @ axial + patch.oblique @ oblique

    def patch(self, s: Tensor) -> "RidgePatch":
        affine = self.width == 1 + self.dim and not self.frame.walled
        return AffinePatch(self, s) if affine else RidgePatch(self, s)


class RidgePatch:
    """The hidden layer's values and derivatives on fixed points, each computed once."""

    def __init__(self, segment: RidgeSegment, s: Tensor) -> None:
        self.segment, self.frame, self.ridges, self.s = segment, segment.frame, segment.ridges, s

    def _axial_z(self) -> Tensor:
        return self.s[:, :, None] - self.ridges.knots

    def _oblique_z(self) -> Tensor:
        return torch.addmm(self.ridges.offsets, self.s, self.ridges.normals)

    @property
    def axial(self) -> Tensor:
        return ridge(self._axial_z(), self.ridges.knot_widths)

    @property
    def oblique(self) -> Tensor:
        return ridge(self._oblique_z(), self.ridges.widths)

    @cached_property
    def features(self) -> Tensor:
        ones = self.s.new_ones(len(self.s), 1)
        return torch.cat([ones, self.s @ self.frame.whitening, self.axial.flatten(1), self.oblique], dim=1)

    def _ridge_values(self) -> tuple[Tensor, Tensor]:
        _, _, axial, oblique = self.features.split(self.segment.blocks, dim=1)
        return axial.unflatten(1, self.ridges.knots.shape), oblique

    @cached_property
    def slopes(self) -> tuple[Tensor, Tensor]:
        axial, oblique = self._ridge_values()
        return self._axial_z() / axial, self._oblique_z() / oblique

    @cached_property
    def curvatures(self) -> tuple[Tensor, Tensor]:
        axial, oblique = self._ridge_values()
        return self.ridges.knot_widths**2 / axial**3, self.ridges.widths**2 / oblique**3

    @cached_property
    def gate(self) -> Tensor | None:
        return self.frame.gate(self.s) if self.frame.walled else None

    @cached_property
    def gate_derivatives(self) -> tuple[Tensor, Tensor]:
        return self.frame.gate_derivatives(self.s)

    def tangent(self, theta: Tensor | None = None) -> Tangent:
        def gated(v: Tensor) -> Tensor:
            return v if self.gate is None else v * self.gate

        return Tangent(
            push=lambda step: gated(self.features @ step.view(-1, self.segment.dim)),
            pull=lambda v: (gated(v).T @ self.features).T.flatten(),
        )

    def differentiate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return self._gated(*self._field(theta))

    def transport(self, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # ∂ₘ log det J = Σ J⁻¹[k, i] ∂ₘ J[i, k], and a ridge's second derivative has rank one.
        v, gradient = self._field(theta)
        shift, jacobian = self._gated(v, gradient)
        inverse = torch.linalg.inv_ex(jacobian)[0]
        _, axial, oblique = self._weights(theta)
        gated = inverse if self.gate is None else inverse * self.gate[:, None, :]
        axial_curvature, oblique_curvature = self.curvatures
        rise = (torch.bmm(gated.transpose(0, 1), axial.mT).transpose(0, 1) * axial_curvature).sum(2)
        if len(oblique):
            rise = rise + (gated.flatten(1) @ oblique.T * oblique_curvature) @ self.ridges.normals.T
        if self.gate is not None:
            first, second = self.gate_derivatives
            own = inverse.diagonal(dim1=1, dim2=2)
            rise = rise + first * (inverse.mT * gradient).sum(2) + own * second * v
            rise = rise + ((own * first)[:, :, None] * gradient).sum(1)
        return shift, jacobian, ((score - rise)[:, :, None] * inverse).sum(1)

    def divergence_weights(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return what a feature's value and its slope count for in ``Σ weight ∂ᵢ(gateᵢ feature)``."""
        if self.gate is None:
            return torch.zeros_like(weight), weight
        return weight * self.gate_derivatives[0], weight * self.gate

    def divergences(self, weight: Tensor) -> Tensor:
        """Return ``Σ weight ∂ᵢ(gateᵢ feature)`` over the points, for each feature and each output i."""
        on_value, on_slope = self.divergence_weights(weight)
        axial, oblique = self.slopes
        slopes = [
            torch.zeros_like(weight[:1]),
            self.frame.whitening * on_slope.sum(0),
            torch.diag_embed((axial * on_slope[:, :, None]).sum(0).T).transpose(0, 1).flatten(0, 1),
            oblique.T @ on_slope * self.ridges.normals.T,
        ]
        return torch.cat(slopes) + self.features.T @ on_value

    def _weights(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return what each slope adds to the field's transposed gradient."""
        d = self.segment.dim
        _, affine, axial, oblique = theta.view(-1, d).split(self.segment.blocks)
        outer = self.ridges.normals.T[:, :, None] * oblique[:, None, :]
        return self.frame.whitening @ affine, axial.view(d, -1, d), outer.flatten(1)

    def _field(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        n, d = self.s.shape
        affine, axial, oblique = self._weights(theta)
        axial_slope, oblique_slope = self.slopes
        transposed = torch.baddbmm(affine[:, None], axial_slope.transpose(0, 1), axial).transpose(0, 1)
        if len(oblique):
            transposed = (oblique_slope @ oblique).view(n, d, d) + transposed
        return self.features @ theta.view(-1, d), transposed.mT

    def _gated(self, v: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        if self.gate is None:
            return v, gradient + torch.eye(v.shape[1], dtype=v.dtype, device=v.device)
        own = torch.diag_embed(1 + self.gate_derivatives[0] * v)
        return self.gate * v, torch.addcmul(own, self.gate[:, :, None], gradient)


class AffinePatch(RidgePatch):
    """With no features all points share one Jacobian, so many dimensions cost little."""

    def transport(self, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shift, jacobian = self.differentiate(theta)
        return shift, jacobian, score @ torch.linalg.inv_ex(jacobian[0])[0]

    def _field(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        weights = theta.view(-1, self.segment.dim)
        return self.features @ weights, (self.frame.whitening @ weights[1:]).T[None]
