"""θ' = Ĝ†b: the motion of the map that comes nearest to the velocity of the law."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.flow.network import NetworkSegment
from lightning_gamedyn.flow.ridges import RidgePatch, RidgeSegment
from lightning_gamedyn.flow.segment import Patch, Segment
from lightning_gamedyn.solver import budget, linear
from lightning_gamedyn.solver.chunks import Chunks
from lightning_gamedyn.solver.ensemble import Ensemble
from lightning_gamedyn.solver.metric import Metric
from lightning_gamedyn.solver.preconditioners import LayerFactors, RidgeFactors
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.strain import STRAIN_POWER, strains
from lightning_gamedyn.solver.velocity import Velocity

LINEAR_SOLVERS = {"cg": linear.conjugate_gradient, "minres": linear.minres}
_NEGLIGIBLE_MASS = 1e-4
_NETWORK_DAMPING = 1e-5
_FACTOR_SAMPLES = 2048


class Breakdown(Exception):
    """A rate is not finite. That is judged on reduced values, so all ranks raise it together."""

    def __init__(self, undefined_at: Tensor | None = None) -> None:
        self.undefined_at = undefined_at  # a point where the drift is not finite, if that is the cause


@dataclass(frozen=True, eq=False)
class Rate:
    solve: linear.Solve
    metric: Metric
    precondition: linear.Operator
    target: Tensor  # the velocity to follow, at each sample. The weak form knows only the drift's part.
    activity: float  # the size of the target's two parts, less the drift's mean
    strain: float

    @property
    def value(self) -> Tensor:
        return self.solve.value


class Projection:
    """The right-hand side of the ODE for θ, on one segment and one ensemble."""

    def __init__(self, problem: Problem, segment: Segment, ensemble: Ensemble, t: float, tau: float) -> None:
        self.problem, self.segment, self.group, self.frame = problem, segment, problem.group, segment.frame
        self.weight = ensemble.weight
        # A sample without weight may be anywhere, infinity included.
        self.x = torch.where(self.weight[:, None] > 0, ensemble.x, self.frame.centre)
        self.s = s = self.frame.standard(self.x)
        self.velocity = Velocity(problem, self.frame, replace(ensemble, x=self.x), t, tau)
        self.layout = len(s), problem.rows(segment), problem.kept_chunks
        self.patches = Chunks(lambda rows: segment.patch(s[rows]), *self.layout)
        self.guess: Tensor | None = None
        self._constant: tuple[Metric, linear.Operator] | None = None

    def __call__(self, t: float, theta: Tensor, strain: bool = False) -> Rate:
        metric, precondition = self.linearise(theta)
        target, b, activity, strained = self.right_side(t, theta, metric, strain)
        solve = self._solve(metric, precondition, b)
        if not solve.value.isfinite().all():
            raise Breakdown
        self.warm_start(solve.value)
        return Rate(solve, metric, precondition, target, activity, strained)

    def warm_start(self, rate: Tensor) -> None:
        # Where the preconditioner is the exact inverse, a guess would only cost one more product.
        self.guess = None if self.segment.linear else rate

    def misfit(self, rate: Rate) -> float:
        """Return the projection error: the part of the target that the map cannot follow."""
        value, metric = rate.value, rate.metric
        if self.velocity.weak:
            value = self._solve(metric, rate.precondition, self.group.sum(metric.pull(rate.target))).value
        return metric.rms(rate.target - metric.push(value))

    def strain_rate(self, rate: Tensor) -> float:
        """Return how fast a segment that leaves the identity at this rate becomes strained."""
        small = 1e-4 / max(float(rate.abs().max()), 1e-300)
        total = rate.new_zeros(())
        for rows, patch in self.patches:
            total += self._strained(rows, *patch.differentiate(small * rate))
        return float(self.group.sum(total) ** (1 / STRAIN_POWER)) / small

    def linearise(self, theta: Tensor) -> tuple[Metric, linear.Operator]:
        """Return Ĝ at θ, and its preconditioner."""
        if self._constant:
            return self._constant
        segment, s = self.segment, self.s
        if isinstance(segment, RidgeSegment):
            patches = cast(Chunks[RidgePatch], self.patches)
            parts = ((patch, self.weight[rows]) for rows, patch in patches)
            factors = RidgeFactors(
                segment, parts, budget.kink_damping(self.problem, self.velocity.weak), self.group
            )
            tangents = Chunks(lambda rows: patches.at(rows).tangent(), *self.layout)
            damping = factors.damping.repeat_interleave(segment.dim)
            self._constant = Metric(tangents, self.weight, damping, self.group), factors
            return self._constant
        tangents = Chunks(lambda rows: segment.patch(s[rows]).tangent(theta), *self.layout)
        if self.problem.options.linear_solver == "minres":
            return Metric(tangents, self.weight, 0.0, self.group), torch.clone
        few = len(range(self.group.rank, _FACTOR_SAMPLES, self.group.size))
        weight = self.weight[:few] / self.group.sum(self.weight[:few].sum())
        layers = LayerFactors(cast(NetworkSegment, segment), theta, s[:few], weight, self.group)
        return Metric(tangents, self.weight, _NETWORK_DAMPING, self.group), layers

    def right_side(
        self, t: float, theta: Tensor, metric: Metric, strain: bool
    ) -> tuple[Tensor, Tensor, float, float]:
        """Return the target velocity, b, the target's activity, and the map's strain if asked for."""
        velocity, weight = self.velocity, self.weight
        b, positions = torch.zeros_like(theta), torch.empty_like(self.x)
        spreading, strained = torch.zeros_like(self.x), theta.new_zeros(())
        for rows, patch in self.patches:
            if velocity.score is not None:
                shift, jacobian, score = patch.transport(theta, velocity.score[rows])
                spreading[rows] = velocity.spreading(score)
            elif velocity.weak:
                shift, jacobian, part = self._weak_spreading(patch, theta, weight[rows])
                b += part
            else:
                shift, jacobian = patch.differentiate(theta)
            positions[rows] = self.frame.displaced(self.x[rows], shift)
            if strain:
                strained += self._strained(rows, shift, jacobian)
        arrived = positions.isfinite().all(1)
        drift = velocity.drift(torch.where(arrived[:, None], positions, self.x), t)
        undefined = ~drift.isfinite().all(1)
        lost = torch.stack([undefined, undefined | ~arrived | spreading.isnan().any(1)]).to(b) @ weight
        drift, spreading = drift.nan_to_num(0, 0, 0), spreading.nan_to_num(0, 0, 0)
        target = drift + spreading
        b, lost, strained, mean, squares = self.group.sums(
            b + metric.pull(target), lost, strained, weight @ drift, weight @ (drift**2 + spreading**2)
        )
        if lost[0] > _NEGLIGIBLE_MASS:
            raise Breakdown(self.group.gather(positions[undefined][:1])[0])
        if lost[1] > _NEGLIGIBLE_MASS or not b.isfinite().all():
            raise Breakdown
        return (
            target,
            b,
            float((squares - mean**2).mean().abs().sqrt()),
            float(strained ** (1 / STRAIN_POWER)),
        )

    def _weak_spreading(self, patch: Patch, theta: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By parts, the score's term of b is the gradient of ``½ tr(D J J⁻¹)``, with J⁻¹ held fixed."""
        with recording():
            theta = theta.clone().requires_grad_()
            shift, jacobian = patch.differentiate(theta)
            inverse = torch.linalg.inv_ex(jacobian.detach())[0].nan_to_num(0, 0, 0)
            cotangent = weight[:, None, None] * self.velocity.diffusion[:, None] * inverse.mT
            (part,) = torch.autograd.grad(jacobian, theta, cotangent)
        return shift.detach(), jacobian.detach(), part

    def _strained(self, rows: slice, shift: Tensor, jacobian: Tensor) -> Tensor:
        return self.weight[rows] @ strains(self.frame, self.s[rows], shift, jacobian) ** STRAIN_POWER

    def _solve(self, metric: Metric, precondition: linear.Operator, b: Tensor) -> linear.Solve:
        options = self.problem.options
        tolerance = options.linear_tolerance or self.problem.tolerance * (1e-3 if self.segment.linear else 1)
        solver = LINEAR_SOLVERS[options.linear_solver]
        return solver(metric, b, precondition, self.guess, tolerance, options.max_iterations)
