"""The matrix ``a = ½ D`` in a segment's standard units. The noise moves the law at ``−∇·a − a ∇log ρ``."""

from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import Diffusion
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.jacobians import times

_NUDGE = 1e-5  # in spreads, for a finite difference: between rounding and curvature


class Diffusivity:
    """Takes ``(n, dim)`` points in the game's own units. Where a formula for σ fails, it gives 0."""

    def __init__(self, noise: Diffusion, frame: Frame) -> None:
        self.noise, self.frame = noise, frame
        self._is_skewed = bool(frame.walled) and not noise.is_independent
        self.is_uniform = not noise.read and not self._is_skewed  # the same at every point

    def diagonal(self, x: Tensor, t: float) -> Tensor:
        """Return a tensor that broadcasts to the points' shape."""
        return self._strength(x, t) ** 2 / 2

    def matrix(self, x: Tensor, t: float, columns: slice = slice(None)) -> Tensor:
        """Return columns of a for correlated shocks, as ``(n, dim, k)``, or one matrix for all the points."""
        sigma = torch.atleast_2d(self._strength(x, t))
        a = sigma[:, :, None] * (self._correlation[:, columns] / 2) * sigma[:, None, columns]
        if not self._is_skewed:
            return a
        # A wall pushes back its own strategy alone, whereas no flux under a symmetric matrix would push the
        # correlated ones too. Only a + aᵀ shows in the equation, so each wall's column is moved to its row.
        gate = self.frame.gate(self.frame.standard(x)) + 1e-12
        return a * 2 * gate[:, None, columns] / (gate[:, :, None] + gate[:, None, columns])

    def mean(self, x: Tensor, weight: Tensor, t: float) -> Tensor:
        """Return the weighted mean of the symmetric part of a."""
        sigma = self._strength(x, t).expand_as(x)
        return sigma.T @ (weight[:, None] * sigma) * self._correlation / 2

    def velocity(self, x: Tensor, t: float, score: Tensor) -> Tensor:
        if self.noise.is_independent:
            a = self.diagonal(x, t)
            down_the_slope = -a * score
        else:
            a = self.matrix(x, t)
            down_the_slope = -times(a)(score)
        return down_the_slope if self.is_uniform else down_the_slope - self._divergence(x, t, a)

    @cached_property
    def _correlation(self) -> Tensor:
        given, scale = self.noise.correlation, self.frame.scale
        return torch.ones_like(scale).diag() if given is None else given.to(scale)

    def _strength(self, x: Tensor, t: float) -> Tensor:
        return self.noise.strength(x, t).nan_to_num(0, 0, 0) / self.frame.scale

    def _divergence(self, x: Tensor, t: float, a: Tensor) -> Tensor:
        """Return ``Σⱼ ∂ⱼ aᵢⱼ``. A difference of the product stays finite where σ is a root."""
        nudge = torch.where(x < self.frame.centre, _NUDGE, x.new_tensor(-_NUDGE))  # away from the walls
        near = torch.addcmul(x, nudge, self.frame.scale)
        if self.noise.is_independent and self.noise.is_local:
            return (self.diagonal(near, t) - a) / nudge
        total = torch.zeros_like(x)
        for j in sorted({*self.noise.read, *self.frame.walled * self._is_skewed}):
            y = x.clone()
            y[:, j] = near[:, j]
            if self.noise.is_independent:
                total[:, j] = (self.diagonal(y, t)[:, j] - a[:, j]) / nudge[:, j]
            else:
                total += (self.matrix(y, t, slice(j, j + 1))[:, :, 0] - a[:, :, j]) / nudge[:, j, None]
        return total
