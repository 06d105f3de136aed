"""The result of a fit: the law at any time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import number
from lightning_gamedyn.dynamics import SDE, Box, Diffusion
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.flow.cube import sobol_cube, uniform_cube
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.games import Game
from lightning_gamedyn.games.game import is_built_in
from lightning_gamedyn.games.trace import ROWS
from lightning_gamedyn.games.traced_game import TracedGame, traced_game
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.solution.averages import Averages
from lightning_gamedyn.solution.check import Check
from lightning_gamedyn.solution.densities import Answer, Densities
from lightning_gamedyn.solution.law import Law
from lightning_gamedyn.solution.mean_field import Course
from lightning_gamedyn.solution.sampler import Sampler
from lightning_gamedyn.solution.share_law import ShareLaw


@dataclass(eq=False, repr=False)
class Solution:
    """The law of the strategies over ``[0, t_end]``. It comes from ``model.solution`` or from ``load``.

    Attributes:
        game: The game, or None for a loaded run whose game was the user's own class.
        path: The map.
        double: Whether draws are always float64.
        t_goal: The time that the fit was asked to reach.
        checks: The record of each kind of check, in the order of their last change.
        failure: Why the fit stopped early, if it did.
        densities: Those that have been asked for.
        accumulated_error: The projection error summed over time, in units of the law's spread.
        t_rest: About how long the law took to come to rest, once a fit to ``t_end=inf`` has ended.
    """

    domain: Box
    diffusion: Diffusion
    game: Game | None
    initial: Initial
    description: list[str]
    t_goal: float
    tolerance: float
    path: MapPath
    seed: int = 0
    double: bool = False
    checks: dict[str, Check] = field(default_factory=dict)
    failure: str | None = None
    densities: Densities = field(default_factory=Densities)
    accumulated_error: float = 0.0
    t_rest: float | None = None

    @property
    def names(self) -> list[str]:
        return self.domain.strategies.names

    @property
    def dim(self) -> int:
        return self.domain.strategies.dim

    @cached_property
    def sde(self) -> SDE | None:
        """The equation that was solved, if the game is at hand. A population in it is the fitted law."""
        if (game := self.game or self.stand_in) is None:
            return None
        return SDE(SDE.of(game).drift.following(Course(self)), self.diffusion, self.domain)

    @cached_property
    def stand_in(self) -> TracedGame | None:
        """What a checkpoint keeps of a game of the user's own class, if its payoffs can be traced."""
        if self.game is None or is_built_in(type(self.game)):
            return None
        start = self.path.start.to("cpu")
        x = start.sample(sobol_cube(ROWS, start.columns))
        return traced_game(self.game, x, self.t_goal if math.isfinite(self.t_goal) else 1.0)

    @property
    def t_end(self) -> float:
        """The time reached so far."""
        return self.path.t

    @property
    def finished(self) -> bool:
        """Whether the fit has reached the time that it was asked to reach, or rest."""
        return self.t_end >= self.t_goal or self.t_rest is not None

    @property
    def warnings(self) -> list[str]:
        """Reasons, in plain words, not to trust the result."""
        return [c.message for c in self.checks.values() if c.about == "draws" and c.status == "failed"]

    @property
    def density_warning(self) -> str | None:
        """Why the density at ``t_end`` cannot be trusted, if it cannot. Asking finds that density."""
        if self.t_end <= self.densities.map_until:
            return self.densities.map_doubt
        return None if self._no_density(self.t_end) else self._density(self.t_end).warning

    def check_density(self) -> Check:
        """Find the density at ``t_end``, and return the record of it that ``checks`` then holds."""
        t, reason = self.t_end, self._no_density(self.t_end)
        if reason or math.isnan(self._density(t).error):
            text = f"There is no density: {reason}" if reason else "The density's error was not measured."
            self.record(Check("density", "skipped", None, t, text, "density"))
        return self.checks["density"]

    def record(self, check: Check) -> None:
        """Keep a check's outcome, in place of any earlier one of its kind."""
        self.checks.pop(check.kind, None)
        self.checks[check.kind] = check

    def at(self, t: float) -> Law:
        """Return the law at time t, as a ``torch.distributions.Distribution``. At ``inf`` it is at rest."""
        asked, t = number("t", t, infinite=True), self._checked(t)
        find = partial(self._density, t) if asked < math.inf else partial(self._density_at_rest, t)
        kind, sampler = ShareLaw if self.domain.populations else Law, Sampler(self, t)
        return kind(sampler, self._averages(sampler), self.double, self._no_density(t), find)

    def averages(self, t: float) -> Averages:
        return self._averages(Sampler(self, self._checked(t)))

    def _averages(self, sampler: Sampler) -> Averages:
        return Averages(sampler, self.tolerance, self.game or self.stand_in)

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
        carrier = _Carrier(domain.to_coordinates(flat))
        moved = [carrier.at(self.path, self._checked(t)) for t in times]
        moved = [domain.to_strategies(x).to(start).view(start.shape) for x in moved]
        return torch.stack(moved) if moved else start.new_empty(0, *start.shape)

    def cloud(self, n: int, seed: int, rows: slice = slice(None)) -> "Cloud":
        """Return n fixed draws of the map that follow the law through time, or the given rows of them."""
        cube = uniform_cube(n, self.path.start.columns, torch.Generator().manual_seed(seed))
        return Cloud(self, cube[rows])

    def even_cloud(self, n: int, rows: slice = slice(None)) -> "Cloud":
        """Return n Sobol points that follow the law. They suit a mean better than random draws do."""
        return Cloud(self, sobol_cube(n, self.path.start.columns)[rows])

    def _checked(self, t: float) -> float:
        t = number("t", t, infinite=True)
        if t == math.inf and self.t_rest is not None:
            return self.t_end
        if t == math.inf:
            remedy = "Fit with t_end=inf" if self.t_goal < math.inf else "Give a time in that range"
            raise InputError(
                f"t is inf, but the law was not found at rest: the solution covers 0 to "
                f"{self.t_end:.12g}. {remedy}."
            )
        # A time that went through float32 may overshoot the end a little.
        if not 0 <= t <= self.t_end * (1 + 1e-7):
            remedy = "Give a time in that range" + ", or fit on to a later t_end" * (t > 0)
            raise InputError(f"t is {t:.12g}, but the solution covers 0 to {self.t_end:.12g}. {remedy}.")
        return min(t, self.t_end)

    def _density(self, t: float) -> Answer:
        return self.densities.at(self, t)

    def _density_at_rest(self, t: float) -> Answer:
        answer, rest = self._density(t), self.checks["rest"]
        if rest.status != "failed":
            return answer
        return Answer(answer.density, max(answer.error, rest.value or 1.0), rest.message)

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
        if self.path.base(t).singular.any() and self.path.tau > 0:
            return "the start puts its mass on single points at which sigma is 0. Draw samples."
        if self.path.base(t).singular.any():
            return "the start puts its mass on single points, and smoothing_time is 0. Leave that unset."
        return None

    def __repr__(self) -> str:
        return f"Solution(dim={self.dim}, t_end={self.t_end:.6g}, warnings={len(self.warnings)})"


class Cloud:
    """Draws from the law that are carried along as time rises, and stay valid as the fit goes on."""

    def __init__(self, solution: Solution, cube: Tensor) -> None:
        self._solution, self._cube = solution, cube
        self._carrier: _Carrier | None = None

    def at(self, t: float) -> Tensor:
        """Return the draws' coordinates at time t, in float64 on the CPU."""
        t, path = self._solution._checked(t), self._solution.path
        carrier = self._carrier if t >= path.tau else None
        if carrier is None or carrier.start.device != path.device:
            carrier = _Carrier(path.starting_points(self._cube, t))
            self._carrier = carrier if t >= path.tau and t > 0 else self._carrier
        with torch.no_grad():
            return carrier.at(path, t).cpu()


class _Carrier:
    """Points that remember where the last whole segment left them."""

    def __init__(self, start: Tensor) -> None:
        self.start = self.x = start
        self.passed = 0

    def at(self, path: MapPath, t: float) -> Tensor:
        composition = path.map(t)
        whole = max(len(composition.parts) - 1, 0)
        if whole < self.passed:
            self.x, self.passed = self.start, 0
        self.x, self.passed = composition.forward(self.x, self.passed, whole), whole
        return composition.forward(self.x, whole).clone()
