"""One Neural ODE over unit time, which is the identity at θ = 0, and the fixed steps that integrate it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torchdiffeq import odeint

from lightning_gamedyn.flow.evaluation import Evaluation
from lightning_gamedyn.flow.frame import Frame

_NEWTON_ITERATIONS = 60  # a handful is usual; the rest allow for halved steps far out
_SOLVED, _NEARLY_SOLVED = 1e-10, 1e-6  # relative gaps: where Newton stops, and what still counts as found
_STAGES = {"euler": 1, "midpoint": 2, "rk4": 4}


class Scheme(NamedTuple):
    method: str
    steps: int

    @property
    def stages(self) -> int:
        """How often the field is called."""
        return _STAGES[self.method] * self.steps

    def integrate(self, velocity: Callable[[Tensor, Tensor], Tensor], start: Tensor) -> Tensor:
        if self.stages == 1:
            return start + velocity(start.new_zeros(()), start)
        grid = torch.linspace(0, 1, self.steps + 1, dtype=start.dtype, device=start.device)
        return odeint(velocity, start, grid, method=self.method)[-1]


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
        return Evaluation(self.shift, s)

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
        return x + (frame.clamp(x) - x).detach(), log_det

    def _solve(self, goal: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        inside = self.frame.standardised.clamp
        trial = inside(goal - self.shift(goal, theta))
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
            trial = inside(torch.where(better[:, None], trial + move, (trial + best[rows]) / 2))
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
