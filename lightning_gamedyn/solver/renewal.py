"""Starting a new segment: its samples, its frame and its field."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.network import NetworkSegment
from lightning_gamedyn.flow.reference import Reference
from lightning_gamedyn.flow.ridges import RidgeSegment
from lightning_gamedyn.flow.segment import Segment
from lightning_gamedyn.flow.track import Track
from lightning_gamedyn.solver import budget
from lightning_gamedyn.solver.ensemble import Ensemble, derived_seed
from lightning_gamedyn.solver.features import axial_ridges, learn
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.projection import Breakdown, Projection, Rate
from lightning_gamedyn.solver.regression import Aim, Planes, Regression
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.survey import survey, tamed

# Fresh samples must pass through every old segment. Drawing them only once the segments have grown by
# this share keeps the whole cost in proportion to the horizon.
_REDRAW_SHARE = 1 / 8
_MOST_CRACKED = 0.003
_HALFWAY_STRAIN = 0.17
_WALLS_A_TURN = 4


class Renewal:
    """Keeps the live segment's samples and projection. After a resume, both follow from the State."""

    def __init__(self, problem: Problem, start: Reference) -> None:
        self.problem, self.start = problem, start
        self._live: tuple[Ensemble, Projection] | None = None

    def projection(self, state: State) -> Projection:
        track = state.tracks[-1]
        if self._live is None or self._live[1].segment is not track.segment:
            ensemble, began = self._draw(state, state.tracks[:-1]), track.times[0]
            kept = tamed(ensemble, state.survey, self.problem.sde, began)
            self._live = ensemble, Projection(self.problem, track.segment, kept, began, state.tau)
        return self._live[1]

    def renewed(self, state: State) -> State:
        """Freeze the live segment, and return the state with a new one after it."""
        p = self.problem
        earlier = state.tracks[-1].segment if state.tracks else None
        new, ensemble = self._samples(state)
        x, weight = ensemble.pilot(ensemble.x, ensemble.weight[:, None])
        measured, frame = survey(x, weight[:, 0], p.sde, state.survey)
        kept = tamed(ensemble, measured, p.sde, state.t)
        projection = Projection(p, self._first_segment(frame, kept, earlier), kept, state.t, state.tau)
        if p.options.form == "auto" and projection.velocity.cracked > _MOST_CRACKED:
            return self.renewed(replace(state, weak=True, samples=0))
        rate = projection(state.t, x.new_zeros(projection.segment.size))
        if isinstance(projection.segment, RidgeSegment):
            ahead = self._ahead(projection, rate, state)
            goal = budget.error_goal(p, ahead.activity)
            wanting = projection.velocity.weak or projection.misfit(ahead) > goal
            if wanting and not state.with_planes:
                return self.renewed(replace(state, with_planes=True))
            # Each wall brings a Gram matrix of its own, so with many the planes are moved less often.
            due = len(state.tracks) % (1 + len(frame.walled) // _WALLS_A_TURN) == 0
            if wanting and (due or len(projection.segment.ridges.widths) == 0):
                segment = self._learned(projection, kept, ahead.target, goal, len(state.tracks))
                projection = Projection(p, segment, kept, state.t, state.tau)
                rate = projection(state.t, x.new_zeros(segment.size))
        theta, misfit = torch.zeros_like(rate.value), projection.misfit(rate)
        self._live = ensemble, projection
        # Where θ has fast modes, they make the first rate a poor guide to the next step.
        strain_rate = projection.strain_rate(rate.value)
        return replace(
            new,
            tracks=(*state.tracks, Track(projection.segment, (state.t,), (theta,))),
            rate=rate.value,
            survey=measured,
            needs_segment=False,
            misfit=misfit,
            first_misfit=misfit / max(rate.activity, 1e-300),
            strain=0.0,
            strain_rate=min(strain_rate, state.strain_rate) if state.radius else strain_rate,
            piled=max(state.piled, projection.velocity.piled),
        )

    def _samples(self, state: State) -> tuple[State, Ensemble]:
        p, index = self.problem, len(state.tracks)
        count = p.samples or budget.sample_count(p, state.with_planes, state.weak)
        live, self._live = self._live, None
        due = p.options.new_segments and index - state.drawn_at >= _REDRAW_SHARE * index
        if due or count != state.samples:
            state = replace(state, samples=count, drawn_at=index)
        elif live and live[1].segment is state.tracks[-1].segment:
            return state, live[0].carried(state.tracks[-1], p.rows(state.tracks[-1].segment))
        return state, self._draw(state, state.tracks)

    def _draw(self, state: State, tracks: tuple[Track, ...]) -> Ensemble:
        p = self.problem
        reference = self.start.blurred(state.blur).to(p.group.device)
        scored = not (state.weak or p.sde.diffusion.vanishes)
        ensemble = Ensemble.draw(
            reference, state.samples, derived_seed(p.seed, state.drawn_at), scored, p.group
        )
        for track in tracks:
            ensemble = ensemble.carried(track, p.rows(track.segment))
        return ensemble

    def _first_segment(self, frame: Frame, ensemble: Ensemble, earlier: Segment | None) -> Segment:
        p = self.problem
        if p.network:
            return NetworkSegment(frame, p.network, p.options.ode_steps)
        x, weight = ensemble.pilot(ensemble.x, ensemble.weight[:, None])
        ridges = axial_ridges(frame.standard(x), weight[:, 0], budget.knot_count(p), budget.finest_knot(p))
        segment = RidgeSegment(frame, ridges)
        return Planes.of(earlier).placed(segment) if isinstance(earlier, RidgeSegment) else segment

    def _ahead(self, projection: Projection, rate: Rate, state: State) -> Rate:
        """Return the rate about halfway through the segment: that is the motion which it has to make."""
        p = self.problem
        end = state.tau if state.t < state.tau else p.t_end
        pace = max(projection.strain_rate(rate.value) / _HALFWAY_STRAIN, state.radius, 2 / (end - state.t))
        lead = min(1 / pace, state.dt)
        try:
            return projection(state.t + lead, lead * rate.value)
        except Breakdown:
            return rate

    def _learned(
        self, projection: Projection, ensemble: Ensemble, target: Tensor, goal: float, index: int
    ) -> Segment:
        """Return the segment with its planes fitted to the target."""
        p, segment, velocity = self.problem, cast(RidgeSegment, projection.segment), projection.velocity
        # More samples than the features need would only make this slower.
        ensemble = replace(ensemble, x=projection.x).leading(budget.sample_count(p, True, weak=False))
        diffusion = velocity.diffusion if velocity.weak else None
        limits = budget.finest_plane(p, velocity.weak), budget.kink_damping(p, velocity.weak)
        fit = Regression(
            segment, Planes.of(segment), Aim(ensemble, target[: len(ensemble.x)], diffusion, *limits)
        )
        generator = torch.Generator().manual_seed(derived_seed(p.seed, index, 1))
        return learn(fit, budget.plane_count(p), goal, generator).segment
