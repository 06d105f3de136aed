"""The noise's part of b, ``E[∂θTᵀ (−∇·a − a ∇log ρ)]`` for a = ½ D, in its strong and its weak form."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from lightning_gamedyn.flow.jacobians import times
from lightning_gamedyn.flow.segment import Evaluation
from lightning_gamedyn.solver.diffusivity import Diffusivity
from lightning_gamedyn.solver.ensemble import Ensemble


class Spreading(NamedTuple):
    """The map on some samples, and what the noise adds there to the velocity, or else directly to b."""

    shift: Tensor
    stretch: Callable[[Tensor], Tensor]  # multiplies each sample's vector by its Jacobian
    velocity: Tensor | float = 0.0
    b: Tensor | float = 0.0


class Form:
    """No noise: the game has none, or the base distribution is taking it."""

    by_parts: Tensor | None = None  # at each sample, the diagonal of a that does not show in the velocity
    cross: Tensor | None = None  # and the mean of the rest of a
    first_velocity: Tensor | float = 0.0  # what does show, at θ = 0

    def __call__(self, evaluation: Evaluation, t: float, theta: Tensor, rows: slice) -> Spreading:
        return Spreading(*evaluation.linearise(theta))


class StrongForm(Form):
    """Each sample carries its score. That is cut off at ``steepest``, so a blow-up cannot feed itself."""

    def __init__(self, a: Diffusivity, x: Tensor, t: float, score: Tensor, steepest: Tensor) -> None:
        self.a, self.x, self.score, self.steepest = a, x, score, steepest.expand_as(score)
        self.first_velocity = a.velocity(x, t, score.clamp(-steepest, steepest))

    def __call__(self, evaluation: Evaluation, t: float, theta: Tensor, rows: slice) -> Spreading:
        shift, jacobian, score = evaluation.transport(theta, self.score[rows])
        x = self.x[rows] if self.a.is_uniform else self.a.frame.displaced(self.x[rows], shift)
        steepest = self.steepest[rows]
        return Spreading(shift, times(jacobian), self.a.velocity(x, t, score.clamp(-steepest, steepest)))


class WeakForm(Form):
    """By parts, the term is the gradient of ``tr(a J J⁻¹)`` with a and J⁻¹ held fixed, and needs no score."""

    def __init__(self, a: Diffusivity, ensemble: Ensemble, t: float, mean: Tensor) -> None:
        self.a, self.x, self.weight = a, ensemble.x, ensemble.weight
        self.by_parts = a.diagonal(self.x, t).expand_as(self.x)
        self.cross = None if a.noise.is_independent else mean - mean.diagonal().diag()

    def __call__(self, evaluation: Evaluation, t: float, theta: Tensor, rows: slice) -> Spreading:
        x, weight = self.x[rows], self.weight[rows, None]
        x = x if self.a.is_uniform else self.a.frame.displaced(x, evaluation.linearise(theta)[0])
        cross = None
        if self.cross is not None:
            cross = weight[:, :, None] * self.a.matrix(x, t)
            cross.diagonal(dim1=1, dim2=2).zero_()
        shift, stretch, b = evaluation.divergence(theta, weight * self.a.diagonal(x, t), cross)
        return Spreading(shift, stretch, b=b)
