"""The noise's part of b, ``E[∂θTᵀ (−½ D ∇log ρ)]``, in its strong and its weak form."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from lightning_gamedyn.flow.jacobians import times
from lightning_gamedyn.flow.segment import Patch


class Spreading(NamedTuple):
    """The map on some samples, and what the noise adds there to the velocity, or else directly to b."""

    shift: Tensor
    stretch: Callable[[Tensor], Tensor]  # multiplies each sample's vector by its Jacobian
    velocity: Tensor | float = 0.0
    b: Tensor | float = 0.0


class Form:
    """No noise: the game has none, or the base distribution is taking it."""

    by_parts: Tensor | None = None  # the part of ½ D that does not show in the velocity
    first_velocity: Tensor | float = 0.0  # what does show, at θ = 0

    def __call__(self, patch: Patch, theta: Tensor, rows: slice) -> Spreading:
        return Spreading(*patch.linearise(theta))


class StrongForm(Form):
    """Each sample carries its score. That is cut off at ``steepest``, so a blow-up cannot feed itself."""

    def __init__(self, diffusion: Tensor, score: Tensor, steepest: Tensor) -> None:
        self.diffusion, self.score, self.steepest = diffusion, score, steepest
        self.first_velocity = -diffusion * score.clamp(-steepest, steepest)

    def __call__(self, patch: Patch, theta: Tensor, rows: slice) -> Spreading:
        shift, jacobian, score = patch.transport(theta, self.score[rows])
        return Spreading(shift, times(jacobian), -self.diffusion * score.clamp(-self.steepest, self.steepest))


class WeakForm(Form):
    """By parts, the term is the gradient of ``½ tr(D J J⁻¹)`` with J⁻¹ held fixed, and needs no score."""

    def __init__(self, diffusion: Tensor, weight: Tensor) -> None:
        self.by_parts, self.diffusion, self.weight = diffusion, diffusion, weight

    def __call__(self, patch: Patch, theta: Tensor, rows: slice) -> Spreading:
        shift, stretch, b = patch.divergence(theta, self.weight[rows, None] * self.diffusion)
        return Spreading(shift, stretch, b=b)
