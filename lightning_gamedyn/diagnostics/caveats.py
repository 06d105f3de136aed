"""What a user must be told about a result that the solver could finish."""

import torch

from lightning_gamedyn.flow.reference import Reference
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.state import State

_MOST_TIME_ERROR = 10.0  # in tolerances
_MOST_PILED = 0.05
_LONE_SHARE, _FEWEST_NEIGHBOURS = 0.25, 12


def on_steps(problem: Problem, before: State, after: State) -> list[str]:
    if not before.time_error <= _MOST_TIME_ERROR * problem.tolerance < after.time_error:
        return []
    return [
        f"The fixed step dt = {problem.dt} is too long near t = {after.t:.4g}: one step's error is about "
        f"{after.time_error:.0%} of the law's spread. Give a smaller dt, or leave it unset."
    ]


def on_density(problem: Problem, start: Reference, before: State, after: State) -> str | None:
    """Return why the density is less sure than the samples, if it is."""
    if after.piled > _MOST_PILED:
        return (
            f"Over {_MOST_PILED:.0%} of the mass is pressed against a wall, in a layer thinner than the map "
            "resolves. The density close to the wall is too low and too wide."
        )
    if before.t == 0 and after.tau < problem.t_end and _lumpy(start.blurred(after.blur)):
        return (
            "The density is lumpy, and can be wrong by orders of magnitude: a narrow bump stays around each "
            "of the start's points, where noise would have merged them. Means, quantiles and shares of "
            "samples do not depend on that. For a density, start from a Uniform or Normal law."
        )
    return None


def _lumpy(reference: Reference) -> bool:
    """Whether many of the start's points stand alone in their blur. A handful the map can widen singly."""
    anchors = reference.anchors
    if len(anchors) <= 4 or reference.singular.any():
        return False
    s = (anchors - anchors[0]) / reference.std
    some = s[:: max(1, len(s) // 64)]
    neighbours = torch.cat([(torch.cdist(part, s) < 2).sum(1) for part in some.split(8)])
    return float((neighbours < _FEWEST_NEIGHBOURS).double().mean()) > _LONE_SHARE
