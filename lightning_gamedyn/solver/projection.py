"""θ' = Ĝ†b: the motion of the map that comes nearest to the velocity of the law."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor

from lightning_gamedyn.flow import Segment
from lightning_gamedyn.flow.evaluation import Linearised
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.ridges import DENSE_DIM
from lightning_gamedyn.solver.integrators import Modes
from lightning_gamedyn.solver.linear import Operator, Solve, conjugate_gradient, minres
from lightning_gamedyn.solver.metric import Chunks, PullbackMetric
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.termination import Breakdown
from lightning_gamedyn.solver.velocity import Velocity

_NEGLIGIBLE_MASS = 1e-4  # that may be undefined. With none allowed, one far sample would stop a fit.
# In spreads, for a finite difference in float64 and in float32: between rounding and curvature.
_NUDGE, _ROUNDED_NUDGE = 1e-6, 3e-3
# Power iteration approaches the decay rate from below, so a margin stands in for more iterations.
_MOST_POWER_ITERATIONS, _DECAY_MARGIN = 10, 1.2
_ROUGH_ITERATIONS = 8  # of a solve that is only measured. A step's own solves reach no finer modes.
# In the weak form, no mode is fast in a step whose noise reaches less far than this many tolerances.
_SHORT_REACH = 3.0
_POWER = 8  # in which deformations are averaged: nearly their maximum, yet no single outlier rules
FULL_DEFORMATION = 0.3  # freezes a segment. More gives fewer, whose features fit the law less well.
_ROUNDS = 2, 2  # of power iteration: to warm up, and to measure. Even counts even out a rotation's phases.

MetricAt = Callable[[Tensor], PullbackMetric]
FindModes = Callable[[], Modes]


class Ansatz(Protocol):
    """A family of segments, with what the solver needs to know of it."""

    chunk_entries: int  # the size of a chunk of samples
    kept_chunks: int  # how many chunks keep their features, or their graph, between products
    linear_tolerance: float
    most_scored_dim: int  # up to which dimension the strong form is the better one

    def sample_count(self, state: State) -> float:
        """Return about how many samples a segment needs in the strong form, at the default tolerance."""

    def begin(self, velocity: Velocity, state: State) -> "Projection":
        """Return the projection on a new segment, which is the identity at θ = 0."""

    def metric(self, projection: "Projection") -> tuple[MetricAt, FindModes | None]:
        """Return the function from θ to Ĝ, and one for the modes in which noise relaxes θ, if any."""


class RightSide(NamedTuple):
    b: Tensor
    target: Tensor  # the velocity to follow, at each sample. The weak form knows only the drift's part.
    speed: float  # the size of the target's two parts, less the drift's mean
    deformation: float


class Rate(NamedTuple):
    solve: Solve
    metric: PullbackMetric
    side: RightSide

    @property
    def value(self) -> Tensor:
        return self.solve.value

    def linear_residual(self) -> float:
        """Return what the solve left of b. After an exact one, measuring that takes a product with Ĝ."""
        solve, metric = self.solve, self.metric
        if solve.residual is None:
            solve = conjugate_gradient(metric, self.side.b, metric.precondition, solve.value, 0, limit=0)
        return float(cast(Tensor, solve.residual))


class Projection:
    """The right-hand side of the ODE for θ, on one segment and one ensemble."""

    def __init__(self, ansatz: Ansatz, velocity: Velocity, segment: Segment) -> None:
        self.ansatz, self.velocity, self.segment = ansatz, velocity, segment
        self.problem, self.weight = velocity.problem, velocity.ensemble.weight
        self.group, self._nudge = self.problem.group, _ROUNDED_NUDGE if self.problem.rounds else _NUDGE
        jacobians = velocity.ensemble.score is not None or len(velocity.frame.centre) <= DENSE_DIM
        rows = self.problem.chunk_size or segment.rows(ansatz.chunk_entries, jacobians)
        working = self.problem.working(segment)
        runs = [slice(first, first + rows) for first in range(0, max(len(self.weight), 1), rows)]
        self.evaluations = Chunks(lambda at: working.evaluation(velocity.s[at]), runs, ansatz.kept_chunks)
        self.metric, self._find_modes = ansatz.metric(self)
        self.guess: Tensor | None = None  # where the next solve starts

    @cached_property
    def modes(self) -> Modes | None:
        return self._find_modes() if self._find_modes else None

    def modes_for(self, state: State, dt: float) -> Modes | None:
        """Return the modes, unless a step that short is unlikely to need them. They cost as much as it."""
        if self._find_modes and not state.radius and self.velocity.form.by_parts is not None:
            reach = _SHORT_REACH * min(self.problem.tolerance, DEFAULT_TOLERANCE)
            if self._most_diffusion * dt < reach**2:
                return None
        return self.modes

    @cached_property
    def _most_diffusion(self) -> float:
        return float(self.velocity.diffusion.max())

    def __call__(self, t: float, theta: Tensor, whole: bool = False) -> Rate:
        metric = self.metric(theta)
        side = self.right_side(t, theta, metric, whole)
        solve = self._solve(metric, side.b, self.guess, side.speed)
        self.guess = solve.value
        return Rate(solve, metric, side)

    def right_side(self, t: float, theta: Tensor, metric: PullbackMetric, whole: bool = False) -> RightSide:
        """Return b = E[∂θTᵀ f] with what was seen on the way. Only the ``whole`` has the deformation."""
        x, weight = self.velocity.ensemble.x, self.weight
        moved, spreading = torch.empty_like(x), torch.empty_like(x)
        b, deformed = torch.zeros_like(theta), theta.new_zeros(())
        for rows, evaluation in self.evaluations:
            mapped, spreading[rows] = self.velocity.form(evaluation, t, theta, rows)
            moved[rows], b = self.segment.frame.displaced(x[rows], mapped.shift), b + mapped.b
            deformed += self._deformed(rows, mapped) if whole else 0
        where = torch.where(moved.isfinite(), moved, x)
        drift = self.velocity.drift(where, t)
        undefined = ~drift.isfinite().all(1) | self.problem.sde.diffusion.undefined(where, t)
        lost = torch.stack([undefined, ~(moved + spreading).isfinite().all(1)]).to(b) @ weight
        drift, spreading = drift.nan_to_num(0, 0, 0), spreading.nan_to_num(0, 0, 0)
        target = drift + spreading
        moments = weight @ drift, weight @ (drift**2 + spreading**2)
        b, lost, deformed, mean, squares = self.group.sums(b + metric.pull(target), lost, deformed, *moments)
        speed, size = (squares - mean**2).mean().abs().sqrt(), b.abs().max()
        no_drift, no_map, speed, deformed, size = torch.stack([*lost, speed, deformed, size]).tolist()
        if no_drift > _NEGLIGIBLE_MASS:
            raise Breakdown(self.group.gather(moved[undefined][:1])[0], t)
        if no_map > _NEGLIGIBLE_MASS or not size < torch.inf:
            raise Breakdown
        return RightSide(b, target, speed, deformed ** (1 / _POWER))

    def residual(self, rate: Rate) -> Tensor:
        """Return the root mean square of the part of the target that the map cannot follow."""
        value, metric = rate.value, rate.metric
        if self.velocity.form.by_parts is not None:
            b = self.group.sum(metric.pull(rate.side.target))
            value = self._solve(metric, b, most=_ROUGH_ITERATIONS).value
        return metric.rms(rate.side.target - metric.push(value))

    def deformation_rate(self, rate: Tensor, metric: PullbackMetric) -> Tensor:
        """Return how fast a segment that leaves the identity at this rate becomes deformed."""
        small = _ROUNDED_NUDGE / metric.rms(metric.push(rate)).clamp(min=1e-300)
        parts = [self._deformed(rows, each.linearise(small * rate)) for rows, each in self.evaluations]
        return self.group.sum(torch.stack(parts).sum()) ** (1 / _POWER) / small

    def decay_rate(self, t: float, theta: Tensor, seed: int, slowed: float) -> float:
        """Estimate the spectral radius of the rate's Jacobian, with the noise's modes slowed to a rate."""
        base, generator = self(t, theta), torch.Generator().manual_seed(seed)
        metric, radius, before = base.metric, 0.0, 0.0
        left = base.side.b - metric(base.value)
        v = metric.precondition(torch.randn(len(theta), generator=generator, dtype=theta.dtype).to(theta))
        length = float(metric.rms(metric.push(v)))
        for done in range(_MOST_POWER_ITERATIONS):
            nudged = theta + v * (self._nudge / max(length, 1e-300))
            # Solving for the change alone keeps it above the error of an iterative solve.
            there = self.metric(nudged)
            change = self.right_side(t, nudged, there).b - there(base.value) - left
            v = self._solve(metric, change, most=_ROUGH_ITERATIONS).value
            v = self.modes.slowed(v, slowed) if self.modes else v
            length = float(metric.rms(metric.push(v)))
            radius, before = length / self._nudge, radius
            if done >= 2 and radius <= 1.05 * before:
                break
        return _DECAY_MARGIN * max(radius, before)

    def _deformed(self, rows: slice, mapped: Linearised) -> Tensor:
        each = _deformations(self.segment.frame, self.velocity.s[rows], mapped.shift, mapped.stretch)
        return (self.weight[rows] * each**_POWER).sum()

    def _solve(
        self, metric: PullbackMetric, b: Tensor, guess: Tensor | None = None, speed: float = 0, most: int = 0
    ) -> Solve:
        options, most = self.problem.options, most or self.problem.options.max_iterations
        tolerance = options.linear_tolerance or self.ansatz.linear_tolerance
        if options.linear_solver == "minres":
            return minres(metric, b, tolerance, most)
        if metric.exact:
            # This is the first iterate of conjugate gradient, which then has nothing left to do.
            return Solve(metric.precondition(b), 1, None)
        # Near rest the drift and the noise cancel in b, and an error counts beside either of them.
        size = 0.0 if options.linear_tolerance else speed * self.problem.sde.dim**0.5
        return conjugate_gradient(metric, b, metric.precondition, guess, tolerance, most, size)


def _deformations(frame: Frame, s: Tensor, shift: Tensor, stretch: Operator) -> Tensor:
    """Estimate the spectral radius of J - I at each point. Unlike a norm, it ignores harmless shear.

    At a deformation of 1 a segment may fold, or cross a wall.
    Only a contraction can fold the map, so an expansion counts half, and a rotation four fifths.
    """
    start = torch.arange(1, s.shape[1] + 1, dtype=shift.dtype, device=s.device).sin()[None]
    centre = 1 + _radius(stretch, start, start.new_ones(1))[:, None] / 3
    radius = (0.75 * _radius(stretch, start, centre)).clamp(min=frame.approach(s, shift))
    return radius.nan_to_num(1e3).clamp(max=1e3)


def _radius(stretch: Operator, v: Tensor, centre: Tensor) -> Tensor:
    """Return the distance of J's farthest eigenvalue from the centre, by power iteration."""
    sizes = []
    for count in _ROUNDS:
        for _ in range(count):
            v = stretch(v) - centre * v
        sizes.append(v.square().sum(1).sqrt())
    return (sizes[1] / sizes[0].clamp(min=1e-30)) ** (1 / _ROUNDS[1])
