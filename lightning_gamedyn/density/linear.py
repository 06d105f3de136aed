"""The closed form: an affine drift and constant noise carry normal laws to normal laws."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.density.mixture import NormalMixture
from lightning_gamedyn.density.problem import DensityProblem, Factor

_MOST_ROWS = 20_000  # of a table. Each point of log_prob is compared with all of them.
_ROUNDING = 1e-9
_CLEAR_OF_WALLS = 5.5  # standard deviations, which one path in 50 million crosses at any one time
_DOUBLINGS = 8  # the walls are looked at 2^this times, and at every halving of the first of those
_ENTROPY_ENTRIES = 2**28


class _Transition(NamedTuple):
    """Over some time, x goes to ``flow @ x + shift``, plus normal noise of that ``covariance``."""

    flow: Tensor
    shift: Tensor
    covariance: Tensor

    def then(self, later: "_Transition") -> "_Transition":
        flow, shift, covariance = later
        return _Transition(
            flow @ self.flow, flow @ self.shift + shift, flow @ self.covariance @ flow.T + covariance
        )


def closed_form(problem: DensityProblem, block: list[int]) -> Factor | None:
    """Return the block's exact law, if it is a mixture of normal laws."""
    start, domain = problem.start, problem.sde.domain
    if start.width[block].any() or len(start.anchors) > _MOST_ROWS or not problem.sde.autonomous:
        return None
    if not start.separable or (coefficients := _coefficients(problem, block)) is None:
        return None
    eye, anchors = torch.eye(len(block), dtype=torch.float64), start.anchors[:, block]
    first = _Transition(eye, 0 * eye[0], start.std[block].square().diag())
    doubled = _doubled(*coefficients, problem.t)
    lower, upper = domain.lower[block], domain.upper[block]
    if (lower.isfinite() | upper.isfinite()).any():
        seen, now = [first.then(early) for early in doubled[: -_DOUBLINGS - 1]], first
        seen += [first] + [now := now.then(doubled[-_DOUBLINGS - 1]) for _ in range(2**_DOUBLINGS)]
        for flow, shift, covariance in seen:
            means, reach = anchors @ flow.T + shift, _CLEAR_OF_WALLS * covariance.diagonal().sqrt()
            if ((means - reach < lower) | (means + reach > upper)).any():
                return None
    flow, shift, covariance = first.then(doubled[-1])
    if not covariance.isfinite().all() or torch.linalg.cholesky_ex(covariance).info:
        return None
    weights = torch.full((len(anchors),), 1 / len(anchors), dtype=torch.float64)
    law = NormalMixture(weights, anchors @ flow.T + shift, covariance[None])
    return Factor(block, law, 0.0, _entropy(law, problem.generator()))


def _coefficients(problem: DensityProblem, block: list[int]) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return A, b and Q, if the drift is ``A x + b`` and the noise's covariance Q wherever the mass goes."""
    sde = problem.sde
    # The draws are also spread three times as wide, for a kink or a bend in the tails.
    spread = [x.mean(0).lerp(x, wider) for _, x in problem.snapshots for wider in (1.0, 3.0)]
    x = sde.domain.clamp(torch.cat(spread))
    drift = sde.drift(x, 0.0)[:, block]
    matrix = sde.drift.jacobian(x[-1:], 0.0)[0][block][:, block]
    offsets = drift - x[:, block] @ matrix.T
    size = (drift.abs() + x[:, block].abs() @ matrix.abs().T).amax(0)
    if not ((offsets - offsets[-1]).abs() <= _ROUNDING * size).all():
        return None
    sigma = sde.diffusion.strength(x, 0.0).expand_as(x)[:, block]
    return (
        (matrix, offsets[-1], problem.covariance(x[:1], 0.0, block)[0]) if (sigma == sigma[0]).all() else None
    )


def _doubled(matrix: Tensor, offset: Tensor, noise: Tensor, t: float) -> list[_Transition]:
    """Return the transitions over ..., t/4, t/2 and t. Van Loan's formula is stable only for the shortest."""
    d, reach = len(offset), t * float(torch.linalg.matrix_norm(matrix, 1))
    doublings = max(_DOUBLINGS, math.ceil(math.log2(1 + reach)))
    h, scale = t / 2**doublings, noise.abs().max().clamp(min=1e-300)
    zero, eye = torch.zeros_like(matrix), torch.eye(d, dtype=torch.float64)

    def exponential(top_left: Tensor, top_right: Tensor, bottom_right: Tensor) -> Tensor:
        rows = torch.cat([top_left, top_right], 1), torch.cat([zero, bottom_right], 1)
        return torch.linalg.matrix_exp(torch.cat(rows))[:d]

    flow, integral = exponential(h * matrix, eye, zero).split(d, dim=1)
    covariance = h * scale * flow @ exponential(-h * matrix, noise / scale, h * matrix.T)[:, d:]
    transitions = [_Transition(flow, h * integral @ offset, (covariance + covariance.T) / 2)]
    for _ in range(doublings):
        transitions.append(transitions[-1].then(transitions[-1]))
    return transitions


def _entropy(law: NormalMixture, generator: torch.Generator) -> float:
    rows, d = law.means.shape
    own = float(torch.logdet(2 * math.pi * math.e * law.covariances[0])) / 2
    if rows == 1:
        return own
    # One component's entropy is known, so only what mixing adds to it is sampled.
    count = min(2**17, max(2**12, _ENTROPY_ENTRIES // (rows * d)))
    bump = NormalMixture(law.weights.new_ones(1), law.means.new_zeros(1, d), law.covariances)
    gaps = torch.randn(count, d, dtype=torch.float64, generator=generator) @ bump.factors[0].T
    x = law.means[torch.arange(count) * rows // count] + gaps
    return own + float((bump.log_prob(gaps) - law.log_prob(x)).mean())
