"""A solution's densities: found on first use, kept, and judged."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import torch

from lightning_gamedyn.density.auto import Density, find_density
from lightning_gamedyn.density.map import MapDensity
from lightning_gamedyn.density.problem import DensityProblem, Snapshot
from lightning_gamedyn.density.product import Product
from lightning_gamedyn.dynamics.escape import Bulk
from lightning_gamedyn.games.game import is_built_in
from lightning_gamedyn.solution.check import Check, Status

if TYPE_CHECKING:
    from lightning_gamedyn.solution.solution import Solution

_KEPT = 8  # times. Each takes up to a few megabytes of a checkpoint.
_DRAWS, _EVEN_TIMES, _SOLVER_TIMES = 2048, 12, 8
_MOST_TOLERANCES, _MOST_TRUSTED = 5, 0.05
_NO_GAME = (
    "The density at t = {t:.6g} is the map's own, and its error was not measured: the game is a class of "
    "your own, which this checkpoint could not hold. Pass it, as in load(path, game=MyGame())."
)


class Answer(NamedTuple):
    density: Product | MapDensity
    error: float
    warning: str | None


@dataclass(eq=False)
class Densities:
    """What has been found, by time.

    Up to ``map_until`` the run was stored in format 1. There the density stays the map's, and ``map_doubt``
    is what that run said against it.
    """

    found: dict[float, Density] = field(default_factory=dict)
    map_until: float = 0.0
    map_doubt: str | None = None

    def at(self, solution: "Solution", t: float) -> Answer:
        stored = t <= self.map_until
        doubt = self.map_doubt if stored else None
        own = MapDensity(solution.path, t, inset=doubt is None)
        if t == 0:
            self.found[t] = Density(None, 0.0)
        if t not in self.found and solution.sde is None:
            return Answer(own, math.nan, doubt if stored else _NO_GAME.format(t=t))
        density = self.found.pop(t, None) or _find(solution, t, own, stored)
        self.found[t] = density
        for old in [s for s in self.found if s != solution.t_end][:-_KEPT]:
            del self.found[old]
        check = _judged(density.error, solution.tolerance, t, stored)
        if t == solution.t_end:
            solution.record(check)
        warning = doubt or (check.message if check.status == "failed" else None)
        return Answer(density.product or own, density.error, warning)


def _find(solution: "Solution", t: float, own: MapDensity, keep_own: bool) -> Density:
    assert solution.sde is not None
    steps = solution.path.step_times(-math.inf, t, _SOLVER_TIMES)
    times = {t * k / _EVEN_TIMES for k in range(_EVEN_TIMES)} | set(steps)
    cloud, snapshots = solution.cloud(_DRAWS, solution.seed), []
    with torch.inference_mode(False):
        for s in [*sorted(times), t]:
            x = cloud.at(s)
            snapshots.append(Snapshot(s, x[~Bulk.of(x).escaped(x)]))
        if min(len(x) for _, x in snapshots) < _DRAWS / 2:
            return Density(None, 1.0)
        start = solution.path.start.to("cpu")
    rest = solution.checks.get("rest")
    # A density at rest may be read off the payoffs, which whoever loads the run must then have too.
    is_portable = solution.stand_in is not None or is_built_in(type(solution.game))
    change = rest.value if rest and rest.status == "passed" and t == rest.t and is_portable else None
    problem = DensityProblem(solution.sde, start, snapshots, solution.tolerance, solution.seed, change)
    return find_density(problem, own, keep_own)


def _judged(error: float, tolerance: float, t: float, stored: bool) -> Check:
    size = "under 0.1%" if error < 0.001 else f"about {error:.1%}"
    text = f"The density at t = {t:.6g} is off by {size} in total variation."
    if error <= min(_MOST_TOLERANCES * tolerance, _MOST_TRUSTED):
        return Check("density", "passed", error, t, text, "density")
    remedy = "It was stored by an earlier release: fit again." if stored else "A smaller tolerance may help."
    status: Status = "caution" if error <= _MOST_TOLERANCES * tolerance else "failed"
    return Check("density", status, error, t, f"{text} The draws do not depend on it. {remedy}", "density")
