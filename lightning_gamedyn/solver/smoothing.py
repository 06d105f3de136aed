"""The smoothed start: in [0, τ] the base distribution takes the noise, and the map the drift alone."""

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.flow.base import BaseDistribution
from lightning_gamedyn.simulate.schemes import step

_PATHS, _SUBSTEPS = 512, 8  # τ is needed only to within a fifth, so few will do
_MOST_HALVINGS = 80
# The splitting error allowed, in tolerances of the spread and of the noise. A longer τ saves the short steps
# that a sharp start needs, and leaves its error in the law.
_OF_SPREAD, _OF_NOISE = 0.3, 10.0


def smoothing_time(sde: SDE, start: BaseDistribution, t_end: float, tolerance: float) -> float:
    """Return the longest τ for which adding the noise first changes a few pilot paths by little."""
    if not (sde.diffusion.noisy & (start.std == 0)).any():
        return 0.0
    pilot, tau = _PilotPaths(sde, start), t_end
    for _ in range(_MOST_HALVINGS):
        if pilot.splitting_error(tau) <= tolerance:
            break
        tau /= 2
    for factor in (2**0.5, 2**0.25):
        if tau * factor < t_end and pilot.splitting_error(tau * factor) <= tolerance:
            tau *= factor
    return tau


def blur(sde: SDE, start: BaseDistribution, tau: float) -> Tensor:
    """Return the standard deviation that the base distribution has gained by τ.

    A coordinate with no noise and no spread still gains some from the others' noise. No map can make
    a flat law solid, so it gets a part of that at the start.
    """
    std = sde.diffusion.spread(tau)
    flat = start.singular & ~sde.diffusion.noisy
    if tau == 0 or not flat.any():
        return std
    return torch.where(flat, _PilotPaths(sde, start).induced_spread(tau) / 2, std)


class _PilotPaths:
    """Paths in unfolded coordinates, where a wall flips the drift and leaves the noise alone."""

    def __init__(self, sde: SDE, start: BaseDistribution) -> None:
        generator = torch.Generator().manual_seed(0)
        self.sde = sde
        self.x = start.sample(torch.rand(_PATHS, start.columns, generator=generator, dtype=torch.float64))
        noise = torch.randn(_SUBSTEPS, *self.x.shape, generator=generator, dtype=torch.float64)
        self.noise = noise * sde.diffusion.sigma / _SUBSTEPS**0.5

    def splitting_error(self, tau: float) -> float:
        increments = self.noise * tau**0.5
        true = self._run(self.x, increments, tau)
        gap = self._run(self.x + increments.sum(0), 0 * increments, tau) - true
        # A drift that is undefined at a rare path is the solver's to judge, at any τ.
        kept = gap.isfinite().all(1)
        if kept.double().mean() < 0.98:
            return float("inf")
        size = gap[kept].square().mean(0).sqrt()
        spread = torch.minimum(true[kept].std(0), self.x.std(0) + self.sde.diffusion.spread(tau))
        allowed = torch.minimum(_OF_SPREAD * spread, _OF_NOISE * self.sde.diffusion.spread(tau))
        allowed = torch.where(self.sde.diffusion.noisy, allowed, _OF_SPREAD * spread)
        return float((size / allowed)[spread > 1e-14 * self.x[0].abs()].nan_to_num(torch.inf).max())

    def induced_spread(self, tau: float) -> Tensor:
        increments = self.noise * tau**0.5
        gap = self._run(self.x, increments, tau) - self._run(self.x, 0 * increments, tau)
        return gap.nan_to_num(0, 0, 0).std(0)

    def _run(self, x: Tensor, increments: Tensor, tau: float) -> Tensor:
        h = tau / _SUBSTEPS
        for i, increment in enumerate(increments):
            inside, sign = self.sde.domain.reflect(x + increment / 2)
            x = x + increment + sign * (step(self.sde, inside, (i + 0.5) * h, h, None, "euler") - inside)
        return x
