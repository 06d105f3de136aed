"""The map's own law at one time.

Noise wipes out a law's fine detail, but a chain of segments keeps its errors for ever, and costs more the
longer it gets. So the map starts anew a few segments before that time, from a smooth base.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_gamedyn.density.map import MapDensity
from lightning_gamedyn.density.mixture import fit_mixture
from lightning_gamedyn.density.problem import DensityProblem, independent_blocks
from lightning_gamedyn.dynamics import Box
from lightning_gamedyn.flow import MapPath
from lightning_gamedyn.flow.mixture import MixtureBase
from lightning_gamedyn.solution.sampler import Sampler
from lightning_gamedyn.solution.window import Window, carried
from lightning_gamedyn.solver.ensemble import power_of_two
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE

_MOST_STRATEGIES = 24  # beyond which a score costs too much to carry, and a mixture has too few components
# In segments of the fit: a window, and the longest chain that is better taken from the start itself.
# A network follows the velocity less closely, so its errors pile up sooner.
_SEGMENTS = {"ridges": (4, 12), "network": (2, 2)}
# Times of the drift's slowest mode. By then the base's flaws are gone, and the score's own errors only grow.
_RELAXATIONS, _PROBES = 3.0, 64
# Points for a base, at the usual tolerance. They give a well's weight to 0.15%.
_POINTS, _FEWEST_POINTS, _MOST_POINTS, _WORK = 2**17, 2**13, 2**20, 3e10
_COMPONENTS_A_STRATEGY, _MOST_AT_WALLS, _POINTS_A_PARAMETER, _EM_STEPS = 24, 12, 8, 100
_COMPARED = 4096  # paths, which tell the better of two maps unless they are within about 1% of each other


def can_improve(path: MapPath, t: float) -> bool:
    """Whether a new start may help. The map of a normal law is exact."""
    is_curved = not all(segment.is_affine for segment, _ in path.map(t).parts)
    return is_curved and t > path.tau and path.start.domain.dim <= _MOST_STRATEGIES


def own_map(problem: DensityProblem, paths: Sampler) -> MapPath | None:
    """Return the first new map that explains the SDE's ``paths`` as well as the fitted map does."""
    fitted, t = problem.path, problem.t
    if problem.has_escaped or paths.steps is None:
        return None
    wanted = _POINTS * (DEFAULT_TOLERANCE / problem.tolerance) ** 2
    count, true = power_of_two(min(max(wanted, _FEWEST_POINTS), _MOST_POINTS)), paths.even(_COMPARED)
    before = MapDensity(fitted, t, inset=False).log_prob(true)
    for window in _windows(problem):
        base = fitted.start
        if window.begin > 0:
            points = replace(paths, t=window.begin, seed=paths.seed + 1).even(count, _WORK)
            try:
                base = mixture_base(points, problem.once(independent_blocks), problem.sde.domain)
            except torch.linalg.LinAlgError:  # the law lies on a surface, or all but
                return None
        if (new := carried(problem, base, window)) is None:
            continue
        # The slope of the likelihood of a mixture of the two, at equal weights. No single point can rule it.
        slopes = ((MapDensity(new, t, inset=False).log_prob(true) - before) / 2).tanh().nan_to_num(0)
        if slopes.mean() > -2 * slopes.std() / len(slopes) ** 0.5:
            return new
    return None


def _windows(problem: DensityProblem) -> Iterator[Window]:
    """Yield ever shorter ones, counted in the fit's segments. Those are short where the law is hard."""
    path, t = problem.path, problem.t
    usual, whole = _SEGMENTS["network" if path.network else "ridges"]
    ends = [0.0, *(link.times[-1] for link in path.chain)]
    passed = float(np.interp(t, ends, range(len(ends))))
    rates = problem.sde.drift.rates(problem.snapshots[-1].x[:_PROBES], t).abs().amin(1)
    longest = _RELAXATIONS / max(float(rates.quantile(0.5)) if len(rates) else 0.0, 1e-300)
    # A table's bumps and a box's edges are fine detail, which the noise must first be given time to blur.
    if passed <= whole and t <= longest and len(path.start.anchors) == 1 and not path.start.width.any():
        yield Window(0.0, t, passed)
    length = min(t - float(np.interp(passed - usual, range(len(ends)), ends)), t / 2, longest)
    yield from (Window(t - length / shorter, t, usual) for shorter in (1, 3))


def mixture_base(x: Tensor, blocks: list[list[int]], domain: Box) -> MixtureBase:
    """Fit a mixture to each block of the points."""
    (count, dim), widest = x.shape, max(map(len, blocks))
    centre, std = x.mean(0), x.std(0)
    k = min(_COMPONENTS_A_STRATEGY * widest, 2 * count // (_POINTS_A_PARAMETER * (widest + 1) * (widest + 2)))
    k = max(min(k, _MOST_AT_WALLS) if domain.walled else k, 1)
    means, roots, log_weights = x.new_zeros(k, dim), x.new_zeros(k, dim, dim), x.new_zeros(k, len(blocks))
    numbers = torch.zeros(dim, dtype=torch.int64, device=x.device)
    for number, block in enumerate(blocks):
        s = ((x - centre) / std)[:, block]
        root = torch.linalg.cholesky(s.T @ s / count)
        mixture = fit_mixture((s @ root.inverse().T).float(), k, _EM_STEPS)
        rows = torch.tensor(block, device=x.device)
        means[:, rows], numbers[rows] = mixture.means.to(x) @ root.T, number
        roots[:, rows[:, None], rows] = torch.linalg.inv(root @ mixture.factors.to(x)).tril()
        log_weights[:, number] = mixture.weights.log().to(x)
    base = MixtureBase(centre[None], 0 * std, std, domain.to(x.device), means, roots, log_weights, numbers)
    return base.fitted_to_walls(x) if domain.walled else base
