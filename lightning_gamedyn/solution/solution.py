"""The result of a fit: the law at any time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.arguments import number, shown
from lightning_gamedyn.density.auto import end_of_map, is_map_tried, map_draws_alone
from lightning_gamedyn.density.problem import DensityProblem, snapshots_of
from lightning_gamedyn.dynamics import SDE, Box, Diffusion
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.flow import MapPath
from lightning_gamedyn.flow.cloud import Carrier, Cloud
from lightning_gamedyn.games import Game
from lightning_gamedyn.group import ALONE, Group
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.method_names import METHODS
from lightning_gamedyn.solution.averages import Averages
from lightning_gamedyn.solution.check import Check, Rest
from lightning_gamedyn.solution.densities import Densities, LazyDensity
from lightning_gamedyn.solution.law import Law, ShareLaw
from lightning_gamedyn.solution.map_law import MapLaw, MapShareLaw
from lightning_gamedyn.solution.mean_field import MeanField
from lightning_gamedyn.solution.own_map import can_improve, own_map
from lightning_gamedyn.solution.sampler import Sampler
from lightning_gamedyn.solution.stand_in import StandIn


class Sources(NamedTuple):
    """Where a law's answers come from."""

    density: str | None  # the method's name, or None if there is no density or it has not been found yet
    # The SDE's, after the map has carried a draw: 0 for the map alone, or None until the density decides.
    sde_steps: int | None


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The law of the strategies over ``[0, t_end]``. It comes from ``model.solution`` or from ``load``.

    It is a value: each step of a fit makes a new one. Only what is found on first use is kept as it comes.

    Attributes:
        game: The game, or None for a loaded run whose game was the user's own class.
        path: The map.
        double: Whether draws are always float64.
        t_goal: The time that the fit was asked to reach.
        records: The fit's checks, one of each kind, in the order of their last change.
        failure: Why the fit stopped early, if it did.
        accumulated_error: The projection error summed over time, in units of the law's spread.
        rest: How a fit to ``t_end=inf`` ended, once it has.
    """

    domain: Box
    diffusion: Diffusion
    game: Game | None
    stand_in: StandIn
    initial: Initial
    description: list[str]
    t_goal: float
    tolerance: float
    path: MapPath
    seed: int = 0
    double: bool = False
    records: tuple[Check, ...] = ()
    failure: str | None = None
    densities: Densities = field(default_factory=Densities)
    accumulated_error: float = 0.0
    rest: Rest | None = None

    @property
    def names(self) -> list[str]:
        return self.domain.strategies.names

    @property
    def dim(self) -> int:
        return self.domain.strategies.dim

    @cached_property
    def sde(self) -> SDE | None:
        """The equation that was solved, if the game is at hand. A population in it is the fitted law."""
        if (game := self.game or self.stand_in.traced) is None:
            return None
        drift = SDE.of(game).drift.following(MeanField(self.path, self.tolerance))
        return SDE(drift, self.diffusion, self.domain)

    @property
    def t_rest(self) -> float | None:
        """About how long the law took to come to rest, once a fit to ``t_end=inf`` has ended."""
        return self.rest.took if self.rest else None

    @property
    def t_end(self) -> float:
        """The time reached so far."""
        return self.path.t

    @property
    def finished(self) -> bool:
        """Whether the fit has reached the time that it was asked to reach, or rest."""
        return self.t_end >= self.t_goal or self.t_rest is not None

    @property
    def checks(self) -> dict[str, Check]:
        """The record of each kind of check. That of the density at ``t_end`` is there once it is found."""
        checks = {check.kind: check for check in self.records}
        if found := self.densities.chosen.get(self.t_end):
            checks["density"] = self.densities.judged(self.t_end, found.error, self.tolerance)
        return checks

    @property
    def warnings(self) -> list[str]:
        """Reasons, in plain words, not to trust the result."""
        return [c.message for c in self.records if c.about == "draws" and c.status == "failed"]

    @property
    def density_warning(self) -> str | None:
        """Why the density at ``t_end`` cannot be trusted, if it cannot. Asking finds that density."""
        if self.t_end <= self.densities.map_until:
            return self.densities.map_doubt
        return None if self._no_density(self.t_end) else self._density(self.t_end).warning

    def check_density(self, group: Group = ALONE) -> Check:
        """Find the density at ``t_end``, and judge it. A group's ranks all ask, and divide the work."""
        t, reason = self.t_end, self._no_density(self.t_end)
        if reason or math.isnan(self._density(t, group=group).error):
            text = f"There is no density: {reason}" if reason else "The density's error was not measured."
            return Check("density", "skipped", None, t, text, "density")
        return self.checks["density"]

    def with_check(self, check: Check) -> "Solution":
        """Return the solution with a check's outcome, in place of any earlier one of its kind."""
        return replace(self, records=(*(old for old in self.records if old.kind != check.kind), check))

    def sources(self) -> Sources:
        """Return where the law at ``t_end`` comes from, by default. That does not find its density."""
        found = self.densities.chosen.get(self.t_end)
        if found is None and self._is_map_tried(self._finished(self.t_end)):
            return Sources(None, None)
        return Sources(found.method if found else None, self._drawing(self.t_end).step_count)

    def at(self, t: float, method: str = "auto") -> Law:
        """Return the law at time t, as a ``torch.distributions.Distribution``. At ``inf`` it is at rest.

        Args:
            t: A time from 0 to ``t_end``, or inf.
            method: Where the density comes from: closed_form, grid, gibbs, paths or map. auto takes the best
                that suits the game. Under map the draws too are the map's alone.
        """
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"method is {shown(method)}. Choose one of {', '.join(METHODS)}.")
        asked, t = number("t", t, infinite=True), self._checked(t)
        sampler = self._mapped(t) if method == "map" else self._finished(t)
        rest = self.rest if asked == math.inf else None
        density = replace(self._density(t), path=sampler.path, name=method, rest=rest)
        density.check_method()
        plain, of_shares = (MapLaw, MapShareLaw) if method == "map" else (Law, ShareLaw)
        kind = of_shares if self.domain.populations else plain
        drawing = partial(self._mapped if method == "map" else self._drawing, t)
        return kind(self.path, drawing, Averages(sampler, self.game or self.stand_in.traced), density)

    def push(self, x0: Any, t: float) -> Tensor:
        """Return where the map takes ``(..., dim)`` starting points by time t. It adds no noise.

        With noise, the map belongs to the start that it was fitted to. Points from another start end up only
        roughly where the SDE would take them, and not even that if the fitted start had no mass near them.
        For the exact law, fit from the new start.
        """
        return self.at(t).push(x0)

    def trajectories(self, x0: Any, times: Sequence[float]) -> Tensor:
        """Return ``push(x0, t)`` for each of the times, stacked. Rising times pass each segment once."""
        start = self.push(x0, 0.0)
        domain, flat = self.domain, start.reshape(-1, self.dim).to(self.path.device, torch.float64)
        carrier = Carrier(domain.to_coordinates(flat))
        moved = [carrier.at(self.path, self._checked(t)) for t in times]
        moved = [domain.to_strategies(x).to(start).view(start.shape) for x in moved]
        return torch.stack(moved) if moved else start.new_empty(0, *start.shape)

    def cloud(self, n: int, seed: int, rows: slice = slice(None)) -> Cloud:
        """Return n fixed draws of the map that follow the law through time, or the given rows of them."""
        return Cloud.random(self.path, n, seed, rows)

    def even_cloud(self, n: int, rows: slice = slice(None)) -> Cloud:
        return Cloud.even(self.path, n, rows)

    def _checked(self, t: float) -> float:
        t = number("t", t, infinite=True)
        covered = f"the solution covers 0 to {self.t_end:.12g}"
        if t == math.inf and self.t_rest is not None:
            return self.t_end
        if t == math.inf:
            remedy = "Fit with t_end=inf" if self.t_goal < math.inf else "Give a time in that range"
            raise InputError(f"t is inf, but the law was not found at rest: {covered}. {remedy}.")
        # A time that went through float32 may overshoot the end a little.
        if not 0 <= t <= self.t_end * (1 + 1e-7):
            remedy = "Give a time in that range" + ", or fit on to a later t_end" * (t > 0)
            raise InputError(f"t is {t:.12g}, but {covered}. {remedy}.")
        return min(t, self.t_end)

    def _sampler(self, path: MapPath, t: float, since: float = math.inf) -> Sampler:
        return Sampler(path, t, self.sde, since, self.tolerance, self.seed, self.double)

    def _finished(self, t: float) -> Sampler:
        """Return the fitted map, followed by the SDE's steps where it needs them."""
        # A run of format 1 keeps its draws.
        since = math.inf if t <= self.densities.map_until else end_of_map(self.path, self.diffusion, t)
        return self._sampler(self.path, t, since)

    def _mapped(self, t: float) -> Sampler:
        return self._sampler(self._own_map(t), t)

    def _drawing(self, t: float) -> Sampler:
        """Return what draws by default: the map alone, wherever it is within the tolerance."""
        finished, own = self._finished(t), partial(self._own_map, t)
        if self._is_map_tried(finished) and map_draws_alone(self._density(t).density, own, t, self.tolerance):
            return self._mapped(t)
        return finished

    def _is_map_tried(self, finished: Sampler) -> bool:
        t = finished.t
        is_late = t > max(finished.since, self.densities.fitted_until) and not self._no_density(t)
        return is_late and is_map_tried(self.domain.dim, lambda: finished.step_count)

    def _own_map(self, t: float) -> MapPath:
        path, sde, is_old = self.path, self.sde, t <= self.densities.fitted_until
        if sde is None or is_old or sde.diffusion.vanishes or self._no_density(t) or not can_improve(path, t):
            return self.densities.maps.get(t) or path
        paths = self._sampler(path, t, since=0.0)
        return self.densities.own_map(path, t, lambda: own_map(self._problem(sde, t, ALONE), paths))

    def _density(self, t: float, group: Group = ALONE) -> LazyDensity:
        pose = partial(self._problem, self.sde, t, group) if self.sde else None
        return LazyDensity(self.densities, self.path, t, self.tolerance, pose, self._no_density(t))

    def _problem(self, sde: SDE, t: float, group: Group) -> DensityProblem:
        rest = self.rest if t == self.t_end else None
        # A density at rest may be read off the payoffs, which whoever loads the run must then have too.
        change = rest.change if rest and not rest.doubt and self.stand_in.is_portable else None
        snapshots = snapshots_of(self.path, t, self.seed)
        return DensityProblem(sde, self.path, snapshots, self.tolerance, self.seed, change, group)

    def _no_density(self, t: float) -> str | None:
        start = self.path.start
        quiet = (start.singular.cpu() & ~self.diffusion.noisy).nonzero()[:, 0].tolist()
        if t == 0 and start.singular.any():
            return "the start puts its mass on single points. Draw samples, or ask for a later time."
        if quiet:
            return (
                f"{self.domain.names[quiet[0]]} starts at single points and has no noise. Draw samples, "
                "or give it a positive sigma or a start with some width."
            )
        if not self.path.base(t).singular.any():
            return None
        if self.path.tau > 0:
            return "the start puts its mass on single points at which sigma is 0. Draw samples."
        return "the start puts its mass on single points, and smoothing_time is 0. Leave that unset."

    def __repr__(self) -> str:
        return f"Solution(dim={self.dim}, t_end={self.t_end:.6g}, warnings={len(self.warnings)})"
