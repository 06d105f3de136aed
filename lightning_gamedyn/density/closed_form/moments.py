"""An affine drift that changes with time or with the population: normal laws stay normal, by an ODE."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import RK45
from torch import Tensor
from torch.quasirandom import SobolEngine

from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.dynamics import GradientPlay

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


def coefficients(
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


def widened(problem: DensityProblem, x: Tensor) -> Tensor:
    """Return the draws, and the same spread three times as wide, for a kink or a bend in the tails."""
    return problem.sde.domain.clamp(torch.cat([x, x.mean(0).lerp(x, 3.0)]))


def integrated(problem: DensityProblem, block: list[int], first: Transition, seed: int) -> list[Transition]:
    """Return the transition at each step, or none if the drift is not affine.

    If the block holds all the strategies, it is its own population, which the seed lays out as points.
    """
    drift, k, anchors = problem.sde.drift, len(block), problem.start.anchors[:, block]
    if not all(coefficients(problem, drift, widened(problem, x), t, block) for t, x in problem.snapshots):
        return []
    last = problem.snapshots[-1].x
    probes = widened(problem, torch.cat([x[:1] for _, x in problem.snapshots] + [last[:_PROBES]]))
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
        if (found := coefficients(problem, facing, probes, t, block)) is None:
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
    cube = SobolEngine(k, scramble=True, seed=seed).draw(pairs * rows, dtype=torch.float64)
    z = torch.special.ndtri(cube + 2.0**-31)
    z = z @ torch.linalg.cholesky(z.T @ z / len(z)).inverse().T
    return torch.cat([z, -z]).view(-1, rows, k)
