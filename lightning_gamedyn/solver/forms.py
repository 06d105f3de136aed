"""The noise's part of b, ``E[∂θTᵀ (−∇·a − a ∇log ρ)]`` for a = ½ D, in its strong and its weak form."""

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import Diffusion
from lightning_gamedyn.flow.evaluation import Evaluation, Linearised, times
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.solver.ensemble import Ensemble

Spreading = tuple[Linearised, Tensor | float]  # the map on some samples, and what the noise adds to f there
_NUDGE = 1e-5  # in spreads, for a finite difference: between rounding and curvature


class Diffusivity:
    """The matrix a, in standard units, at ``(n, dim)`` points in the game's own. It is 0 where σ fails."""

    def __init__(self, noise: Diffusion, frame: Frame) -> None:
        self.noise, self.frame = noise, frame
        self._is_skewed = bool(frame.walled) and not noise.is_independent
        self.is_uniform = not noise.read and not self._is_skewed  # the same at every point
        given = noise.correlation
        self._correlation = torch.ones_like(frame.scale).diag() if given is None else given.to(frame.scale)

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
        a = self.diagonal(x, t) if self.noise.is_independent else self.matrix(x, t)
        down_the_slope = -a * score if self.noise.is_independent else -times(a)(score)
        return down_the_slope if self.is_uniform else down_the_slope - self._divergence(x, t, a)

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


class Form:
    """No noise: the game has none, or the base distribution is taking it."""

    by_parts: Tensor | None = None  # at each sample, the diagonal of a that does not show in the velocity
    cross: Tensor | None = None  # and the mean of the rest of a
    first_velocity: Tensor | float = 0.0  # what does show, at θ = 0

    def __call__(self, evaluation: Evaluation, t: float, theta: Tensor, rows: slice) -> Spreading:
        return evaluation.linearise(theta), 0.0


class StrongForm(Form):
    """Each sample carries its score. That is cut off at ``steepest``, so a blow-up cannot feed itself."""

    def __init__(self, a: Diffusivity, x: Tensor, t: float, score: Tensor, steepest: Tensor) -> None:
        self.a, self.x, self.score, self.steepest = a, x, score, steepest.expand_as(score)
        self.first_velocity = a.velocity(x, t, score.clamp(-steepest, steepest))

    def __call__(self, evaluation: Evaluation, t: float, theta: Tensor, rows: slice) -> Spreading:
        shift, jacobian, score = evaluation.transport(theta, self.score[rows])
        x = self.x[rows] if self.a.is_uniform else self.a.frame.displaced(self.x[rows], shift)
        score = score.clamp(-self.steepest[rows], self.steepest[rows])
        return Linearised(shift, times(jacobian)), self.a.velocity(x, t, score)


class WeakForm(Form):
    """By parts, the term is the gradient of ``tr(a J J⁻¹)`` with a and J⁻¹ held fixed, and needs no score."""

    def __init__(self, a: Diffusivity, ensemble: Ensemble, t: float, mean: Tensor) -> None:
        self.a, self.x, self.weight = a, ensemble.x, ensemble.weight
        self.by_parts = a.diagonal(self.x, t).expand_as(self.x)
        self.cross = None if a.noise.is_independent else mean - mean.diagonal().diag()

    def __call__(self, evaluation: Evaluation, t: float, theta: Tensor, rows: slice) -> Spreading:
        x, weight = self.x[rows], self.weight[rows, None]
        x = x if self.a.is_uniform else self.a.frame.displaced(x, evaluation.linearise(theta).shift)
        cross = None
        if self.cross is not None:
            cross = weight[:, :, None] * self.a.matrix(x, t)
            cross.diagonal(dim1=1, dim2=2).zero_()
        return evaluation.divergence(theta, weight * self.a.diagonal(x, t), cross), 0.0
