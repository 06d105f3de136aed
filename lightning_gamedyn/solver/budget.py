"""How many features and samples a tolerance buys."""

import math

from lightning_gamedyn.solver.problem import Problem

DEFAULT_TOLERANCE = 0.01
_KNOTS, _ALL_KNOTS = 12, 300
_PLANES, _MOST_PLANES = 20, 200
_SAMPLES, _SAMPLES_A_FEATURE = 4096, 24
_SAMPLES_A_PLANE = 48
_WEAK_FACTOR = 2
_GOAL = 0.2
_FINEST = 2.0
_FINEST_PLANE, _FINEST_WEAK_PLANE = 0.05, 0.25
_DAMPING, _WEAK_DAMPING = 2e-6, 1e-5
_MOST_EFFORT = 10.0


def _effort(problem: Problem) -> float:
    return min(math.sqrt(DEFAULT_TOLERANCE / problem.tolerance), _MOST_EFFORT)


def knot_count(problem: Problem) -> int:
    """Return the kinks on each axis."""
    return max(3, round(min(_KNOTS, _ALL_KNOTS / problem.sde.dim) * _effort(problem) ** 0.5))


def plane_count(problem: Problem) -> int:
    """Return the most kinks in other directions."""
    wanted = round(min(_PLANES * problem.sde.dim, _MOST_PLANES) * _effort(problem))
    # With too few samples for them, planes would fit the samples and not the law.
    return max(4, min(wanted, problem.samples // _SAMPLES_A_PLANE) if problem.samples else wanted)


def sample_count(problem: Problem, with_planes: bool, weak: bool) -> int:
    """Return enough samples for the features, as a power of two, which suits Sobol points."""
    features = problem.sde.dim * (1 + knot_count(problem)) + with_planes * plane_count(problem)
    wanted = _SAMPLES / 2 if problem.network else max(_SAMPLES, _SAMPLES_A_FEATURE * features)
    return 2 ** round(math.log2(wanted * _effort(problem) * (_WEAK_FACTOR if weak else 1)))


def finest_knot(problem: Problem) -> float:
    """Return the least width of a kink on an axis, in standard units."""
    return _FINEST * problem.tolerance


def finest_plane(problem: Problem, weak: bool) -> float:
    """Return the least width of the other kinks. Narrower ones would fit single samples."""
    return _FINEST_WEAK_PLANE / _effort(problem) ** 0.5 if weak else _FINEST_PLANE / _effort(problem) ** 1.5


def kink_damping(problem: Problem, weak: bool) -> float:
    """Return the damping of a kink of width 1. Fewer samples than usual need more, against their noise."""
    scarcity = max(1, _SAMPLES / (problem.samples or _SAMPLES))
    return scarcity * (_WEAK_DAMPING if weak else _DAMPING / _effort(problem) ** 3)


def error_goal(problem: Problem, activity: float) -> float:
    """Return the projection error that is not worth lowering."""
    return _GOAL * problem.tolerance * activity
