"""The default field. The map is linear in θ, so Ĝ is constant in a segment and has an exact inverse."""

from dataclasses import replace
from statistics import NormalDist
from typing import cast

import torch
from torch import Tensor

from lightning_gamedyn.flow.ridges import RidgeEvaluation, Ridges, RidgeSegment
from lightning_gamedyn.flow.rounded import RoundedEvaluation
from lightning_gamedyn.solver.ensemble import derived_seed, power_of_two
from lightning_gamedyn.solver.forms import Form
from lightning_gamedyn.solver.integrators import Modes
from lightning_gamedyn.solver.metric import PullbackMetric
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.projection import FULL_DEFORMATION, FindModes, MetricAt, Projection
from lightning_gamedyn.solver.ridge.gram import GramFactors, Parts
from lightning_gamedyn.solver.ridge.pursuit import pair_ridges, pursue
from lightning_gamedyn.solver.ridge.regression import Objective, ObliqueRidges, Regression
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.statistics import quantiles
from lightning_gamedyn.solver.velocity import Velocity

# Features for each dimension, and in all. More resolve finer detail, and cost their square in a Gram matrix.
_AXIAL, _ALL_AXIAL, _OBLIQUE, _ALL_OBLIQUE, _OBLIQUE_WEIGHTS = 10, 600, 14, 120, 3000
# With fewer samples the features fit them and not the law. An oblique one needs more, as it also turns.
_SAMPLES, _SAMPLES_A_FEATURE, _SAMPLES_AN_OBLIQUE = 4096, 24, 48
_NORMAL_ENTRIES, _SAMPLES_A_DIMENSION = 2**17, 5  # in a normal law's samples
_KNOT_SPAN = 2.8  # as a normal quantile. Farther out, too few samples would hold a feature in place.
# The least widths: of an axial feature in tolerances, and of an oblique one in the strong and the weak form.
# Narrower ones follow sharper fronts, but fit single samples and make θ stiff.
_FINEST_AXIAL, _FINEST_OBLIQUE, _FINEST_WEAK = 2.0, 0.05, 0.25
_DAMPING, _WEAK_DAMPING = 2e-6, 1e-5  # of a feature of width 1: more blurs fronts, and less lets noise in
# Segments hand their features on, so each turns them once, and only every third tries to replace some. From
# four dimensions on good directions are rare, and the early segments search harder, while that pays.
_RENEWAL, _THOROUGH_DIMS, _EARLY_SEGMENTS, _THOROUGH_ROUNDS = 3, range(4, 33), 12, 3
# After a move of under this many spreads, turning the features gains under 3% of the squared residual. Only
# every sixth such segment then searches.
_BARELY, _SLOW_RENEWAL = 0.06, 6
_PAIRED_DIMS = range(9, 25)  # in fewer the search finds the pairs, and in more they cost too much
_HALFWAY = 0.17  # the deformation in the middle of a usual segment
_LINEAR_TOLERANCE = 0.1  # in tolerances. It matters only to MINRES, which does not use the exact inverse.
_MODE_MARGIN = 1.5  # on the modes' rates, which grow as a segment squeezes the law


class RidgeAnsatz:
    chunk_entries, kept_chunks = 2**19, 48  # 4 MB for each array of a chunk, to stay near the cache
    most_scored_dim = 5  # beyond it the features miss so much that the score is rough, and costly to carry
    finest, strong_damping = _FINEST_OBLIQUE, _DAMPING

    def __init__(self, problem: Problem) -> None:
        self.problem, dim, effort = problem, problem.sde.dim, problem.effort
        self.linear_tolerance = _LINEAR_TOLERANCE * problem.tolerance
        self.knots = max(3, round(min(_AXIAL, _ALL_AXIAL / dim) * effort**0.5))
        oblique = round(min(_OBLIQUE * dim, _ALL_OBLIQUE, _OBLIQUE_WEIGHTS / dim) * effort)
        most = problem.samples // _SAMPLES_AN_OBLIQUE if problem.samples else oblique
        self.oblique = max(4, min(oblique, most))

    def sample_count(self, state: State) -> float:
        dim = self.problem.sde.dim
        if state.normal:
            # The solve is exact on any samples that span the space. The rest only watch for a bend.
            return max(min(_SAMPLES, _NORMAL_ENTRIES / dim), _SAMPLES_A_DIMENSION * dim)
        return max(_SAMPLES, _SAMPLES_A_FEATURE * (dim + self.knots + self.oblique))

    def begin(self, velocity: Velocity, state: State) -> Projection:
        """Place the features where the velocity bends. At θ = 0 that changes no law, only what can follow."""
        segment = RidgeSegment(velocity.frame, self._axial(velocity, 0 if state.normal else self.knots))
        if state.normal:
            return Projection(self, velocity, segment)
        if state.chain:
            segment = ObliqueRidges.of(cast(RidgeSegment, state.chain[-1].segment)).placed(segment)
        thorough = self.problem.sde.dim in _THOROUGH_DIMS and len(state.chain) < _EARLY_SEGMENTS
        renew, rounds = thorough or len(state.chain) % _RENEWAL == 0, _THOROUGH_ROUNDS if thorough else 1
        if not thorough and len(state.chain) % _SLOW_RENEWAL and self._has_barely_moved(velocity, state):
            return Projection(self, velocity, segment)
        objective, speed = self._objective(velocity, state)
        base, ridges = segment, ObliqueRidges.of(segment)
        paired = objective.diffusion is not None and segment.dim in _PAIRED_DIMS and not velocity.is_affine
        if paired and state.chain:
            # The last segment's pairs come last, and are placed anew.
            ridges = ridges[: max(len(ridges) - len(pair_ridges(state.chain[-1].segment.frame)), 0)]
        if self.problem.rounds:
            base, ridges, objective = base.in_float32(), ridges.to(torch.float32), objective.in_float32()
        fit = Regression(base, ridges, objective)
        generator = torch.Generator().manual_seed(derived_seed(self.problem.seed, len(state.chain), 1))
        fit = pursue(fit, self.oblique, self.problem.residual_goal(speed), generator, renew, rounds)
        ridges = fit.ridges.to(torch.float64)
        ridges = ridges + pair_ridges(velocity.frame) if paired else ridges
        return Projection(self, velocity, ridges.placed(segment))

    def metric(self, projection: Projection) -> tuple[MetricAt, FindModes | None]:
        # The projection keeps these functions. If they kept it in turn, its samples would be freed late.
        segment, velocity = cast(RidgeSegment, projection.segment), projection.velocity
        evaluations = projection.evaluations

        def parts(weight: Tensor) -> Parts:
            for rows, evaluation in evaluations:
                inner = evaluation.inner if isinstance(evaluation, RoundedEvaluation) else evaluation
                yield cast(RidgeEvaluation, inner), weight[rows].to(inner.s.dtype)

        weight, group = projection.weight, projection.group
        factors = GramFactors(segment, parts(weight), self.damping(velocity), group)
        tangents = evaluations.tangents(weight.new_zeros(segment.size))
        metric = PullbackMetric(tangents, weight, group, factors.damping, factors, exact=True)
        has_modes = not segment.is_affine and type(velocity.form) is not Form

        def modes() -> Modes:
            # This multiple of the mean of ½ D has at least the diagonal of each sample's own.
            factor = velocity.relative_diffusion.nan_to_num(0).amax(-1)
            return factors.modes(parts(weight * factor), _MODE_MARGIN * velocity.mean_a)

        return lambda theta: metric, modes if has_modes else None

    def damping(self, velocity: Velocity) -> float:
        """Return the damping of a feature of width 1. Fewer samples than usual need more."""
        scarcity = max(1, _SAMPLES / (self.problem.samples or _SAMPLES))
        return scarcity * (
            self.strong_damping / self.problem.effort**3 if velocity.form.by_parts is None else _WEAK_DAMPING
        )

    def _has_barely_moved(self, velocity: Velocity, state: State) -> bool:
        """Whether the last segment filled up, as in a layer on a wall, and left the bulk as it was."""
        ensemble, group = velocity.ensemble, self.problem.group
        same_objective = self.problem.sde.autonomous and state.t not in (state.tau, state.weak_since)
        if ensemble.origin is None or not same_objective or state.deformation <= FULL_DEFORMATION:
            return False
        moves = ((ensemble.x - ensemble.origin) / velocity.frame.scale).nan_to_num(0, 0, 0)
        return float(group.sum(ensemble.weight @ moves.square().mean(1))) < _BARELY**2

    def _axial(self, velocity: Velocity, knots: int) -> Ridges:
        """Return features at each coordinate's quantiles, as wide as the gaps between them, and no others."""
        weight, s = velocity.ensemble.pilot(velocity.s)
        levels = [NormalDist().cdf(_KNOT_SPAN * (2 * i / (knots + 1) - 1)) for i in range(knots + 2)]
        places = quantiles(s, weight, *levels, group=self.problem.group).T
        gaps = places.diff(dim=1)
        widths = (gaps[:, 1:] * gaps[:, :-1]).sqrt().clamp(min=_FINEST_AXIAL * self.problem.tolerance)
        return Ridges(places[:, 1:-1].contiguous(), widths, places[:, :0], s.new_zeros(0), s.new_zeros(0))

    def _halfway(self, velocity: Velocity, state: State) -> Tensor:
        """Return the drift about halfway through the segment, where the last one's motion would lead."""
        ensemble, end = velocity.ensemble, state.tau if state.t < state.tau else self.problem.t_end
        lead = min(state.dt, (end - state.t) / 2, _HALFWAY / max(state.deformation_rate, 1e-300))
        now = velocity.drift(ensemble.x, state.t)
        if ensemble.origin is None or not state.chain[-1].slopes:
            return now
        last = state.chain[-1]
        theta, rows = last.last + lead * last.slopes[-1][1], last.segment.rows(self.chunk_entries, False)
        earlier = replace(ensemble, x=ensemble.origin, score=None)
        x = earlier.carried(self.problem.working(last.segment), theta, rows).x
        x = torch.where(x.isfinite() & (ensemble.weight[:, None] > 0), x, ensemble.x)
        ahead = velocity.drift(x, state.t + lead)
        return torch.where(ahead.isfinite(), ahead, now)

    def _objective(self, velocity: Velocity, state: State) -> tuple[Objective, float]:
        """Return what the features have to fit, and the size of that velocity."""
        effort, form = self.problem.effort, velocity.form
        drift, weight = self._halfway(velocity, state).nan_to_num(0, 0, 0), velocity.ensemble.weight
        mean, squares = self.problem.group.sums(weight @ drift, weight @ (drift**2 + form.first_velocity**2))
        # More samples than the features need would only make the search slower.
        count = power_of_two(max(_SAMPLES / 2 * effort, _SAMPLES_AN_OBLIQUE * self.oblique))
        ensemble = replace(velocity.ensemble, x=velocity.s).leading(count)
        target = (drift + form.first_velocity)[: len(ensemble.x)]
        finest = self.finest / effort**1.5 if form.by_parts is None else _FINEST_WEAK / effort**0.5
        by_parts = None if form.by_parts is None else form.by_parts[: len(ensemble.x)]
        objective = Objective(ensemble, target, by_parts, finest, self.damping(velocity), form.cross)
        return objective, float((squares - mean**2).mean().abs().sqrt())
