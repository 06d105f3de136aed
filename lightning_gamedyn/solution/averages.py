"""Means over a law, on fixed points. So they are repeatable, and use no random state."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.dynamics import play_of
from lightning_gamedyn.dynamics.preflight import NEGLIGIBLE_SHARE
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import Game, Population
from lightning_gamedyn.games.game import scope_of
from lightning_gamedyn.games.language.scope import Scope
from lightning_gamedyn.solution.sampler import Sampler

# This gives 2^16 points at a tolerance of 0.01. Even at random they would get any probability to 0.002.
_POINTS_BY_TOLERANCE = 500
_FEWEST_POINTS, _MOST_POINTS, _MOST_ENTRIES = 2**12, 2**20, 2**24
_ENTRIES_A_CALL = 2**18
_DENSITY_SHARE = 4  # log_prob is dear and smooth, so the entropy takes one point in this many


class Averages:
    """The law at time t, as points of equal weight. Results are float64."""

    def __init__(self, sampler: Sampler, game: Game | None) -> None:
        self.sampler, self._path, self._t, self._game = sampler, sampler.path, sampler.t, game
        self._names = self._path.start.domain.strategies.names
        wanted = 2 ** math.ceil(math.log2(_POINTS_BY_TOLERANCE / sampler.tolerance))
        affordable = 2 ** int(math.log2(_MOST_ENTRIES / len(self._names)))
        self._count = max(_FEWEST_POINTS, min(wanted, affordable, _MOST_POINTS))

    @cached_property
    def points(self) -> Tensor:
        return self._path.start.domain.to_strategies(self.coordinates)

    @cached_property
    def coordinates(self) -> Tensor:
        base = self._path.base(self._t)
        # A start's own points are its law exactly.
        if self._t == 0 and base.singular.all():
            return base.anchors
        with torch.no_grad():
            return self.sampler.even(self._count)

    @cached_property
    def mean(self) -> Tensor:
        return _mean(self.points)

    def entropy(self, log_prob: Callable[[Tensor], Tensor]) -> Tensor:
        values = log_prob(self.coordinates[: self._count // _DENSITY_SHARE])
        # A draw that rounds onto the edge of the support has no weight in the integral.
        return -values[values.isfinite()].mean()

    def payoffs(self) -> Tensor:
        """Return the payoffs at the points, a column a player."""
        if (game := self._game) is None:
            raise InputError(
                "This run's game is a class of your own, which its checkpoint could not hold. Pass it, as in "
                "load(path, game=MyGame()), or read the payoffs in metrics.csv."
            )
        play = play_of(game).among(self.points)
        with torch.no_grad():
            return self._values(lambda x: play.payoffs(x, self._t), "A payoff")

    def of_formula(self, text: str) -> Tensor:
        """Return a formula's values at the points: one each, or a row if it has one for each player."""
        scope = Scope(self._names) if self._game is None else scope_of(self._game)
        program = scope.program([scope.question(text, "The formula")])
        population = Population(self.points) if program.reads_population else None
        values = self._values(lambda x: program(x, self._t, population), shown(text))
        return values if program.by_player else values[:, 0]

    def expect(self, f: str | Callable[[Tensor], Any], dtype: torch.dtype) -> Tensor:
        """Return the mean of a formula, or of a function that takes points of this precision."""
        if isinstance(f, str):
            return _mean(self.of_formula(f))
        if not callable(f):
            remedy = 'Give a formula, such as "x1*x2", or a function of the points.'
            raise InputError(f"f is {shown(f)}. {remedy}")
        # A copy, since the function may write to it.
        return _mean(self._values(lambda x: _a_row_each(f(x.to(dtype, copy=True)), x), "The function"))

    def _values(self, f: Callable[[Tensor], Tensor], label: str) -> Tensor:
        """Return f at the points, without the few at which it is NaN."""
        rows = max(_FEWEST_POINTS, _ENTRIES_A_CALL // len(self._names))
        values = torch.cat([f(part).double() for part in self.points.split(rows)])
        undefined = values.isnan().reshape(len(values), -1).any(1)
        if (share := undefined.double().mean().item()) > NEGLIGIBLE_SHARE:
            raise InputError(
                f"{label} is not defined at {share:.1%} of the mass at t = {self._t:.6g}, for example at "
                f"{shown(self.points[undefined][0])}, and so has no mean. Bound its argument, as with max."
            )
        return values[~undefined]


def _mean(values: Tensor) -> Tensor:
    # Taken about one of the values, so that a constant is its own mean exactly.
    origin = values[:1].detach().nan_to_num(0.0, 0.0, 0.0)
    return origin[0] + (values - origin).mean(0)


def _a_row_each(result: Any, x: Tensor) -> Tensor:
    values = torch.as_tensor(result, device=x.device) if isinstance(result, Tensor | np.ndarray) else None
    if values is None or values.shape[:1] != x.shape[:1] or values.is_complex():
        got = type(result).__name__ if values is None else f"{values.dtype} of shape {tuple(values.shape)}"
        raise InputError(
            f"The function returned {got} for points of shape {tuple(x.shape)}. Return a real tensor with a "
            "row for each point, as x[:, 0] * x[:, 1] is."
        )
    return values
