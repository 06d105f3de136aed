"""The default field. The map is linear in θ, so Ĝ is constant in a segment and has an exact inverse."""

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import cast

import torch
from torch import Tensor

from lightning_gamedyn.flow.ridges import RidgePatch, Ridges, RidgeSegment
from lightning_gamedyn.solver.ensemble import derived_seed, power_of_two
from lightning_gamedyn.solver.gram import GramFactors
from lightning_gamedyn.solver.metric import Chunks, PullbackMetric
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.projection import Projection, Rate
from lightning_gamedyn.solver.pursuit import pursue
from lightning_gamedyn.solver.regression import Aim, ObliqueRidges, Regression
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.statistics import quantiles
from lightning_gamedyn.solver.termination import Breakdown
from lightning_gamedyn.solver.velocity import Velocity

# Features for each dimension, and in all. More resolve finer detail, and cost their square in a Gram matrix.
_AXIAL, _ALL_AXIAL, _OBLIQUE, _ALL_OBLIQUE = 12, 300, 20, 200
# With fewer samples the features fit them and not the law. An oblique one needs more, as it also turns.
_SAMPLES, _SAMPLES_A_FEATURE, _SAMPLES_AN_OBLIQUE = 4096, 24, 48
_KNOT_SPAN = 2.8  # as a normal quantile. Farther out, too few samples would hold a feature in place.
# The least widths: of an axial feature in tolerances, and of an oblique one in the strong and the weak form.
# Narrower ones follow sharper fronts, but fit single samples and make θ stiff.
_FINEST_AXIAL, _FINEST_OBLIQUE, _FINEST_WEAK = 2.0, 0.05, 0.25
_DAMPING, _WEAK_DAMPING = 2e-6, 1e-5  # of a feature of width 1: more blurs fronts, and less lets noise in
_HALFWAY = 0.17  # the deformation in the middle of a usual segment
_WALLS_A_TURN = 4


class RidgeAnsatz:
    chunk_entries, kept_chunks = 2**20, 16  # 8 MB for each array of a chunk, to stay near the cache

    def __init__(self, problem: Problem) -> None:
        self.problem, dim, effort = problem, problem.sde.dim, problem.effort
        self.linear_tolerance = 1e-3 * problem.tolerance  # it comes free with the exact inverse
        self.knots = max(3, round(min(_AXIAL, _ALL_AXIAL / dim) * effort**0.5))
        oblique = round(min(_OBLIQUE * dim, _ALL_OBLIQUE) * effort)
        self.oblique = max(
            4, min(oblique, problem.samples // _SAMPLES_AN_OBLIQUE) if problem.samples else oblique
        )

    def sample_count(self, state: State) -> float:
        features = self.problem.sde.dim * (1 + self.knots) + self.oblique
        return max(_SAMPLES, _SAMPLES_A_FEATURE * (self.problem.sde.dim if state.normal else features))

    def begin(self, velocity: Velocity, state: State) -> Projection:
        """Place the features where the velocity bends. At θ = 0 that changes no law, only what can follow."""
        segment = RidgeSegment(velocity.frame, self._axial(velocity, 0 if state.normal else self.knots))
        if state.normal:
            return Projection(self, velocity, segment)
        if state.chain:
            segment = ObliqueRidges.of(cast(RidgeSegment, state.chain[-1].segment)).placed(segment)
        projection = Projection(self, velocity, segment)
        if len(state.chain) % (1 + len(velocity.frame.walled) // _WALLS_A_TURN) and len(
            segment.ridges.widths
        ):
            return projection
        ahead = self._halfway(projection, state)
        goal = self.problem.residual_goal(ahead.speed)
        if velocity.form.by_parts is None and projection.residual(ahead) <= goal:
            return projection
        fit = Regression(segment, ObliqueRidges.of(segment), self._aim(velocity, ahead.target, state))
        generator = torch.Generator().manual_seed(derived_seed(self.problem.seed, len(state.chain), 1))
        return Projection(self, velocity, pursue(fit, self.oblique, goal, generator).segment)

    def metric(self, projection: Projection) -> Callable[[Tensor], PullbackMetric]:
        patches, weight = cast(Chunks[RidgePatch], projection.patches), projection.weight
        parts = ((patch, weight[rows]) for rows, patch in patches)
        segment, group = cast(RidgeSegment, projection.segment), self.problem.group
        factors = GramFactors(segment, parts, self.damping(projection.velocity), group)
        damping = factors.damping.repeat_interleave(segment.dim)
        metric = PullbackMetric(patches.mapped(RidgePatch.tangent), weight, group, damping, factors)
        return lambda theta: metric

    def guess(self, rate: Tensor) -> Tensor | None:
        return None  # with the exact inverse, a guess would only cost one more product

    def damping(self, velocity: Velocity) -> float:
        """Return the damping of a feature of width 1. Fewer samples than usual need more."""
        scarcity = max(1, _SAMPLES / (self.problem.samples or _SAMPLES))
        return scarcity * (
            _DAMPING / self.problem.effort**3 if velocity.form.by_parts is None else _WEAK_DAMPING
        )

    def _axial(self, velocity: Velocity, knots: int) -> Ridges:
        """Return features at each coordinate's quantiles, as wide as the gaps between them, and no others."""
        weight, s = velocity.ensemble.pilot(velocity.s)
        levels = [NormalDist().cdf(_KNOT_SPAN * (2 * i / (knots + 1) - 1)) for i in range(knots + 2)]
        places = quantiles(s, weight, *levels).T
        gaps = places.diff(dim=1)
        widths = (gaps[:, 1:] * gaps[:, :-1]).sqrt().clamp(min=_FINEST_AXIAL * self.problem.tolerance)
        return Ridges(places[:, 1:-1].contiguous(), widths, places[:, :0], s.new_zeros(0), s.new_zeros(0))

    def _halfway(self, projection: Projection, state: State) -> Rate:
        """Return the rate about halfway through the segment: that is the motion which it has to make."""
        rate = projection(state.t, projection.weight.new_zeros(projection.segment.size))
        end = state.tau if state.t < state.tau else self.problem.t_end
        pace = max(projection.deformation_rate(rate.value) / _HALFWAY, state.radius, 2 / (end - state.t))
        lead = min(1 / pace, state.dt)
        try:
            return projection(state.t + lead, lead * rate.value)
        except Breakdown:
            return rate

    def _aim(self, velocity: Velocity, target: Tensor, state: State) -> Aim:
        # More samples than the features need would only make the search slower.
        effort, by_parts = self.problem.effort, velocity.form.by_parts
        ensemble = replace(velocity.ensemble, x=velocity.s).leading(
            power_of_two(self.sample_count(state) * effort)
        )
        finest = _FINEST_OBLIQUE / effort**1.5 if by_parts is None else _FINEST_WEAK / effort**0.5
        return Aim(ensemble, target[: len(ensemble.x)], by_parts, finest, self.damping(velocity))
