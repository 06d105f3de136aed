"""A solution's densities: found on first use, kept, and judged."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from lightning_gamedyn.density.auto import BLOCK_METHODS, Auto, best_product
from lightning_gamedyn.density.map import Map, MapDensity
from lightning_gamedyn.density.method import Density, Product, plain_torch, refusal
from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.flow import MapPath
from lightning_gamedyn.solution.check import Check, Rest, Status

_KEPT = 8  # densities. Each takes up to a few megabytes of a checkpoint.
_MOST_TOLERANCES, _MOST_TRUSTED = 5, 0.05
_NO_GAME = (
    "the game is a class of your own, which this checkpoint could not hold. Pass it, as in "
    "load(path, game=MyGame())"
)


@dataclass(frozen=True, eq=False)
class Densities:
    """What has been found. It stays true as a fit goes on, so the fit's solutions all share it.

    Attributes:
        map_until: Up to this time the run was stored in format 1, and its density stays the map's.
        map_doubt: What that run said against it.
        chosen: The answers of ``auto``, by time. A checkpoint holds them.
        named: Those of the other methods.
        fitted_until: Up to this time the run was stored in format 1 or 2, and its map stays the fitted one.
        maps: The maps that were started anew, by time, or None where that failed. A checkpoint holds them.
    """

    map_until: float = 0.0
    map_doubt: str | None = None
    chosen: dict[float, Density] = field(default_factory=dict)
    named: dict[tuple[str, float], Density] = field(default_factory=dict)
    fitted_until: float = 0.0
    maps: dict[float, MapPath | None] = field(default_factory=dict)

    def own_map(self, fitted: MapPath, t: float, find: Callable[[], MapPath | None]) -> MapPath:
        with plain_torch():
            _keep(self.maps, t, self.maps[t] if t in self.maps else find(), fitted.t)
        return self.maps[t] or fitted

    def of_map(self, path: MapPath, t: float) -> MapDensity:
        """Return the fitted map's density as ``auto`` reads it."""
        return MapDensity(path, t, inset=t > self.map_until or self.map_doubt is None)

    def peer(self, problem: DensityProblem) -> Density | None:
        """Return the best density that does without the map's."""
        known = self.chosen.get(problem.t)
        return known if isinstance(known, Product) else best_product(problem)

    def judged(self, t: float, error: float, tolerance: float) -> Check:
        size = "under 0.1%" if error < 0.001 else f"about {error:.1%}"
        text = f"The density at t = {t:.6g} is off by {size} in total variation."
        if error <= min(_MOST_TOLERANCES * tolerance, _MOST_TRUSTED):
            return Check("density", "passed", error, t, text, "density")
        stale = "It was stored by an earlier release: fit again."
        remedy = stale if t <= self.map_until else "A smaller tolerance may help."
        text = f"{text} The draws do not depend on it. {remedy}"
        status: Status = "caution" if error <= _MOST_TOLERANCES * tolerance else "failed"
        return Check("density", status, error, t, text, "density")


@dataclass(frozen=True, eq=False)
class LazyDensity:
    """The density at one time, by one method.

    Attributes:
        path: The map: under that method its own at this time, and otherwise the fitted one.
        pose: Returns the problem, which takes some work. It is None if the game is not at hand.
        absence: Why there is no density, if there is none.
        rest: How the search for rest ended, if the law is asked for as the one at rest.
    """

    kept: Densities
    path: MapPath
    t: float
    tolerance: float
    pose: Callable[[], DensityProblem] | None
    absence: str | None
    name: str = "auto"
    rest: Rest | None = None

    def check_method(self) -> None:
        """Raise an InputError if the method does not suit."""
        if self.name not in BLOCK_METHODS or self._known:
            return
        with plain_torch():
            reason = BLOCK_METHODS[self.name].objection(self._problem) if self.pose else _NO_GAME
        if reason:
            raise refusal(self.name, self.t, reason)

    @cached_property
    def density(self) -> Density:
        density = self._known or self._found()
        # The problem holds the paths that were simulated for it.
        vars(self).pop("_problem", None)
        if self.name != "auto":
            _keep(self.kept.named, (self.name, self.t), density, None)
        elif density.is_measured:
            _keep(self.kept.chosen, self.t, density, self.path.t)
        return density

    @property
    def error(self) -> float:
        error = self.density.error
        return max(error, self.rest.change or 1.0) if self.rest and self.rest.doubt else error

    @property
    def warning(self) -> str | None:
        """Why the density cannot be trusted, as far as is known without further work."""
        density, is_old = self.density, self.t <= self.kept.map_until
        if doubt := (self.rest and self.rest.doubt) or (is_old and self.kept.map_doubt):
            return doubt
        if density.is_measured and not math.isnan(density.error):
            check = self.kept.judged(self.t, density.error, self.tolerance)
            return check.message if check.status == "failed" else None
        text = f"The density at t = {self.t:.6g} is the map's own, and its error was not measured"
        return None if is_old or self.name == "map" else f"{text}: {_NO_GAME}."

    @cached_property
    def _problem(self) -> DensityProblem:
        assert self.pose is not None
        return self.pose()

    @property
    def _known(self) -> Density | None:
        chosen = self.kept.chosen.get(self.t)
        is_same = isinstance(chosen, Product) and {factor.method for factor in chosen.factors} == {self.name}
        return chosen if self.name == "auto" or is_same else self.kept.named.get((self.name, self.t))

    def _found(self) -> Density:
        own = self.kept.of_map(self.path, self.t)
        if self.t == 0 and self.name not in BLOCK_METHODS:
            return own.measured(0.0)
        if self.pose is None:
            return own if self.name == "auto" else MapDensity(self.path, self.t, inset=False)
        with plain_torch():
            if self.name == "auto" and self.t <= self.kept.map_until:
                return own.measured(Map(self.path, best_product).error(self._problem, own))
            methods = {"auto": Auto(), "map": Map(self.path, self.kept.peer), **BLOCK_METHODS}
            return methods[self.name].solve(self._problem)


def _keep(store: dict[Any, Any], key: Hashable, found: object, lasting: float | None) -> None:
    """Put what was found last, and drop the oldest others."""
    store.pop(key, None)
    store[key] = found
    for old in [each for each in store if each != lasting][:-_KEPT]:
        del store[old]
