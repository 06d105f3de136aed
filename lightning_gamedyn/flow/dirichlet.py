"""Dirichlet's law as a base distribution, in the coordinates of a simplex."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from lightning_gamedyn.dynamics.simplex import Simplex
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.flow.base import BaseDistribution
from lightning_gamedyn.placement import running_sum

# Quantiles are tabulated against the normal score, where they are nearly straight. They err by about 1e-5.
_REACH, _NODES = 8.5, 2049
_SMALLEST = 1e-100  # below it a beta quantile is taken from the leading term of the tail


@dataclass(frozen=True, eq=False)
class DirichletBase(BaseDistribution):
    """``anchors`` and ``std`` are its mean and spread. Draws break a stick, at a beta variable each time."""

    domain: Simplex
    concentration: Tensor
    cuts: Tensor  # (dim, nodes): the logit of each cut at evenly spaced normal scores

    separable = False

    @classmethod
    def on(cls, domain: Simplex, concentration: Tensor) -> "DirichletBase":
        parts = [part.numpy() for part in concentration.split(domain.sizes)]
        pairs = [(float(part[k]), float(part[k + 1 :].sum())) for part in parts for k in range(len(part) - 1)]
        lower = special.ndtr(np.linspace(-_REACH, _REACH, _NODES))
        cuts = [_logit_quantiles(a, b, lower) for a, b in pairs]
        mean = domain.contrasts @ concentration.digamma()
        std = (domain.contrasts.square() @ concentration.polygamma(1)).sqrt()
        return cls(mean[None], 0 * std, std, domain, concentration, torch.from_numpy(np.stack(cuts)))

    def blurred(self, std: Tensor) -> "DirichletBase":
        if std.any():
            raise InputError("A Dirichlet start is smooth already. Leave smoothing_time unset.")
        return self

    def sample(self, cube: Tensor) -> Tensor:
        place = (torch.special.ndtri(cube.T).clamp(-_REACH, _REACH) / _REACH + 1) * (_NODES - 1) / 2
        left = place.long().clamp(max=_NODES - 2)
        logits = self.cuts.gather(1, left).lerp(self.cuts.gather(1, left + 1), place - left)
        logs = []
        for part in logits.split([size - 1 for size in self.domain.sizes]):
            zero, taken = torch.zeros_like(part[:1]), torch.nn.functional.logsigmoid(part)
            logs.append(torch.cat([taken, zero]) + torch.cat([zero, running_sum(taken - part, 0)]))
        return (self.domain.contrasts @ torch.cat(logs)).T

    def log_prob(self, x: Tensor) -> Tensor:
        alpha = self.concentration
        scale = sum(part.sum().lgamma() for part in alpha.split(self.domain.sizes)) - alpha.lgamma().sum()
        return self.domain.log_shares(x) @ (alpha - 1) + scale - self.domain.log_slope(x)


def _logit_quantiles(a: float, b: float, lower: np.ndarray) -> np.ndarray:
    """Return a beta law's at the given probabilities, which are symmetric about a half."""
    p = lower[: len(lower) // 2 + 1]

    def log(a: float, b: float, x: np.ndarray, log_p: np.ndarray) -> np.ndarray:
        tail = (log_p + np.log(a) + special.betaln(a, b)) / a
        return np.where(x > _SMALLEST, np.log(np.fmax(x, _SMALLEST)), tail)

    def below_the_median(a: float, b: float) -> np.ndarray:
        # Each of x and 1 - x is found on its own, since either may be far below rounding.
        x, rest = special.betaincinv(a, b, p), special.betainccinv(b, a, p)
        return log(a, b, x, np.log(p)) - log(b, a, rest, np.log1p(-p))

    return np.concatenate([below_the_median(a, b), -below_the_median(b, a)[-2::-1]])
