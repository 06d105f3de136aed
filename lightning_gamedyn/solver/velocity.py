"""The velocity that carries the law, f = μ - ½ D ∇log ρ, in a segment's standard units."""

import torch
from torch import Tensor

from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.solver.ensemble import Ensemble
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.survey import quantiles

_WALL_LAYER = 2.0  # in tolerances
_USUAL, _STEEPEST = 0.98, 2.0
_DRIFT_ROWS = 2**14


class Velocity:
    def __init__(self, problem: Problem, frame: Frame, ensemble: Ensemble, t: float, tau: float) -> None:
        """Set up for a segment that begins at time t, on these samples."""
        self.problem, self.frame = problem, frame
        self.diffusion = (problem.sde.diffusion.sigma.to(frame.scale) / frame.scale) ** 2 / 2
        self.smoothing = t < tau
        self.blur = (2 * self.diffusion * tau).sqrt()
        diffusing = not (self.smoothing or problem.sde.diffusion.vanishes)
        self.weak = diffusing and ensemble.score is None
        self.score: Tensor | None = None
        self.cracked = 0.0
        x, weight = ensemble.pilot(ensemble.x, ensemble.weight[:, None])
        drift = (problem.sde.drift(x, t) / frame.scale).nan_to_num(0)
        room, layer = self._wall_layer(x, drift)
        # The share of the mass that is pressed against a wall more tightly than the map resolves.
        self.piled = float(weight[:, 0] @ (room < layer).any(1).to(weight) / weight.sum())
        self.memory = float(problem.group.max(self._memory(frame.standard(x), drift, weight)))
        if diffusing and ensemble.score is not None:
            self.score = torch.where(ensemble.weight[:, None] > 0, ensemble.score * frame.scale, 0.0)
            self.steepest = self._steepest(drift, weight[:, 0], t)
            steep = (~(self.score.abs() <= self.steepest) & (self.diffusion > 0)).any(1)
            self.cracked = float(problem.group.sum(ensemble.weight @ steep.to(ensemble.weight)))

    def _memory(self, s: Tensor, drift: Tensor, weight: Tensor) -> Tensor:
        """Return for how many of its own time scales the most lasting mode of the drift keeps an error."""
        u = s @ self.frame.whitening
        slopes = ((drift - drift.median(0).values) @ self.frame.whitening).T @ (weight / weight.sum() * u)
        rates = torch.linalg.eigvals(slopes.nan_to_num(0, 0, 0).cpu())
        lasting = rates.abs() / (-rates.real).clamp(min=1e-300)
        return torch.where(rates.abs() * self.problem.t_end > 1, lasting, 1.0).max()

    def _steepest(self, drift: Tensor, weight: Tensor, t: float) -> Tensor:
        """Return a bound on the score: what the drift can hold against the noise, or the start has left.

        A smooth map closes a hollow in the law to a thin crack, where the noise would fill it. Scores above
        the bound come from such cracks, and left alone they would grow without end.
        """
        middle = quantiles(drift, weight, drift.new_full((1,), 0.5))
        middle = torch.where(self.frame.lower.isfinite() | self.frame.upper.isfinite(), 0.0, middle)
        speed = quantiles((drift - middle).abs(), weight, drift.new_full((1,), _USUAL))[0]
        edge = 2 * (2 * self.diffusion * (t or torch.inf)).rsqrt()
        bell = 3 * self.frame.whitening.norm(dim=0)
        return _STEEPEST * torch.maximum(speed / self.diffusion, edge).nan_to_num(0, 0).maximum(bell)

    def spreading(self, score: Tensor) -> Tensor:
        return -self.diffusion * score.clamp(-self.steepest, self.steepest)

    def drift(self, x: Tensor, t: float) -> Tensor:
        frame = self.frame
        drift = torch.cat([self.problem.sde.drift(part, t) for part in x.split(_DRIFT_ROWS)]) / frame.scale
        if not frame.walled:
            return drift
        if self.smoothing:
            # Noise that is added first mixes both sides of a mirror, whose drifts cancel on the wall.
            nearest = torch.minimum(x - frame.lower, frame.upper - x) / frame.scale
            drift = torch.where(self.blur > 0, drift * torch.tanh(1.5 * nearest / self.blur), drift)
        # Without enough noise, mass piles up on a wall. The map cannot do that, so it brakes just short of
        # it.
        room, layer = self._wall_layer(x, drift)
        return torch.where(layer > 0, drift * torch.tanh((room / layer) ** 2), drift)

    def _wall_layer(self, x: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
        """Return the distance to the wall ahead, and the depth of the layer that noise fails to supply."""
        room = torch.where(drift < 0, x - self.frame.lower, self.frame.upper - x) / self.frame.scale
        return room, _WALL_LAYER * self.problem.tolerance - 2 * self.diffusion / drift.abs()
