"""The density of a block of many strategies, fitted to the ends of simulated paths."""

import math
from contextlib import nullcontext

import torch

from lightning_gamedyn.density.method import BlockMethod
from lightning_gamedyn.density.paths.ends import FEWEST_PATHS, PathEnds
from lightning_gamedyn.density.paths.ratio import fit_paths
from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.density.product import Factor
from lightning_gamedyn.games.game import is_built_in
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE
from lightning_gamedyn.threads import pooled

_FIRST_PATHS = 100_000  # at the usual tolerance, enough for a law that is nearly normal
_ENTROPY_PATHS = 2**18


class FromPaths(BlockMethod):
    name = "paths"

    def objection_to(self, problem: DensityProblem, block: list[int]) -> str | None:
        return "the game has no noise" if problem.sde.diffusion.vanishes else None

    def factor(self, problem: DensityProblem, block: list[int]) -> Factor | None:
        """Fit a few paths, and then as many more as the goal needs and the work allows."""
        # Torch's own threads would slow the small steps in between, but a user's code has no others.
        with pooled(problem.device) if is_built_in(type(problem.sde.drift.game)) else nullcontext():
            return self._factor(problem, block)

    def _factor(self, problem: DensityProblem, block: list[int]) -> Factor | None:
        ends, goal = problem.once(PathEnds), problem.goal(block)
        count = int(_FIRST_PATHS * min(DEFAULT_TOLERANCE / problem.tolerance, 1))
        count = min(max(count, FEWEST_PATHS), ends.most)
        factor = _fitted(ends, block, count)
        if factor is None or factor.error <= goal:
            return factor
        rivals = sum(len(other) > 2 for other in self.blocks(problem)) or 1
        # More paths also bear more features, so the error falls a little slower than their square root.
        more = min(int(count * (factor.error / goal) ** 2.5), int(ends.most / rivals**0.5))
        return (_fitted(ends, block, more) if more > 1.5 * count else None) or factor


def _fitted(ends: PathEnds, block: list[int], count: int) -> Factor | None:
    whole, group = ends.problem.sde.domain, ends.problem.group
    x, rows = ends.first(count)
    kept, share = x.isfinite().all(1), len(block) / whole.dim
    if kept.sum() < FEWEST_PATHS / 2:
        return None
    x, mass = x[kept][:, block], float(kept.double().mean()) ** share
    rows = None if rows is None else rows[kept]
    try:
        with pooled(x.device):
            density, error = fit_paths(x, rows, mass, whole.restricted(block), ends.generator, group)
            log_prob = group.by_rows(density.log_prob, x[:_ENTROPY_PATHS].double())
    except torch.linalg.LinAlgError:  # the ends lie on a surface, or all but
        return None
    entropy = math.log(mass) - float(log_prob.mean())
    error = group.agreed(lambda: math.hypot(error, ends.error * math.sqrt(share)))
    is_finite = math.isfinite(error + entropy)
    return Factor(FromPaths.name, block, density, min(error, 1.0), entropy) if is_finite else None
