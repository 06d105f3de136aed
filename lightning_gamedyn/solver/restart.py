"""Restarts: when the last segment is frozen, and the samples, frame and form that the next one gets."""

from dataclasses import replace

import torch

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.flow import BaseDistribution
from lightning_gamedyn.flow.path import DenseOutput
from lightning_gamedyn.solver import smoothing
from lightning_gamedyn.solver.ensemble import Ensemble, derived_seed, power_of_two
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.projection import FULL_DEFORMATION, Ansatz, Projection, Rate
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.statistics import first_statistics, measure
from lightning_gamedyn.solver.termination import Breakdown, Stall
from lightning_gamedyn.solver.velocity import Velocity

_RESIDUAL_GROWTH = 1.5  # at which a segment is frozen, since its features no longer fit the law
# Fresh samples must pass through every old segment. Drawing them only once the chain has grown by this share
# keeps the whole cost in proportion to its length. With no score to go stale and no sampling noise to average
# out, they last longer.
_REDRAW_SHARE, _QUIET_REDRAW_SHARE = 1 / 8, 1 / 3
_MOST_BLOWN_UP = 0.003  # of the mass. With more, clipped scores cost more than the weak form's noise does.
_FEWEST_ON_EDGE = 8  # samples in the blurred edge of a box. Fewer do not stand for its score.
# The factor on the samples against the weak form's sampling noise. In few dimensions it is needed only once
# the game's noise, left to itself, would have spread the law by this share of its width.
_WEAK_FACTOR, _FEW_DIMENSIONS, _SHAPED = 2, 3, 0.7
# A normal law needs a few d×d matrices. Any other needs one for each strategy, or one for each sample.
_MOST_NORMAL, _MOST_GENERAL = 1000, 200


class Restarts:
    """Keeps the last segment's samples and projection. After a resume, both follow from the State."""

    def __init__(self, problem: Problem, start: BaseDistribution, ansatz: Ansatz) -> None:
        self.problem, self.start, self.ansatz = problem, start, ansatz
        self._live: tuple[Ensemble, Projection] | None = None
        # The paper's recipe, which has no smoothing, keeps the paper's form.
        smooths = problem.options.smoothing_time != 0
        self._is_score_costly = smooths and problem.sde.dim > ansatz.most_scored_dim

    def first_state(self) -> State:
        p, start = self.problem, self.start
        linear = p.sde.drift.autonomous and not p.sde.diffusion.read  # as far as is known without samples
        normal = start.is_normal and linear and p.options.new_segments
        _check_size(p.sde.dim, normal and p.network is None and p.options.form != "weak")
        tau = p.options.smoothing_time
        tau = smoothing.smoothing_time(p.sde, start, p.t_end, p.tolerance) if tau is None else tau
        blur = smoothing.blur(p.sde, start, tau, p.t_end)
        base = start.blurred(blur)
        statistics = first_statistics(Ensemble.draw(base, 1024, p.seed, False, p.group), p.sde, p.t_end)
        mark = 0.0, float(statistics.extent.max())
        state = State(tau, blur, statistics, p.t_end, None, normal, mark=mark)
        # Samples miss the score of narrow bumps, and of edges that stay sharp.
        on_edge = self._sample_count(state) * base.std / base.width
        sharp = (on_edge < _FEWEST_ON_EDGE).any() and not p.sde.diffusion.vanishes
        missed = len(base.anchors) > 1 or (sharp and p.options.smoothing_time != 0)
        unscored = missed or (self._is_score_costly and not normal and not p.sde.diffusion.vanishes)
        weak = p.options.form == "weak" or (p.options.form == "auto" and unscored)
        return replace(state, weak_since=0.0, normal=False) if weak else state

    def projection(self, state: State) -> Projection:
        last = state.chain[-1]
        if self._live is None or self._live[1].segment is not last.segment:
            ensemble = self._draw(state, state.chain[:-1])
            velocity = Velocity(self.problem, last.segment.frame, ensemble, state, last.times[0])
            self._live = ensemble, Projection(self.ansatz, velocity, last.segment)
        return self._live[1]

    def is_due(self, state: State, rate: Rate) -> bool:
        """Whether the last segment is full, after a step that ended with this rate."""
        speed = rate.side.speed
        bearable = max(_RESIDUAL_GROWTH * state.first_residual * speed, self.problem.residual_goal(speed))
        full = state.deformation > FULL_DEFORMATION or state.residual > bearable
        return (full and self.problem.options.new_segments) or state.t == state.tau

    def restart(self, state: State) -> State:
        """Freeze the last segment, and return the state with a new one after it."""
        new, ensemble = self._samples(state)
        statistics, frame = measure(ensemble, self.problem.sde, state.statistics)
        new = replace(new, statistics=statistics)
        velocity = Velocity(self.problem, frame, ensemble, new, state.t)
        if state.normal and not velocity.is_affine:
            _check_size(self.problem.sde.dim, normal=False)
            return self.restart(replace(state, normal=False))
        if self.problem.options.form == "auto" and self._loses_score(state, velocity):
            return self.restart(replace(state, weak_since=state.t, normal=False, samples=0))
        try:
            self._live = ensemble, self.ansatz.begin(velocity, new)
            return _begun(new, self._live[1])
        except Breakdown as breakdown:
            raise Stall(state) from breakdown

    def _loses_score(self, state: State, velocity: Velocity) -> bool:
        """Whether the score has blown up, or has too many dimensions."""
        if velocity.ensemble.score is None or state.normal:
            return False
        # Mass that passes from well to well is stretched so much that long steps lose its score.
        if state.radius and velocity.has_trough:
            return True
        return self._is_score_costly or velocity.blown_up > _MOST_BLOWN_UP

    def _sample_count(self, state: State) -> int:
        factor = self.problem.effort * (_WEAK_FACTOR if self._is_noisy(state) else 1)
        return self.problem.samples or power_of_two(self.ansatz.sample_count(state) * factor)

    def _is_noisy(self, state: State) -> bool:
        """Whether the weak form's sampling noise can show. It enters only through the game's own noise."""
        sde = self.problem.sde
        if not state.weak or not state.chain or sde.dim > _FEW_DIMENSIONS or self.problem.network:
            return state.weak
        frame = state.chain[-1].segment.frame
        spread = sde.diffusion.spread(frame.centre[None], state.t, state.t)
        return bool((spread > _SHAPED * frame.scale).any())

    def _samples(self, state: State) -> tuple[State, Ensemble]:
        """Return samples of the law at the end of the chain: fresh ones, or the last segment's moved on."""
        length, count = len(state.chain), self._sample_count(state)
        live, self._live = self._live, None
        share = _QUIET_REDRAW_SHARE if state.weak and not self._is_noisy(state) else _REDRAW_SHARE
        due = self.problem.options.new_segments and length - state.drawn_at >= share * length
        if due or count != state.samples:
            state = replace(state, samples=count, drawn_at=length)
        elif live and live[1].segment is state.chain[-1].segment:
            return state, self._carried(live[0], state.chain[-1:])
        return state, self._draw(state, state.chain)

    def _draw(self, state: State, chain: tuple[DenseOutput, ...]) -> Ensemble:
        p, seed = self.problem, derived_seed(self.problem.seed, state.drawn_at)
        scored = not (state.weak or p.sde.diffusion.vanishes)
        ensemble = Ensemble.draw(self.start.blurred(state.blur), state.samples, seed, scored, p.group)
        return self._carried(ensemble, chain)

    def _carried(self, ensemble: Ensemble, chain: tuple[DenseOutput, ...]) -> Ensemble:
        for link in chain:
            rows = link.segment.rows(self.ansatz.chunk_entries, ensemble.score is not None)
            segment = self.problem.working(link.segment)
            ensemble = ensemble.carried(segment, link.last, self.problem.chunk_size or rows)
        return ensemble


def _begun(state: State, projection: Projection) -> State:
    theta = projection.weight.new_zeros(projection.segment.size)
    rate = projection(state.t, theta)
    dt = min(state.dt, FULL_DEFORMATION / max(state.deformation_rate, 1e-300))
    modes = projection.modes_for(state, dt)
    lasting = modes.slowed(rate.value, 1 / state.dt) if modes else rate.value
    figures = projection.residual(rate), projection.deformation_rate(lasting, rate.metric)
    residual, deformation_rate = torch.stack(figures).tolist()
    return replace(
        state,
        chain=(*state.chain, DenseOutput(projection.segment, (state.t,), (theta,))),
        rate=rate.value,
        needs_segment=False,
        residual=residual,
        first_residual=residual / max(rate.side.speed, 1e-300),
        deformation=0.0,
        # Where θ has fast modes, they make the first rate a poor guide to the next step.
        deformation_rate=min(deformation_rate, state.deformation_rate) if state.radius else deformation_rate,
    )


def _check_size(dim: int, normal: bool) -> None:
    if dim > (_MOST_NORMAL if normal else _MOST_GENERAL):
        raise InputError(
            f"The game has {dim:,} strategies. A fit takes up to {_MOST_GENERAL}, or {_MOST_NORMAL:,} if the "
            "law stays normal: a linear game without walls, from a Normal or a Point start, with the "
            "built-in field. Describe many like players as a population, with E(...), or use "
            "gamedyn simulate."
        )
