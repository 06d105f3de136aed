"""The velocity that carries the law, f = μ − ½ ∇·(Dρ) / ρ, in a segment's standard units."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.solver.ensemble import Ensemble
from lightning_gamedyn.solver.forms import Diffusivity, Form, StrongForm, WeakForm
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.statistics import USUAL, down_weighted, quantiles

_LAYER = 2.0  # the thinnest boundary layer, in tolerances: a thinner one costs steps and moves no quantile
_SCORE_MARGIN = 2.0  # over the steepest score that is expected. Less would clip the tails of a sound law.
_DRIFT_ROWS = 2**14  # bounds the memory of a drift that autograd computes


class Velocity:
    """f on the samples of a segment that begins at time t. The samples that are escaping lose weight."""

    def __init__(self, problem: Problem, frame: Frame, ensemble: Ensemble, state: State, t: float) -> None:
        self.problem, self.frame, self.ensemble, self.t = problem, frame, ensemble, t
        self.blur = state.blur.to(frame.scale) / frame.scale if t < state.tau else None
        drift = self._free_drift(ensemble.x, t).nan_to_num(0)
        ensemble = down_weighted(ensemble, drift * frame.scale, state.statistics)
        # A sample without weight may be anywhere, infinity included.
        x = torch.where(ensemble.weight[:, None] > 0, ensemble.x, frame.centre)
        self.ensemble, self.s = replace(ensemble, x=x), frame.standard(x)
        self._weight, self._x, self._drift = ensemble.pilot(x, drift)
        self._drift = torch.where(self._weight[:, None] > 0, self._drift, 0.0)
        self._a = Diffusivity(problem.sde.diffusion, frame)
        self.mean_a = self._a.mean(self._x, self._weight, t)
        self.diffusion = self.mean_a.diagonal()

    @cached_property
    def form(self) -> Form:
        if self.blur is not None or self.problem.sde.diffusion.vanishes:
            return Form()
        if self.ensemble.score is None:
            return WeakForm(self._a, self.ensemble, self.t, self.mean_a)
        score = torch.where(self.ensemble.weight[:, None] > 0, self.ensemble.score * self.frame.scale, 0.0)
        return StrongForm(self._a, self.ensemble.x, self.t, score, self._steepest_score)

    @cached_property
    def relative_diffusion(self) -> Tensor:
        return self._a.diagonal(self.ensemble.x, self.t) / self.diffusion

    def drift(self, x: Tensor, t: float) -> Tensor:
        frame, drift = self.frame, self._free_drift(x, t)
        if not frame.walled:
            return drift
        if self.blur is not None:
            # Noise that is added first mixes both sides of a mirror, whose drifts cancel on the wall.
            drift = torch.where(self.blur > 0, drift * torch.tanh(1.5 * frame.room(x) / self.blur), drift)
        # Without enough noise, mass piles up on a wall. The map cannot do that, so it brakes just short.
        # The layer is as deep as the noise fails to make it.
        layer = _LAYER * self.problem.tolerance - 2 * self._a.diagonal(x, self.t) / drift.abs()
        return torch.where(layer > 0, drift * torch.tanh((frame.room(x, drift) / layer) ** 2), drift)

    @property
    def blown_up(self) -> float:
        """The share of the mass whose score is steeper than it can be."""
        score, weight = self.ensemble.score, self.ensemble.weight
        if score is None or self.blur is not None:
            return 0.0
        steep = ~((score * self.frame.scale).abs() <= self._steepest_score) & (self.diffusion > 0)
        return float(self.problem.group.sum(weight @ steep.any(1).to(weight)))

    @property
    def has_trough(self) -> bool:
        """Whether some strategy's density dips between two peaks that are at least twice as high."""
        gaps = quantiles(self._x, self._weight, *(k / 32 for k in range(1, 32))).diff(dim=0)
        below, above = gaps.cummin(0).values, gaps.flip(0).cummin(0).values.flip(0)
        return bool((gaps > 2 * below.maximum(above)).any())

    @property
    def is_affine(self) -> bool:
        """Whether the drift is an affine function on the samples, up to rounding."""
        left, drift = self._affine_fit[1], self._drift
        return bool((self._weight @ left**2 <= 1e-14 * self._weight @ drift**2).all())

    @cached_property
    def memory(self) -> float:
        """For how many of its own time scales the most lasting mode of the drift keeps an error."""
        rates = torch.linalg.eigvals((self._affine_fit[0] @ self.frame.whitening).nan_to_num(0, 0, 0).cpu())
        lasting = rates.abs() / (-rates.real).clamp(min=1e-300)
        lasting = torch.where(rates.abs() * self.problem.t_end > 1, lasting, 1)
        return float(self.problem.group.max(lasting.max()))

    @cached_property
    def _affine_fit(self) -> tuple[Tensor, Tensor]:
        """The drift's least-squares slopes in the whitened point, and what they leave."""
        u, weight = self.frame.standard(self._x) @ self.frame.whitening, self._weight
        u, drift = u - weight @ u, self._drift - weight @ self._drift
        weighted = weight[:, None] * u
        slopes = torch.linalg.pinv(weighted.T @ u, hermitian=True) @ (weighted.T @ drift)
        return slopes, drift - u @ slopes

    @cached_property
    def _steepest_score(self) -> Tensor:
        """The most that the drift can hold against the noise, an edge of the start has left, or a bell has.

        A smooth map squeezes a hollow in the law ever thinner, where the noise would fill it. Scores above
        the bound come from such hollows, and left alone they would grow without end.
        """
        walled = self.frame.room(self.frame.centre).isfinite()
        middle = torch.where(walled, 0.0, quantiles(self._drift, self._weight, 0.5))
        held = quantiles((self._drift - middle).abs(), self._weight, USUAL)[0] / self.diffusion
        edge = 2 * (2 * self.diffusion * (self.t or torch.inf)).rsqrt()
        bell = 3 * self.frame.whitening.norm(dim=0)
        # Where the noise is weaker than usual, the same drift holds a steeper score.
        weaker = self.relative_diffusion.nan_to_num(1).clamp(1e-12, 1)
        return _SCORE_MARGIN * torch.maximum(held, edge).nan_to_num(0, 0).maximum(bell) / weaker

    def _free_drift(self, x: Tensor, t: float) -> Tensor:
        drift = self.problem.sde.drift.among(x, self.ensemble.weight, self.problem.group)
        return torch.cat([drift(part, t) for part in x.split(_DRIFT_ROWS)]) / self.frame.scale
