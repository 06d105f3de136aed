"""Choosing how to find the density: by the surest way that suits each block, or from the map."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

import torch

from lightning_gamedyn.density.blocks import independent_blocks
from lightning_gamedyn.density.closed_form.method import closed_form
from lightning_gamedyn.density.gibbs import at_rest
from lightning_gamedyn.density.grid.method import on_grid
from lightning_gamedyn.density.map import MapDensity, error_without_noise
from lightning_gamedyn.density.mean_field import course_error
from lightning_gamedyn.density.paths.ends import PathEnds
from lightning_gamedyn.density.paths.method import fitted_to_paths
from lightning_gamedyn.density.problem import DensityProblem, Factor
from lightning_gamedyn.density.product import Product
from lightning_gamedyn.density.two_sample import errors_of_rivals
from lightning_gamedyn.dynamics.escape import finite_rows

_GRID_SHARE = 0.3  # of the goal. A finer grid is cheap, and the score needs it.
_LOOSEST_GRID = 0.02  # a tolerance. The gaps between coarser grids understate their error.
_TEST_POINTS, _FEWEST_TEST_POINTS, _TEST_ENTRIES = 16_384, 2048, 2**24  # the map's Jacobians cost d² each


@dataclass(frozen=True, eq=False)
class Density:
    """What was found at one time. With no ``product``, the map's own density stands."""

    product: Product | None
    error: float


def find_density(problem: DensityProblem, own: MapDensity, keep_own: bool) -> Density:
    """Return the most accurate density at hand and its error, or only the error of the map's ``own``."""
    with _repeatable():
        of_course = cache(lambda: course_error(problem) if problem.sde.drift.reads_population else 0.0)
        if problem.sde.diffusion.vanishes:
            return Density(None, min(math.hypot(error_without_noise(problem, own), of_course()), 1.0))
        ends = PathEnds(problem)
        if not (factors := _factors(ends, of_course)):
            return Density(None, 1.0)
        product = Product(factors)
        if product.error <= problem.tolerance and not keep_own:
            return Density(product, product.error)
        count = min(max(_TEST_ENTRIES // problem.sde.dim**2, _FEWEST_TEST_POINTS), _TEST_POINTS)
        x = finite_rows(ends.fresh(count)[0]).double()
        if len(x) < count / 2:
            return Density(None, 1.0) if keep_own else Density(product, product.error)
        own_error, error = errors_of_rivals(own.log_prob(x) - product.log_prob(x), product.error)
        return Density(None, own_error) if keep_own or own_error < error else Density(product, error)


def _factors(ends: PathEnds, of_course: Callable[[], float]) -> list[Factor]:
    """Return a factor for every block, or none."""
    problem, blocks = ends.problem, independent_blocks(ends.problem)
    whole = list(range(problem.sde.dim))
    # Independent blocks still meet through the population, so only all of them together need no course.
    if len(blocks) > 1 and problem.is_own_population(whole) and (exact := closed_form(problem, whole)):
        return [exact]
    factors = [factor for block in blocks if (factor := _factor(ends, block, blocks, of_course))]
    return factors if len(factors) == len(blocks) else []


def _factor(
    ends: PathEnds, block: list[int], blocks: list[list[int]], of_course: Callable[[], float]
) -> Factor | None:
    problem = ends.problem

    def with_course(factor: Factor | None) -> Factor | None:
        share = (len(block) / problem.sde.dim) ** 0.5
        return factor and replace(factor, error=math.hypot(factor.error, share * of_course()))

    goal = problem.tolerance * (len(block) / problem.sde.dim) ** 0.5
    grid_goal = _GRID_SHARE * goal * min(_LOOSEST_GRID / problem.tolerance, 1)
    solved = closed_form(problem, block) or on_grid(problem, block, grid_goal)
    suffices = solved and solved.error <= max(goal, 0.002)  # no affordable number of paths does better
    solved = solved if problem.is_own_population(block) else with_course(solved)
    if suffices:
        return solved
    if (gibbs := at_rest(problem, block)) and gibbs.error <= max(goal, 0.002):
        return gibbs
    fitted = with_course(fitted_to_paths(ends, block, goal, sum(len(other) > 2 for other in blocks) or 1))
    return min(filter(None, [solved, fitted]), key=lambda factor: factor.error, default=None)


@contextmanager
def _repeatable() -> Iterator[None]:
    """Shut out the caller's settings. Even rounding, which varies with the threads, can sway a selection."""
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
            yield
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)
