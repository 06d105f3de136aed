"""Mixtures of normal laws: their density, quasi-random draws, and a fit by expectation-maximisation."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import ndtri

from lightning_gamedyn.flow.mixture import LEAST_EXPONENT, log_sum_exp
from lightning_gamedyn.placement import placed
from lightning_gamedyn.threads import by_chunks, summed

_ENTRIES = 2**19  # worked on at once, which stays in the cache
# EM need only come close, since features mend the rest. The last steps are averaged against their noise.
_EM_STEPS, _EM_AVERAGED, _EM_BATCH = 32, 0.25, 12_288


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """Components with ``(k,)`` weights, ``(k, d)`` means and ``(k or 1, d, d)`` covariances, in float64.

    They are held on the CPU, and the methods answer on the device of their points.
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor

    @cached_property
    def factors(self) -> Tensor:
        return torch.linalg.cholesky(self.covariances)

    @cached_property
    def _whitened(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the inverse factors, the means under them, and each component's log-density at its mean."""
        d = self.means.shape[1]
        inverse = torch.linalg.solve_triangular(self.factors, torch.eye(d).to(self.means), upper=False)
        log_volume = self.factors.diagonal(dim1=1, dim2=2).log().sum(1) + d / 2 * math.log(2 * math.pi)
        return inverse, inverse @ self.means[:, :, None], (self.weights.log() - log_volume)[:, None]

    def _joint(self, x: Tensor) -> Tensor:
        """Return the ``(k, n)`` logarithms of each component's weight times its density."""
        inverse, means, peaks = (placed(part, x) for part in self._whitened)
        gaps = (inverse.flatten(0, 1) @ x.T).view(len(inverse), x.shape[1], len(x)) - means
        return peaks - gaps.square().sum(1) / 2

    @property
    def size(self) -> int:
        return self.means.numel()

    def log_prob(self, x: Tensor) -> Tensor:
        return by_chunks(lambda x: log_sum_exp(self._joint(x)), max(16, _ENTRIES // self.size), x)

    def responsibilities(self, x: Tensor) -> Tensor:
        """Return the ``(k, n)`` chances that each point came from each component."""
        return _shares(self._joint(x))

    def moments(self, x: Tensor) -> Tensor:
        """Return each component's sums of ``[1, x] [1, x]ᵀ``, weighted by its responsibilities."""
        inverse, means, peaks = self._whitened
        rows = torch.cat([-means, inverse.expand(len(means), -1, -1)], dim=2)
        forms, peaks = (rows.mT @ rows).flatten(1).to(x), peaks.to(x)

        def terms(x: Tensor) -> list[Tensor]:
            padded = _padded(x)
            if len(forms) <= 2 * len(padded):
                return [(self.responsibilities(x)[:, None] * padded) @ padded.T]
            # Many components share the products of the coordinates, in which their log-densities are linear.
            pairs = (padded[:, None] * padded).flatten(0, 1)
            shares = _shares(torch.addmm(peaks, forms, pairs, alpha=-0.5))
            return [(shares @ pairs.T).unflatten(1, (len(padded), -1))]

        return summed(terms, max(256, _ENTRIES // self.size), x)[0].cpu()

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Return Sobol draws in float32, with each component's share exact, and in random order."""
        device = generator.device
        seed = int(torch.randint(2**31, (), generator=generator, device=device))
        cube = SobolEngine(self.means.shape[1], scramble=True, seed=seed).draw(count, dtype=torch.float32)
        ends = (self.weights.cumsum(0)[:-1] * count).round().long()
        normal = ndtri(cube.to(device).clamp_(2**-24, 1 - 2**-24))
        factors = self.factors.to(normal).expand(len(self.means), -1, -1)
        parts = zip(self.means.to(normal), normal.tensor_split(ends.tolist()), factors, strict=True)
        x = torch.cat([mean + z @ factor.T for mean, z, factor in parts])
        return x[torch.randperm(count, generator=generator, device=device)]

    def with_tails(self, share: float, spread: float) -> "NormalMixture":
        """Return the mixture with one more component, round and centred at 0."""
        d = self.means.shape[1]
        return NormalMixture(
            torch.cat([self.weights * (1 - share), self.weights.new_full((1,), share)]),
            torch.cat([self.means, self.means.new_zeros(1, d)]),
            torch.cat([self.covariances, spread**2 * torch.eye(d).to(self.means)[None]]),
        )


def fit_mixture(x: Tensor, components: int, steps: int = _EM_STEPS) -> NormalMixture:
    """Fit whitened points by EM, on a new batch at each step."""
    d = x.shape[1]
    round_ones = torch.eye(d, dtype=torch.float64)[None] / 3
    mixture = NormalMixture(torch.ones(components).double(), x[:components].cpu().double(), round_ones)
    batches, moments = x.split(_EM_BATCH), torch.zeros(())
    batches = batches[:-1] or batches
    for done in range(steps if components > 1 else 0):
        new = mixture.moments(batches[done % len(batches)])
        moments = new + moments * (done > steps * (1 - _EM_AVERAGED))
        mixture = _from_moments(moments)
    return mixture if components > 1 else fit_groups(x, x.new_zeros(len(x), dtype=torch.int64))


def fit_groups(x: Tensor, labels: Tensor) -> NormalMixture:
    """Return one component for each label."""
    groups = x[labels.argsort(stable=True)].double().split(labels.unique(return_counts=True)[1].tolist())
    return _from_moments(torch.stack([part @ part.T for part in map(_padded, groups)]).cpu())


def _shares(joint: Tensor) -> Tensor:
    return (joint - joint.amax(0)).clamp_(min=LEAST_EXPONENT).softmax(0)


def _padded(x: Tensor) -> Tensor:
    return torch.cat([x.new_ones(1, len(x)), x.T])


def _from_moments(moments: Tensor) -> NormalMixture:
    """Take each component's sums of ``[1, x] [1, x]ᵀ``. A thinly held one leans on the pooled covariance."""
    counts, prior = moments[:, :1, :1] + 1e-6, moments.shape[1] + 1
    means = moments[:, 1:, :1] / counts
    scatter = moments[:, 1:, 1:] - counts * means * means.mT
    # The floor lies above float32's rounding of whitened moments.
    pooled = scatter.sum(0) / counts.sum()
    covariances = (scatter + prior * pooled) / (counts + prior) + 1e-5 * torch.eye(len(pooled))
    return NormalMixture(counts.flatten() / counts.sum(), means[:, :, 0], covariances)
