"""The method ``closed_form``: an affine drift and constant noise carry normal laws to normal laws.

If the drift changes with time or with the population, the moments come from an ODE.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import RK45
from torch import Tensor

from lightning_gamedyn.density.method import BlockMethod, Factor
from lightning_gamedyn.density.mixture import NormalMixture
from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.dynamics import GradientPlay
from lightning_gamedyn.flow import sobol_cube
from lightning_gamedyn.simulate.time_grid import TV_PER_RMS

_MOST_ROWS = 20_000  # of a table. Each point of log_prob is compared with all of them.
_CLEAR_OF_WALLS = 5.5  # standard deviations, which one path in 50 million crosses at any one time
_DOUBLINGS = 8  # the walls are looked at 2^this times, and at every halving of the first of those
_ENTROPY_ENTRIES = 2**28
_ROUNDING, _ACCURACY = 1e-9, 1e-7
_FEWEST_STEPS, _MOST_STEPS = 100, 5000  # a pulse in t can hide between steps; a stiff game is left to others
_POPULATION, _PROBES = 4096, 16


class Transition(NamedTuple):
    """Over some time, x goes to ``flow @ x + shift``, plus normal noise of that ``covariance``."""

    flow: Tensor
    shift: Tensor
    covariance: Tensor

    def then(self, later: "Transition") -> "Transition":
        flow, shift, covariance = later
        carried = flow @ self.covariance @ flow.T
        return Transition(flow @ self.flow, flow @ self.shift + shift, carried + covariance)


class _NotAffine(Exception):
    pass


class ClosedForm(BlockMethod):
    """The exact law, where that is a mixture of normal laws."""

    name, solves_population = "closed_form", True

    def blocks(self, problem: DensityProblem) -> list[list[int]]:
        # Independent blocks still meet through the population, which only all of them together can be.
        whole = list(range(problem.sde.dim))
        if problem.is_own_population(whole) and not self.objection_to(problem, whole):
            return [whole]
        return super().blocks(problem)

    def objection_to(self, problem: DensityProblem, block: list[int]) -> str | None:
        problem = problem.on_cpu
        start, domain = problem.start, problem.sde.domain.restricted(block)
        if start.width[block].any() or not start.separable:
            return "the start is not a Normal, a Point or Samples"
        if len(start.anchors) > _MOST_ROWS:
            return f"the start has {len(start.anchors):,} rows, and a closed form takes up to {_MOST_ROWS:,}"
        if not (seen := problem.once(_transitions, block)):
            return "the drift is not affine in the strategies, or the noise depends on them"
        for flow, shift, covariance in seen if domain.walled else []:
            clear = domain.inset(_CLEAR_OF_WALLS * covariance.diagonal().sqrt())
            if not clear.contains(start.anchors[:, block] @ flow.T + shift).all():
                return "the law comes near a wall"
        covariance = seen[-1].covariance
        is_flat = not covariance.isfinite().all() or torch.linalg.cholesky_ex(covariance).info
        return "the law has no spread in some direction, or overflows" if is_flat else None

    def factor(self, problem: DensityProblem, block: list[int]) -> Factor:
        problem = problem.on_cpu
        last, anchors = problem.once(_transitions, block)[-1], problem.start.anchors[:, block]
        weights = torch.full((len(anchors),), 1 / len(anchors), dtype=torch.float64)
        law = NormalMixture(weights, anchors @ last.flow.T + last.shift, last.covariance[None])
        error = 0.0
        if problem.is_own_population(block) and problem.t > 0:
            # Other points for the population show what its means owe to them.
            other = _integrated(problem, block, _first(problem, block), problem.seed + 1)
            error = _distance(last, other[-1], anchors) if other else 1.0
        return Factor(self.name, block, law, error, _entropy(law, problem.generator()))


def _first(problem: DensityProblem, block: list[int]) -> Transition:
    eye = torch.eye(len(block), dtype=torch.float64)
    return Transition(eye, 0 * eye[0], problem.start.std[block].square().diag())


def _transitions(problem: DensityProblem, block: list[int]) -> list[Transition]:
    """Return the transitions to several times, of which the problem's is the last. None, if not affine."""
    first = _first(problem, block)
    if not problem.sde.autonomous and problem.t != 0:
        return _integrated(problem, block, first, problem.seed)
    x = torch.cat([_widened(problem, x) for _, x in problem.snapshots])
    if (found := _coefficients(problem, problem.sde.drift, x, 0.0, block)) is None:
        return []
    doubled, seen, now = _doubled(*found, problem.t), [], first
    if problem.sde.domain.restricted(block).walled:
        seen = [first, *(first.then(early) for early in doubled[: -_DOUBLINGS - 1])]
        seen += [now := now.then(doubled[-_DOUBLINGS - 1]) for _ in range(2**_DOUBLINGS)]
    return [*seen, first.then(doubled[-1])]


def _distance(a: Transition, b: Transition, anchors: Tensor) -> float:
    """Return the total variation between two laws that are close."""
    whitening = torch.linalg.cholesky(a.covariance).inverse()
    means = (anchors @ (a.flow - b.flow).T + a.shift - b.shift) @ whitening.T
    spreads = whitening @ (a.covariance - b.covariance) @ whitening.T
    return min(TV_PER_RMS * math.sqrt(means.square().sum(1).mean() + spreads.square().sum() / 2), 1.0)


def _doubled(matrix: Tensor, offset: Tensor, noise: Tensor, t: float) -> list[Transition]:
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
    transitions = [Transition(flow, h * integral @ offset, (covariance + covariance.T) / 2)]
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


def _coefficients(
    problem: DensityProblem, drift: GradientPlay, x: Tensor, t: float, block: list[int]
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return A, b and Q, if the drift is ``A x + b`` and the noise's covariance Q at all these points."""
    values = drift(x, t)[:, block]
    matrix = drift.jacobian(x[-1:], t)[0][block][:, block]
    offsets = values - x[:, block] @ matrix.T
    size = (values.abs() + x[:, block].abs() @ matrix.abs().T).amax(0)
    sigma = problem.sde.diffusion.strength(x, t).expand_as(x)[:, block]
    if not (((offsets - offsets[-1]).abs() <= _ROUNDING * size).all() and (sigma == sigma[0]).all()):
        return None
    return matrix, offsets[-1], problem.covariance(x[:1], t, block)[0]


def _widened(problem: DensityProblem, x: Tensor) -> Tensor:
    """Return the draws, and the same spread three times as wide, for a kink or a bend in the tails."""
    return problem.sde.domain.clamp(torch.cat([x, x.mean(0).lerp(x, 3.0)]))


def _integrated(problem: DensityProblem, block: list[int], first: Transition, seed: int) -> list[Transition]:
    """Return the transition at each step, or none if the drift is not affine.

    If the block holds all the strategies, it is its own population, which the seed lays out as points.
    """
    drift, k, anchors = problem.sde.drift, len(block), problem.start.anchors[:, block]
    if not all(_coefficients(problem, drift, _widened(problem, x), t, block) for t, x in problem.snapshots):
        return []
    last = problem.snapshots[-1].x
    probes = _widened(problem, torch.cat([x[:1] for _, x in problem.snapshots] + [last[:_PROBES]]))
    normal = _normal_points(len(anchors), k, seed) if problem.is_own_population(block) else None

    def unpacked(y: np.ndarray) -> Transition:
        flow, shift, covariance = torch.from_numpy(y.copy()).split([k * k, k, k * k])
        return Transition(flow.view(k, k), shift, covariance.view(k, k))

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        (flow, shift, covariance), facing = unpacked(y), drift
        if normal is not None:
            values, axes = torch.linalg.eigh(covariance)
            root = axes * values.clamp(min=0).sqrt() @ axes.T
            facing = drift.among((anchors @ flow.T + shift + normal @ root).flatten(0, 1))
        if (found := _coefficients(problem, facing, probes, t, block)) is None:
            raise _NotAffine
        matrix, offset, noise = found
        spreading = matrix @ covariance
        return _packed(matrix @ flow, matrix @ shift + offset, spreading + spreading.T + noise)

    spread = last[:, block].std(0).clamp(min=1e-100)
    units = _packed(spread[:, None] / (spread + anchors.abs().amax(0)), spread, spread.outer(spread))
    is_timeless = drift.among(last).autonomous and problem.sde.diffusion.autonomous
    # The walls are looked at after each step.
    longest = problem.t / (1 if is_timeless and not problem.sde.domain.walled else _FEWEST_STEPS)
    limits = {"rtol": _ACCURACY, "atol": _ACCURACY * units, "max_step": longest}
    try:
        steps, seen = RK45(rate, 0.0, _packed(*first), problem.t, **limits), [first]
        while steps.status == "running" and len(seen) < _MOST_STEPS:
            steps.step()
            seen.append(unpacked(steps.y))
    except (_NotAffine, torch.linalg.LinAlgError):
        return []
    return seen if steps.status == "finished" else []


def _packed(*parts: Tensor) -> np.ndarray:
    return torch.cat([part.flatten() for part in parts]).numpy()


def _normal_points(rows: int, k: int, seed: int) -> Tensor:
    """Return ``(count, rows, k)`` points, whose first three moments are exactly the standard normal law's."""
    pairs = math.ceil(max(_POPULATION, 4 * k) / 2 / rows)
    z = torch.special.ndtri(sobol_cube(pairs * rows, k, seed))
    z = z @ torch.linalg.cholesky(z.T @ z / len(z)).inverse().T
    return torch.cat([z, -z]).view(-1, rows, k)
