"""The smoothed start: in [0, τ] the reference law takes the noise, and the map the drift alone."""

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.flow.reference import Reference

_PATHS, _SUBSTEPS, _MOST_HALVINGS = 512, 8, 80
_OF_SPREAD, _OF_NOISE = 0.3, 10.0


def smoothing_time(sde: SDE, start: Reference, t_end: float, tolerance: float) -> float:
    """Return the longest τ for which adding the noise first changes a few trial paths by little."""
    if not (sde.diffusion.noisy & (start.std == 0)).any():
        return 0.0
    trial = _Trial(sde, start)
    tau = t_end
    for _ in range(_MOST_HALVINGS):
        if trial.splitting_error(tau) <= tolerance:
            break
        tau /= 2
    else:
        return tau
    for factor in (2**0.5, 2**0.25):
        if tau * factor < t_end and trial.splitting_error(tau * factor) <= tolerance:
            tau *= factor
    return tau


def blur(sde: SDE, start: Reference, tau: float) -> Tensor:
    """Return the standard deviation that the reference law has gained by τ.

    A coordinate with no noise and no spread still gains some from the others' noise. No map can make
    a flat law solid, so it gets a part of that at the start.
    """
    std = sde.diffusion.spread(tau)
    flat = start.singular & ~sde.diffusion.noisy
    if tau == 0 or not flat.any():
        return std
    return torch.where(flat, _Trial(sde, start).induced_spread(tau) / 2, std)


class _Trial:
    """Paths in unfolded coordinates, where a wall flips the drift and leaves the noise alone."""

    def __init__(self, sde: SDE, start: Reference) -> None:
        generator = torch.Generator().manual_seed(0)
        self.sde = sde
        self.x = start.sample(torch.rand(_PATHS, start.columns, generator=generator, dtype=torch.float64))
        noise = torch.randn(_SUBSTEPS, *self.x.shape, generator=generator, dtype=torch.float64)
        self.noise = noise * sde.diffusion.sigma / _SUBSTEPS**0.5

    def splitting_error(self, tau: float) -> float:
        kicks = self.noise * tau**0.5
        true = self._run(self.x, kicks, tau)
        gap = self._run(self.x + kicks.sum(0), 0 * kicks, tau) - true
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
        kicks = self.noise * tau**0.5
        gap = self._run(self.x, kicks, tau) - self._run(self.x, 0 * kicks, tau)
        return gap.nan_to_num(0, 0, 0).std(0)

    def _run(self, x: Tensor, kicks: Tensor, tau: float) -> Tensor:
        for i, kick in enumerate(kicks):
            inside, sign = self.sde.domain.reflect(x + kick / 2)
            x = x + kick + sign * self.sde.drift(inside, (i + 0.5) * tau / _SUBSTEPS) * tau / _SUBSTEPS
        return x
