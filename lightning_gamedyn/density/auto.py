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
# The map's own law is tried for up to so many strategies. Above the first number that takes about a minute,
# and succeeds only once a law has long settled, which is also when the SDE's steps are many.
_ALWAYS_TRIED, _MOST_TRIED, _MANY_STEPS = 2, 6, 500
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


def is_map_tried(dim: int, sde_steps: Callable[[], int]) -> bool:
    """Whether to see if the map's own law can draw in place of so many steps of the SDE."""
    return dim <= _ALWAYS_TRIED or (dim <= _MOST_TRIED and sde_steps() >= _MANY_STEPS)


def map_draws_alone(peer: Density, own: Callable[[], MapPath], t: float, tolerance: float) -> bool:
    """Whether the map's ``own`` law is within the tolerance, and so needs no step of the SDE."""
    if peer.method == "map" or not peer.error < tolerance:
        return False
    with plain_torch():
        # The two errors add in squares, and the peer's may be half of what it estimates.
        return distance_of_map(own(), t, peer) <= math.hypot(tolerance, peer.error / 2)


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
