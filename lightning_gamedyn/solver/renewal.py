"""Starting a new segment: its samples, its frame and its field."""

from dataclasses import replace

import torch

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
from lightning_gamedyn.solver.projection import Projection
from lightning_gamedyn.solver.regression import Planes, Regression
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.survey import survey, tamed

# Fresh samples must pass through every old segment. Drawing them only once the segments have grown by
# this share keeps the whole cost in proportion to the horizon.
_REDRAW_SHARE = 1 / 8
_MOST_CRACKED = 0.003


class Renewal:
    """Keeps the live segment's samples and projection. Both follow from a State, so a resume loses nothing."""

    def __init__(self, problem: Problem, start: Reference) -> None:
        self.problem, self.start = problem, start
        self._live: tuple[Ensemble, Projection] | None = None

    def projection(self, state: State) -> Projection:
        track = state.tracks[-1]
        if self._live is None or self._live[1].segment is not track.segment:
            ensemble, began = self._draw(state, state.tracks[:-1]), track.times[0]
            kept = tamed(ensemble, state.survey, self.problem.game, began)
            self._live = ensemble, Projection(self.problem, track.segment, kept, began, state.tau)
        return self._live[1]

    def renewed(self, state: State) -> State:
        """Freeze the live segment, and return the state with a new one after it."""
        p = self.problem
        earlier = state.tracks[-1].segment if state.tracks else None
        new, ensemble = self._samples(state)
        x, weight = ensemble.pilot(ensemble.x, ensemble.weight[:, None])
        measured, frame = survey(x, weight[:, 0], p.game, state.survey)
        kept = tamed(ensemble, measured, p.game, state.t)
        projection = Projection(p, self._plain_segment(frame, kept), kept, state.t, state.tau)
        if p.options.form == "auto" and projection.velocity.cracked > _MOST_CRACKED:
            return self.renewed(replace(state, weak=True, samples=0))
        if state.with_planes:
            segment = self._with_planes(projection, earlier, kept, state)
            projection = Projection(p, segment, kept, state.t, state.tau)
        theta = x.new_zeros(projection.segment.size)
        rate = projection(state.t, theta)
        misfit = projection.misfit(rate)
        if not (state.with_planes or p.network) and misfit > budget.error_goal(p, rate.activity):
            return self.renewed(replace(state, with_planes=True))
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
        scored = not state.weak and bool(p.game.sigma.any())
        ensemble = Ensemble.draw(
            reference, state.samples, derived_seed(p.seed, state.drawn_at), scored, p.group
        )
        for track in tracks:
            ensemble = ensemble.carried(track, p.rows(track.segment))
        return ensemble

    def _plain_segment(self, frame: Frame, ensemble: Ensemble) -> Segment:
        p = self.problem
        if p.network:
            return NetworkSegment(frame, p.network, p.options.ode_steps)
        x, weight = ensemble.pilot(ensemble.x, ensemble.weight[:, None])
        ridges = axial_ridges(frame.standard(x), weight[:, 0], budget.knot_count(p), budget.finest_knot(p))
        return RidgeSegment(frame, ridges)

    def _with_planes(
        self, plain: Projection, earlier: Segment | None, ensemble: Ensemble, state: State
    ) -> Segment:
        """Return the segment with planes fitted to the present velocity, starting from the earlier one's."""
        p, base = self.problem, plain.segment
        assert isinstance(base, RidgeSegment)
        # More samples than the features need would only make this slower.
        ensemble = replace(ensemble, x=plain.x).leading(budget.sample_count(p, True, weak=False))
        target = plain.velocity.at_start(plain.x, state.t, len(ensemble.x))
        diffusion = plain.velocity.diffusion if plain.velocity.weak else None
        planes = Planes.of(earlier if isinstance(earlier, RidgeSegment) else base)
        fit = Regression(base, planes, ensemble, target, diffusion)
        goal = budget.error_goal(p, fit.activity())
        generator = torch.Generator().manual_seed(derived_seed(p.seed, len(state.tracks), 1))
        return learn(fit, budget.plane_count(p), goal, generator).segment
