"""The test that each row of a game's payoffs depends on that row alone.

Rows are separate samples, and are batched in whatever way suits the memory. So ``x.mean(0)`` or ``len(x)``
would make the result depend on the batches, and on nothing that the user meant.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product

import torch
from torch import Tensor, nn

from lightning_gamedyn.arguments import FLOAT32_ROUNDING
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.game import Game, against, is_built_in, reads_population
from lightning_gamedyn.games.population import Population, Unanimous
from lightning_gamedyn.games.user_code import Watch

ROWS = 24
_AXES = (
    " Its means may have a row for each row of x, so pick a strategy as population.mean[:, 0] or y[..., 0]."
)
_OF_SPREAD = 1e-4  # above the tolerance of a solver inside the payoffs that stops for all rows at once


def check_rows_independent(game: Game, points: Tensor, times: Sequence[float]) -> None:
    """Raise an InputError if batching ``ROWS`` distinct points in another way changes their values."""
    if is_built_in(type(game)):
        return
    views: list[Callable[[Tensor], Game]] = [lambda x: game]
    if reads_population(game):
        views = [lambda x: against(game, Population(points)), lambda x: against(game, Unanimous(x))]
    for view, name, t in product(views, ("checked_payoffs", "drift"), times):
        fault = None
        # The points are made up, and a user's code may refuse them. Its faults show where they matter.
        with suppress(Exception), torch.random.fork_rng(devices=[]), torch.no_grad():
            fault = _fault(view, name, points[:ROWS], t)
        if fault:
            written = "drift" if name == "drift" and type(game).drift is not Game.drift else "payoffs"
            raise InputError(f"{type(game).__name__}.{written} {fault}{_AXES * (view is not views[0])}")


def _fault(view: Callable[[Tensor], Game], name: str, points: Tensor, t: float) -> str | None:
    def evaluate(x: Tensor) -> Tensor:
        x = x.clone()
        return getattr(view(x), name)(x, t).double()

    # Sorted, so that the two parts below differ in every statistic.
    points = points[points[:, 0].argsort()]
    with Watch(_wants_grad) as first:
        values = evaluate(points)
    with Watch(_wants_grad) as second:
        again = evaluate(points)
    # What both calls read was made outside them: a global, or a member of an object that the game holds.
    if first.read.keys() & second.read.keys():
        return "reads a tensor that requires grad, but no slope in it can be returned here. Detach it."
    if _differ(values, again):
        return (
            "gives other values each time that it is called on the same x, but rows must be independent "
            "functions of x and t. Draw no random numbers in it, and put any network in eval() mode. "
            "Noise belongs in sigma."
        )
    cut, order = max(2, len(points) // 3), torch.arange(len(points), device=points.device).flip(0).roll(5)
    in_parts = torch.cat([evaluate(points[:cut]), evaluate(points[cut:])])
    if _differ(values, in_parts) or _differ(values[order], evaluate(points[order])):
        return (
            "gives a row other values when the other rows of x change, but rows must be independent: each is "
            "a separate sample, and the players are the columns. Reduce over dimension 1, as in "
            "x.mean(1, keepdim=True), and not over dimension 0 or the whole of x. Do not use len(x). "
            "For a mean over the law, give payoffs a third argument, population."
        )
    return None


def _wants_grad(tensor: Tensor) -> bool:
    return tensor.requires_grad and not isinstance(tensor, nn.Parameter)  # as weights do by default


def _differ(a: Tensor, b: Tensor) -> bool:
    finite = a.nan_to_num(0.0, 0.0, 0.0)
    spread = (finite - finite.median(0).values).abs().median(0).values
    allowed = _OF_SPREAD * spread + FLOAT32_ROUNDING * (finite.abs() + finite.abs().median())
    return bool(((a - b).abs() > allowed).any() or (a.isnan() != b.isnan()).any())
