"""The default field: one hidden layer of ridge features beside an affine term, taken in one Euler step.

With ``u`` the whitened point, output i of the field is ``[1, u, oblique, axialᵢ] @ θ[:, i]``. Each feature
``sqrt(z² + width²)`` bends where a linear function z is 0, and is straight far from there, so the map is
affine where it has no samples. The hidden layer is fixed within a segment. That makes the map linear in θ,
and its Jacobian and score a few matrix products.

Inside this file the points lie along the last axis, where a CPU is two to three times as quick.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.flow.evaluation import Evaluation, Linearised, Tangent, inverted, times
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.segment import Segment

# Up to this dimension, a Jacobian for each point costs no more than the sweeps that stand in for it.
DENSE_DIM = 8
_SWEEPS = 2  # of Jacobi's iteration for J⁻¹. Each divides the error by about 4.
_LEAST_DIAGONAL = 0.2  # of J, so that a sample at which the map nearly folds cannot rule b


@dataclass(frozen=True, eq=False)
class Ridges:
    """The hidden layer, in standard coordinates."""

    knots: Tensor  # (d, k): axial features, which read one coordinate and move only that one
    knot_widths: Tensor  # (d, k)
    normals: Tensor  # (d, h): oblique features, with z = s @ normals + offsets, which move all coordinates
    offsets: Tensor  # (h,)
    widths: Tensor  # (h,)


def ridge(z: Tensor, width: Tensor) -> Tensor:
    """Return the features at ``(..., n)`` values of z, for ``(...)`` widths."""
    square = torch.addcmul(width[..., None] ** 2, z, z)
    return square * square.rsqrt()  # on CPUs, quicker than sqrt


class RidgeSegment(Segment):
    def __init__(self, frame: Frame, ridges: Ridges) -> None:
        super().__init__(frame)
        self.ridges, self.dim = ridges, len(frame.centre)
        self.directions = torch.cat([frame.whitening, ridges.normals], dim=1)  # of u, and of the oblique z
        self.blocks = [1, self.directions.shape[1], ridges.knots.shape[1]]  # of θ's rows
        self.size = sum(self.blocks) * self.dim
        self.width = 1 + self.directions.shape[1] + ridges.knots.numel()
        self.is_affine = self.width == 1 + self.dim and not frame.walled

    def shift(self, s: Tensor, theta: Tensor) -> Tensor:
        ridges, points = self.ridges, s.T.contiguous()
        constant, sloped, axial = theta.view(-1, self.dim).split(self.blocks)
        v = torch.addmm(constant.T, (self.frame.whitening @ sloped[: self.dim]).T, points)
        if not self.is_affine:
            z = torch.addmm(ridges.offsets[:, None], ridges.normals.T, points)
            v = torch.addmm(v, sloped[self.dim :].T, ridge(z, ridges.widths))
            v = v + _combined(axial, ridge(points[:, None] - ridges.knots[:, :, None], ridges.knot_widths))
        return self.frame.gated(v.T, points.T)

    def in_float32(self) -> "RidgeSegment":
        return RidgeSegment(self.frame.in_float32(), Ridges(*(x.float() for x in vars(self.ridges).values())))

    def evaluation(self, s: Tensor) -> "RidgeEvaluation":
        return AffineEvaluation(self, s) if self.is_affine else RidgeEvaluation(self, s)


class RidgeEvaluation(Evaluation):
    """The hidden layer's values and derivatives on fixed points, each computed once."""

    def __init__(self, segment: RidgeSegment, s: Tensor) -> None:
        super().__init__(segment.shift, s)
        self.segment, self.frame, self.points = segment, segment.frame, s.T.contiguous()
        ridges, d = segment.ridges, segment.dim
        self._z = torch.addmm(ridges.offsets[:, None], ridges.normals.T, self.points)
        rows = [torch.ones_like(self.points[:1]), self.frame.whitening.T @ self.points]
        self.shared = torch.cat([*rows, ridge(self._z, ridges.widths)])  # (1 + d + h, n)
        self.oblique = self.shared[1 + d :]
        self.axial = ridge(self.points[:, None] - ridges.knots[:, :, None], ridges.knot_widths)  # (d, k, n)
        self.gate = self.frame.gate(self.points.T).T if self.frame.walled else None

    @cached_property
    def slopes(self) -> Tensor:
        """Of u and the oblique features, each along its own direction."""
        return torch.cat([torch.ones_like(self.points), self._z / self.oblique])

    @cached_property
    def axial_slopes(self) -> Tensor:
        return (self.points[:, None] - self.segment.ridges.knots[:, :, None]) / self.axial

    @cached_property
    def gate_derivatives(self) -> tuple[Tensor, Tensor]:
        _, first, second = self.frame.gates(self.points.T)
        return first.T, second.T

    @cached_property
    def _curvatures(self) -> tuple[Tensor, Tensor]:
        widths, knot_widths = self.segment.ridges.widths[:, None], self.segment.ridges.knot_widths[..., None]
        return widths**2 / self.oblique**3, knot_widths**2 / self.axial**3

    def gated(self, v: Tensor) -> Tensor:
        return v if self.gate is None else v * self.gate

    def tangent(self, theta: Tensor | None = None) -> Tangent:
        return Tangent(lambda step: self.gated(self._field(step)).T, lambda v: self._pull(self.gated(v.T)))

    def differentiate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        v = self._field(theta)
        return self.gated(v).T, self._jacobian(v, self._gradient(theta))

    def linearise(self, theta: Tensor) -> Linearised:
        if self.segment.dim <= DENSE_DIM or self.segment.is_affine:
            return super().linearise(theta)
        shift, diagonal, rest = self._structured(theta)
        return Linearised(shift, lambda w: (diagonal * w.T + rest(w.T)).T)

    def transport(self, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # ∂ₘ log det J = Σ J⁻¹[k, i] ∂ₘ J[i, k], and a ridge's second derivative has rank one.
        v, gradient, d = self._field(theta), self._gradient(theta), self.segment.dim
        jacobian = self._jacobian(v, gradient)
        inverse = inverted(jacobian).permute(1, 2, 0)
        own, normals = inverse.diagonal().T, self.segment.ridges.normals
        _, sloped, axial = self._blocks(theta)
        along = (normals.T[:, :, None] * sloped[d:, None]).flatten(1) @ self.gated(inverse).flatten(0, 1)
        of_oblique, of_axial = self._curvatures
        rise = normals @ (along * of_oblique) + self.gated(own) * _combined(axial, of_axial)
        if self.gate is not None:
            first, second = self.gate_derivatives
            rise = rise + first * (inverse.transpose(0, 1) * gradient).sum(1) + own * second * v
            rise = rise + ((own * first)[:, None] * gradient).sum(0)
        return self.gated(v).T, jacobian, ((score.T - rise)[:, None] * inverse).sum(0).T

    def divergence(self, theta: Tensor, weight: Tensor, cross: Tensor | None = None) -> Linearised:
        if self.segment.dim > DENSE_DIM:
            return self._probed_divergence(theta, weight, cross)
        shift, jacobian = self.differentiate(theta)
        d, inverse = self.segment.dim, inverted(jacobian).nan_to_num(0, 0, 0)
        cotangent = inverse.permute(1, 2, 0) * weight.T
        cotangent = cotangent if cross is None else cotangent + (inverse @ cross.mT).permute(1, 2, 0)
        moments = (self.gated(cotangent).flatten(0, 1) @ self.slopes.T).view(d, d, -1)
        sloped = (moments * self.segment.directions[:, None]).sum(0).T
        return Linearised(shift, times(jacobian), self._divergence(cotangent.diagonal().T, sloped))

    def first_divergence(self, weight: Tensor, cross: Tensor | float = 0.0) -> Tensor:
        """Return the divergence's b at θ = 0, where it needs no Jacobian. ``cross`` is from ``across``."""
        return self._divergence(weight.T, self._along_axes(weight.T) + cross)

    def across(self, weight: Tensor, cross: Tensor) -> Tensor:
        """Return the shared slopes' part of b at θ = 0, for one ``cross`` matrix and ``(n,)`` weights."""
        return self.slopes @ self.gated(weight[None]).T * (cross @ self.segment.directions).T

    def _structured(self, theta: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """Return the shift, J's diagonal, and the product with the rest, which costs what the field does."""
        v, directions, (_, sloped, axial) = self._field(theta), self.segment.directions, self._blocks(theta)
        shared = self.gated(sloped.T * directions @ self.slopes)
        diagonal = 1 + shared + self.gated(_combined(axial, self.axial_slopes))
        diagonal = diagonal if self.gate is None else diagonal + self.gate_derivatives[0] * v

        def rest(w: Tensor) -> Tensor:
            return torch.addcmul(self.gated(sloped.T @ (directions.T @ w * self.slopes)), shared, w, value=-1)

        return self.gated(v).T, diagonal, rest

    def _probed_divergence(self, theta: Tensor, weight: Tensor, cross: Tensor | None) -> Linearised:
        """Take J⁻¹ as a diagonal, plus Hutchinson's estimate of the rest from one random sign vector."""
        (shift, diagonal, rest), directions = self._structured(theta), self.segment.directions
        # Far digits of the points serve as random signs that any rank, or a resumed fit, finds again.
        # Farther ones would be flipped by rounding errors.
        signs = 1 - 2 * ((self.points * 2**9).floor() % 2)
        scale, correction = 1 / diagonal.clamp(min=_LEAST_DIAGONAL), torch.zeros_like(signs)
        for _ in range(_SWEEPS):
            correction = -scale * rest(torch.addcmul(correction, scale, signs))
        own, probed = scale * weight.T, signs * weight.T
        sloped_part = self._along_axes(own) + (directions.T @ correction * self.slopes) @ self.gated(probed).T
        own = own + correction * probed
        if cross is not None:
            # The mean matrix is taken exactly at J = I, so the signs estimate only what that leaves.
            size = weight.sum(1) / weight.sum().clamp(min=1e-300)
            mean, solved = cross.sum(0), torch.addcmul(correction, scale, signs)
            sloped_part += self.across(size, mean)
            for left, right in ((solved, times(cross)(signs.T).T), (-signs, mean @ signs * size)):
                sloped_part += (directions.T @ left * self.slopes) @ self.gated(right).T
                own += left * right
        b = self._divergence(own, sloped_part)
        return Linearised(shift, lambda w: (diagonal * w.T + rest(w.T)).T, b)

    def _along_axes(self, weight: Tensor) -> Tensor:
        return self.slopes @ self.gated(weight).T * self.segment.directions.T

    def _divergence(self, own: Tensor, sloped: Tensor) -> Tensor:
        """Return b from the weighted diagonal of J⁻¹, and from the part that the shared slopes give."""
        axial = _summed(self.axial_slopes, self.gated(own))
        b = torch.cat([torch.zeros_like(sloped[:1]), sloped, axial]).flatten()
        return b if self.gate is None else b + self._pull(own * self.gate_derivatives[0])

    def _blocks(self, theta: Tensor) -> tuple[Tensor, ...]:
        return theta.view(-1, self.segment.dim).split(self.segment.blocks)

    def _field(self, theta: Tensor) -> Tensor:
        weights, shared = theta.view(-1, self.segment.dim), len(self.shared)
        return torch.addmm(_combined(weights[shared:], self.axial), weights[:shared].T, self.shared)

    def _pull(self, v: Tensor) -> Tensor:
        return torch.cat([self.shared @ v.T, _summed(self.axial, v)]).flatten()

    def _gradient(self, theta: Tensor) -> Tensor:
        """Return the field's slopes, as ``[output, input, point]``."""
        d, (_, sloped, axial) = self.segment.dim, self._blocks(theta)
        gradient = ((sloped.T[:, None] * self.segment.directions).flatten(0, 1) @ self.slopes).view(d, d, -1)
        gradient.diagonal().add_(_combined(axial, self.axial_slopes).T)
        return gradient

    def _jacobian(self, v: Tensor, gradient: Tensor) -> Tensor:
        jacobian = gradient.clone() if self.gate is None else gradient * self.gate[:, None]
        jacobian.diagonal().add_(1 if self.gate is None else (1 + self.gate_derivatives[0] * v).T)
        return jacobian.permute(2, 0, 1)


class AffineEvaluation(RidgeEvaluation):
    """With no features all points share one Jacobian, so many dimensions cost little."""

    def transport(self, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shift, jacobian = self.differentiate(theta)
        return shift, jacobian, score @ inverted(jacobian)[0]

    def divergence(self, theta: Tensor, weight: Tensor, cross: Tensor | None = None) -> Linearised:
        shift, jacobian = self.differentiate(theta)
        whole = weight.sum(0).diag() + (0 if cross is None else cross.sum(0))
        sloped = self.frame.whitening.T @ inverted(jacobian)[0] @ whole.T
        return Linearised(shift, times(jacobian), torch.cat([torch.zeros_like(sloped[:1]), sloped]).flatten())

    def _gradient(self, theta: Tensor) -> Tensor:
        return (self.frame.whitening @ self._blocks(theta)[1]).T[:, :, None]


def _combined(weights: Tensor, axial: Tensor) -> Tensor:
    """Return ``(d, n)`` sums of ``(d, k, n)`` features with ``(k, d)`` weights."""
    return torch.bmm(weights.T.contiguous()[:, None], axial)[:, 0]


def _summed(axial: Tensor, v: Tensor) -> Tensor:
    """Return ``(k, d)`` sums over the points of ``(d, k, n)`` features times ``(d, n)`` values."""
    return torch.bmm(v.contiguous()[:, None], axial.mT)[:, 0].T
