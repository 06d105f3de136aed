"""The rest points of a game's drift, each with its stability and whether it is a Nash equilibrium."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import Numbers, number, per_coordinate, shown, whole
from lightning_gamedyn.dynamics import SDE, preflight
from lightning_gamedyn.equilibria.classify import Equilibrium, Neighbourhood, Stability, by_real_part
from lightning_gamedyn.equilibria.field import BLUR, Field
from lightning_gamedyn.equilibria.kinks import Ramped, jumps, ramp_roots
from lightning_gamedyn.equilibria.mixed import TOO_MANY_FACES, mixed_equilibria
from lightning_gamedyn.equilibria.replies import better_replies
from lightning_gamedyn.equilibria.roots import Roots, distinct_roots, find_roots, on_continuum, spread_out
from lightning_gamedyn.equilibria.starts import scattered
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import Game, Replicator
from lightning_gamedyn.games.game import refuse_grads
from lightning_gamedyn.games.independence import check_rows_independent

__all__ = ["Equilibrium", "EquilibriumWarning", "find_equilibria"]

MAX_STARTS = 1_000_000
UNANIMOUS = (
    "At these rest points the whole population plays the same. Those at which it is spread out, by noise or "
    "by indifference, are not listed: the law itself shows them."
)

_REPRESENTATIVES = 7
_ORDER = ("stable", "degenerate", "unstable")


class EquilibriumWarning(UserWarning):
    """The list of equilibria is not the whole story."""


def find_equilibria(
    game: Game, low: Numbers, high: Numbers, t: float = 0.0, starts: int | None = None
) -> list[Equilibrium]:
    """Return the rest points found from starts in and around a box, the stable ones first.

    >>> from lightning_gamedyn.games import Kopel
    >>> for found in find_equilibria(Kopel(players=2, sigma=0.1), low=0.0, high=1.0):
    ...     print(found.point.round(decimals=9).tolist(), found.stability, found.is_nash)
    [0.5, 0.5] stable True
    [0.0, 0.0] unstable True

    Args:
        game: The game. Its walls count, and its noise does not.
        low: The box's lower corner: one number, or one for each strategy.
        high: Its upper corner. The box sets the scale of the search, and finds outside it are kept. For a
            Replicator all mixes are searched, whatever the box.
        t: The time at which a game that changes is frozen.
        starts: The number of starting points. By default thousands, and down to 64 in many dimensions.
    """
    found, caveats = search_box(game, low, high, t, starts, is_guess=False)
    for message in caveats:
        warnings.warn(message, EquilibriumWarning, stacklevel=2)
    return found


@torch.no_grad()
def search_box(
    game: Game, low: Numbers, high: Numbers, t: float, starts: int | None, is_guess: bool
) -> tuple[list[Equilibrium], list[str]]:
    """Return the rest points and the caveats. If the box ``is_guess``, replies are sought beyond it too."""
    if not isinstance(game, Game):
        raise InputError(f"game is {shown(game)}. Give a game, such as Kopel(players=2, sigma=0.1).")
    refuse_grads(game)
    sde = SDE.of(game).in_strategies
    field = Field(sde, number("t", t), *map(sde.domain.clamp, corners(game.names, low, high)))
    count = field.usual_starts if starts is None else whole("starts", starts)
    if count > MAX_STARTS:
        raise InputError(f"starts is {count:,}, above the limit of {MAX_STARTS:,}. Use fewer.")
    if isinstance(game, Replicator):
        found, is_complete = mixed_equilibria(game, starts and count)
        caveats = [*_caveats(found, False, 0, count), *[TOO_MANY_FACES] * (not is_complete)]
        return sorted(found, key=partial(_rank, field)), caveats
    check_rows_independent(game, scattered(field, 256)[:32], [field.t])
    result = find_roots(field, count)
    if result is None:
        raise InputError(
            f"The payoffs have no slope anywhere near low = {shown(low)} and high = {shown(high)}. "
            + preflight.search_remedy(field.sde, scattered(field, count), field.t)
        )
    roots, begin, drift_size = result
    found = _listed(field, roots)
    jump_sizes = jumps(field, begin)
    if len(jump_sizes):
        ramped, ends = ramp_roots(field, jump_sizes.amax(0), begin[:: max(1, len(begin) * game.dim // 1024)])
        on_kinks = _listed(ramped, distinct_roots(ramped, ends, drift_size))
        found = [a for a in found if all(field.distance(a.point, b.point) > BLUR for b in on_kinks)]
        found += on_kinks
    shares_kink = bool(((jump_sizes > 0).sum(1) > 1).any())
    lone_hits = int(((roots.hits == 1) & (field.distance(roots.points, field.centre) <= 1)).sum())
    replies = better_replies(field, torch.stack([each.point for each in found]), is_guess) if found else []
    found = [replace(each, better_reply=reply) for each, reply in zip(found, replies, strict=True)]
    return sorted(found, key=partial(_rank, field)), list(_caveats(found, shares_kink, lone_hits, count))


def corners(names: list[str], low: Numbers, high: Numbers) -> tuple[Tensor, Tensor]:
    """Return a box to search, as the user gave it."""
    lows, highs = per_coordinate("low", low, len(names)), per_coordinate("high", high, len(names))
    for i in (lows > highs).nonzero()[:1, 0].tolist():
        raise InputError(f"For {names[i]}, low is {lows[i]:.12g} and high is {highs[i]:.12g}. Swap them.")
    return lows, highs


def _listed(field: Field, roots: Roots) -> list[Equilibrium]:
    """Classify the isolated roots, and a few of the others."""
    continuum = on_continuum(field, roots.points)
    chosen = (~continuum).nonzero()[:, 0].tolist()
    if len(members := continuum.nonzero()[:, 0]):
        chosen += members[spread_out(field, roots.points[members], _REPRESENTATIVES)].tolist()
    return [_classified(field, roots.points[i], roots.radii[i].item(), not continuum[i]) for i in chosen]


def _classified(field: Field, point: Tensor, radius: float, isolated: bool) -> Equilibrium:
    # A population may move as one, or spread out as each player moves alone. Otherwise the fields are one.
    alone = field.under(field.sde.drift.among(point[None]))
    views = [Neighbourhood(each, point, radius) for each in dict.fromkeys((field, alone))]
    verdicts, spectra = zip(*map(_stability, views), strict=True)
    stability: Any = max(*verdicts, "stable" if isolated else "degenerate", key=_ORDER.index)
    eigenvalues = by_real_part(torch.cat(spectra))
    if isinstance(field, Ramped):
        point = field.closing(point[None], 0.0)[0]
    on_wall = bool(views[0].inward.any())
    return Equilibrium(point.clone(), stability, views[-1].is_nash(), isolated, eigenvalues, on_wall)


def _stability(near: Neighbourhood) -> tuple[Stability, Tensor]:
    stability, eigenvalues = near.stability()
    if isinstance(near.field, Ramped):
        # The steepest modes are the ramps', and say only how narrow the window is.
        ramps = int(near.field.on_ramp(near.point[None])[0].any(1)[~near.pressed].sum())
        eigenvalues = eigenvalues[eigenvalues.abs().argsort(descending=True)[ramps:].sort().values]
    return stability, eigenvalues


def _caveats(found: list[Equilibrium], shares_kink: bool, lone_hits: int, starts: int) -> Iterator[str]:
    if representatives := sum(not equilibrium.isolated for equilibrium in found):
        yield (
            "The equilibria form a continuum, so they cannot all be listed. "
            f"The list has {representatives} of its points, marked as not isolated."
        )
    elif lone_hits >= 3:
        # Many points that just one start found mean others that none did (the Good-Turing estimate).
        yield (
            f"There are probably more equilibria in or near the box: {lone_hits} were each found by only "
            f"one of {starts:,} starts. Raise starts, or search a smaller box."
        )
    if shares_kink:
        yield (
            "The payoffs have a kink at which several strategies turn at once, as min(x1, x2) has for both "
            "players. Equilibria on it are not listed. To find them, round the kink off, as with softplus."
        )


def _rank(field: Field, equilibrium: Equilibrium) -> tuple[int, list[float]]:
    place = ((equilibrium.point - field.centre) / field.width).round(decimals=6)
    return _ORDER.index(equilibrium.stability), place.tolist()
