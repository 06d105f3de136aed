"""The smoothed start: in [0, τ] the base distribution takes the noise, and the map the drift alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.flow import BaseDistribution
from lightning_gamedyn.simulate import step

_PATHS, _SUBSTEPS = 512, 8  # τ is needed only to within a fifth, so few will do
_MOST_HALVINGS = 80
# The splitting error allowed, in tolerances of the spread and of the noise. A longer τ saves the short steps
# that a sharp start needs, and leaves its error in the law.
_OF_SPREAD, _OF_NOISE = 0.3, 10.0
# Around a single point, no τ makes an even, independent blur look like correlated noise. It is then this
# share of the τ that the drift allows, and what it leaves in the covariance fades as τ / t.
_LEAST_SHARE = 1e-4
_SEED_WIDTH = 1e-3  # of what a noise that has yet to set in will give


def smoothing_time(sde: SDE, start: BaseDistribution, t_end: float, tolerance: float) -> float:
    """Return the longest τ for which adding the noise first changes a few pilot paths by little."""
    if not (sde.diffusion.noisy & (start.std == 0)).any():
        return 0.0
    pilot = _PilotPaths(sde, start)
    tau = _longest(lambda tau: pilot.splitting_error(tau) <= tolerance, t_end)
    if sde.diffusion.is_constant and sde.diffusion.is_independent:
        return tau
    least = _LEAST_SHARE * tau
    return _longest(lambda tau: tau <= least or pilot.shape_error(tau) <= tolerance, tau)


def _longest(suits: Callable[[float], bool], most: float) -> float:
    tau = most
    for _ in range(_MOST_HALVINGS):
        if suits(tau):
            break
        tau /= 2
    for factor in (2**0.5, 2**0.25):
        if tau * factor < most and suits(tau * factor):
            tau *= factor
    return tau


def blur(sde: SDE, start: BaseDistribution, tau: float, t_end: float) -> Tensor:
    """Return the standard deviation that the base distribution has gained by τ.

    A coordinate with no noise and no spread still gains some, from the others' noise or from its own later
    on. No map can make a flat law solid, so it gets a part of that at the start.
    """
    if tau == 0:
        return torch.zeros_like(start.std)
    pilot = _PilotPaths(sde, start)
    std = pilot.run(tau).std
    flat = start.singular & (std == 0)
    return torch.where(flat, pilot.later_spread(tau, t_end), std) if flat.any() else std


class _Run(NamedTuple):
    end: Tensor
    noise: Tensor  # all that each path has taken in
    std: Tensor  # of that, without the error of sampling the shocks


class _PilotPaths:
    """Paths in unfolded coordinates, where a wall flips the motion."""

    def __init__(self, sde: SDE, start: BaseDistribution) -> None:
        generator = torch.Generator().manual_seed(0)
        self.sde = sde
        self.x = start.sample(torch.rand(_PATHS, start.columns, generator=generator, dtype=torch.float64))
        self.normal = torch.randn(_SUBSTEPS, *self.x.shape, generator=generator, dtype=torch.float64)

    def splitting_error(self, tau: float) -> float:
        true = self.run(tau)
        gap = self._drifted(self.x + true.noise, tau) - true.end
        # A drift that is undefined at a rare path is the solver's to judge, at any τ.
        kept = gap.isfinite().all(1)
        if kept.double().mean() < 0.98:
            return math.inf
        spread = torch.minimum(true.end[kept].std(0), self.x.std(0) + true.std)
        allowed = (_OF_SPREAD * spread).minimum(torch.where(true.std > 0, _OF_NOISE * true.std, math.inf))
        return self._worst(gap[kept].square().mean(0).sqrt() / allowed, spread)

    def shape_error(self, tau: float) -> float:
        """Return the error from a blur that is the same everywhere and has no correlation."""
        true, noise = self.run(tau), self.sde.diffusion
        spread = torch.hypot(self.x.std(0), true.std)
        # Beside a start that has some width, the blur counts only through its variance.
        share = (true.std / spread).nan_to_num(0)
        even = noise.increment(self.x, 0.0, 1.0, self.normal.mean(0)) / noise.strength(self.x, 0.0)
        uneven = (true.noise - even.nan_to_num(0) * true.std * _SUBSTEPS**0.5).nan_to_num(0, 0, 0)
        error = uneven.square().mean(0).sqrt() / spread * share
        if not noise.is_independent:
            correlation = even.T.nan_to_num(0).corrcoef().nan_to_num(0).fill_diagonal_(0)
            error = error + (correlation.abs() * share).amax(1) * share / 2
        return self._worst(error / _OF_SPREAD, spread)

    def later_spread(self, tau: float, t_end: float) -> Tensor:
        """Return a width for coordinates that take in no noise of their own by τ."""
        quiet = self._drifted(self.x, tau)
        induced = (self.run(tau).end - quiet).nan_to_num(0, 0, 0).std(0) / 2
        later = [self.sde.diffusion.spread(quiet, t_end * k / 16, tau) for k in range(17)]
        moved = (quiet - self.x).nan_to_num(0, 0, 0).abs().mean(0) * self.sde.diffusion.noisy
        return induced.maximum(_SEED_WIDTH * torch.stack([*later, moved]).amax(0))

    def run(self, tau: float) -> _Run:
        x, h, diffusion = self.x, tau / _SUBSTEPS, self.sde.diffusion
        noise, variance = torch.zeros_like(x), torch.zeros_like(x)
        for i, normal in enumerate(self.normal):
            # Independent shocks are as likely flipped as not, so they are left alone.
            (inside, sign), t = self.sde.domain.reflect(x), (i + 0.5) * h
            increment = diffusion.increment(inside, t, h, normal) * (1 if diffusion.is_independent else sign)
            x = x + increment + self._move(x + increment / 2, t, h)
            noise, variance = noise + increment, variance + h * diffusion.strength(inside, t) ** 2
        return _Run(x, noise, variance.nan_to_num(0, 0, 0).mean(0).sqrt())

    def _drifted(self, x: Tensor, tau: float) -> Tensor:
        for i in range(_SUBSTEPS):
            x = x + self._move(x, (i + 0.5) * tau / _SUBSTEPS, tau / _SUBSTEPS)
        return x

    def _move(self, x: Tensor, t: float, h: float) -> Tensor:
        inside, sign = self.sde.domain.reflect(x)
        return sign * (step(self.sde, inside, t, h, None, "euler") - inside)

    def _worst(self, errors: Tensor, spread: Tensor) -> float:
        return float(errors.nan_to_num(math.inf).where(spread > 1e-14 * self.x[0].abs(), 0.0).max())
