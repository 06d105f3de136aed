"""One Neural ODE over unit time, which is the identity at θ = 0."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from lightning_gamedyn.flow.frame import Frame

_NEWTON_ITERATIONS = 60  # a handful is usual; the rest allow for halved steps far out
_SOLVED, _NEARLY_SOLVED = 1e-10, 1e-6  # relative gaps: where Newton stops, and what still counts as found


class Tangent(NamedTuple):
    """The map's derivative in θ on fixed points: ``push`` is the JVP and ``pull`` the VJP."""

    push: Callable[[Tensor], Tensor]
    pull: Callable[[Tensor], Tensor]


class Divergence(NamedTuple):
    """The map on fixed points, and ``b = Σ weight[n, i] ∂(∂θTᵢ)/∂yᵢ`` over the points n and outputs i.

    Correlated noise adds ``Σ cross[n, i, j] ∂(∂θTᵢ)/∂yⱼ``, where ``cross`` has no diagonal.
    """

    shift: Tensor
    stretch: Callable[[Tensor], Tensor]  # multiplies each point's vector by its Jacobian
    b: Tensor


class Evaluation(Protocol):
    """A segment on fixed points, in standard coordinates. Jacobians are ``[point, output, input]``.

    An affine map gives one Jacobian, which stands for all the points.
    """

    def differentiate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return each point's shift, and the Jacobian of the map. Both are differentiable."""

    def linearise(self, theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return each point's shift, and the function that multiplies a vector there by the Jacobian."""

    def transport(self, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the shift, the Jacobian J, and the image's score ``J⁻ᵀ (score - ∇ log det J)``."""

    def divergence(self, theta: Tensor, weight: Tensor, cross: Tensor | None = None) -> Divergence: ...

    def tangent(self, theta: Tensor) -> Tangent: ...


class Segment:
    """A field in a frame. Subclasses give the field and its derivatives."""

    size: int  # entries of θ
    width: int  # entries that one point needs while the field is evaluated
    is_affine = False

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    def shift(self, s: Tensor, theta: Tensor) -> Tensor:
        """Integrate the ODE from ``s``, and return how far each point went."""
        raise NotImplementedError

    def evaluation(self, s: Tensor) -> Evaluation:
        raise NotImplementedError

    def in_float32(self) -> "Segment":
        """Return a copy whose ``shift`` and ``evaluation`` take float32."""
        raise NotImplementedError

    def rows(self, entries: int, jacobians: bool = True) -> int:
        """Return how many points fill about that many entries. A GPU takes more, to stay busy."""
        centre = self.frame.centre
        each = max(self.width, len(centre) ** 2 * (jacobians and not self.is_affine))
        return max(64, entries * (1 if centre.is_cpu else 16) // each)

    def forward(self, x: Tensor, theta: Tensor) -> Tensor:
        return self.frame.displaced(x, self.shift(self.frame.standard(x), theta))

    def transport(self, x: Tensor, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        """Carry points, and the score at them, through the map."""
        scale = self.frame.scale
        shift, _, score = self.evaluation(self.frame.standard(x)).transport(theta, score * scale)
        return self.frame.displaced(x, shift), score / scale

    def inverse(self, y: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points that ``forward`` sends to ``y``, and ``log det J`` there.

        Newton's method inverts the discrete map itself, which running the ODE backwards would not.
        Where it finds no such point, the log-determinant is +inf: no mass arrives there.
        """
        frame, goal = self.frame, self.frame.standard(y)
        with torch.no_grad():
            s, log_det = self._solve(goal.detach(), theta)
        found = log_det.isfinite()
        s = torch.where(found[:, None], s, 0.0)
        if goal.requires_grad and torch.is_grad_enabled():
            # Two more steps from the solution carry its first three derivatives.
            for _ in range(2):
                shift, jacobian = self.evaluation(s).differentiate(theta)
                s = s + _solved(jacobian, torch.where(found[:, None], goal - s - shift, 0.0))[0]
            jacobian = self.evaluation(s).differentiate(theta)[1]
            log_det = torch.where(found, torch.linalg.slogdet(jacobian)[1], torch.inf)
        x = torch.addcmul(frame.centre, s, frame.scale)
        return x + (x.clamp(frame.lower, frame.upper) - x).detach(), log_det

    def _solve(self, goal: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.frame.standard(self.frame.lower), self.frame.standard(self.frame.upper)
        trial = (goal - self.shift(goal, theta)).clamp(lower, upper)
        best = trial.clone()
        log_det = goal.new_full((len(goal),), torch.inf)
        gap = log_det.clone()
        rows = torch.arange(len(goal), device=goal.device)
        for _ in range(_NEWTON_ITERATIONS):
            shift, jacobian = self.evaluation(trial).differentiate(theta)
            miss = goal[rows] - trial - shift
            trial_gap = miss.norm(dim=1) / (1 + goal[rows].norm(dim=1))
            move, volume = _solved(jacobian, miss)
            better = trial_gap < gap[rows]
            kept = rows[better]
            best[kept], gap[kept] = trial[better], trial_gap[better]
            log_det[kept] = volume.expand(len(rows))[better]
            trial = torch.where(better[:, None], trial + move, (trial + best[rows]) / 2).clamp(lower, upper)
            going = gap[rows] > _SOLVED
            rows, trial = rows[going], trial[going]
            if len(rows) == 0:
                break
        return best, log_det.masked_fill(~(gap <= _NEARLY_SOLVED), torch.inf)


def _solved(jacobian: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """Return J⁻¹v for each point, and log det J."""
    factors, pivots, _ = torch.linalg.lu_factor_ex(jacobian)
    columns = v.reshape(len(jacobian), -1, v.shape[1]).mT
    solved = torch.linalg.lu_solve(factors, pivots, columns).mT.reshape(v.shape)
    return solved, factors.diagonal(dim1=1, dim2=2).abs().log().sum(1)
