"""The one place that chooses: a method for the density, and how draws are made."""

import math
from collections.abc import Callable
from functools import partial

from lightning_gamedyn.density.closed_form import ClosedForm
from lightning_gamedyn.density.gibbs import Gibbs
from lightning_gamedyn.density.grid.method import Grid
from lightning_gamedyn.density.map import MapDensity, distance_of_map, errors_beside, own_error
from lightning_gamedyn.density.method import BlockMethod, Density, Factor, Method, Product, plain_torch
from lightning_gamedyn.density.paths.method import FromPaths
from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.dynamics import Diffusion
from lightning_gamedyn.flow import MapPath

# The surest first.
BLOCK_METHODS: dict[str, BlockMethod] = {m.name: m for m in (ClosedForm(), Grid(), Gibbs(), FromPaths())}
_BEST_OF_PATHS = 0.002  # in total variation. No affordable number of them does better.
# Strategies. With more the peer is a fit to paths, which is dear, and itself errs by about a tolerance.
_MOST_VOUCHED_FOR = 2
_MOST_SEGMENTS = 12  # curved ones. On a cycle, where errors do not fade, more add up to over a tolerance.


class Auto(Method):
    """Each block takes the first method that suits it and meets the tolerance, or else the best.

    The map's own density stands where there is no noise, and where it beats a result that falls short.
    """

    name = "auto"

    def solve(self, problem: DensityProblem) -> Density:
        own, product = MapDensity(problem.path, problem.t), best_product(problem)
        if product is None:
            return own.measured(own_error(problem, own, None))
        if problem.group.agreed(lambda: product.error <= problem.tolerance):
            return product
        map_error, error = errors_beside(problem, own, product)
        return own.measured(map_error) if map_error < error else Product(product.factors, error)


def best_product(problem: DensityProblem) -> Product | None:
    """Return the best density that does without the map's, if there is one."""
    if problem.t == 0 or problem.has_escaped or problem.sde.diffusion.vanishes:
        return None
    factors = []
    for block in BLOCK_METHODS["closed_form"].blocks(problem):
        if (factor := _best_factor(problem, block)) is None:
            return None
        factors.append(factor)
    return Product(factors)


def _best_factor(problem: DensityProblem, block: list[int]) -> Factor | None:
    found = []
    for method in BLOCK_METHODS.values():
        if not method.objection_to(problem, block) and (factor := method.factor(problem, block)):
            found.append(method.with_mean_field_error(problem, factor))
            # No later method would escape the mean field's error.
            if problem.group.agreed(partial(float, factor.error)) <= max(problem.goal(block), _BEST_OF_PATHS):
                break
    return min(found, key=lambda factor: factor.error, default=None)


def has_sure_peer(dim: int) -> bool:
    """Whether a quick density can show the map to be within the tolerance."""
    return dim <= _MOST_VOUCHED_FOR


def map_draws_alone(peer: Density, own: Callable[[], MapPath], t: float, tolerance: float) -> bool:
    """Whether the map's ``own`` law is within the tolerance, and so needs no step of the SDE."""
    if peer.method == "map" or not peer.error < tolerance:
        return False
    with plain_torch():
        return distance_of_map(own(), t, peer) + peer.error <= tolerance


def end_of_map(path: MapPath, noise: Diffusion, t: float) -> float:
    """Return the time from which draws for t are better taken by the SDE's steps, which may be never.

    In the weak form the map is held only to averages of its features. Its draws then lack fine detail that
    the density has, and slow errors add up, as they do over any long chain.
    """
    # A user's network is what they came to study.
    if path.network is not None or noise.vanishes:
        return math.inf
    curved = [link for link in path.chain if link.times[0] < t and not link.segment.is_affine]
    early = max(path.tau, curved[1].times[0]) if len(curved) > _MOST_SEGMENTS else math.inf
    return early if path.weak_since is None else min(early, path.weak_since)
