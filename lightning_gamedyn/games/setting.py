"""What every game has besides payoffs: named strategies, noise and walls."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from lightning_gamedyn.arguments import counted, is_list, per_coordinate, refuse_grad, shown, unwrapped
from lightning_gamedyn.errors import InputError

Strategies = Sequence[str | Sequence[str]] | None

MAX_STRATEGIES = 10_000


def strategy_names(strategies: Strategies, players: int) -> list[list[str]]:
    """Return each player's list of variable names."""
    if players > MAX_STRATEGIES:
        raise InputError(f"players is {players}, above the limit of {MAX_STRATEGIES:,}. Use fewer.")
    given = [f"x{i + 1}" for i in range(players)] if strategies is None else unwrapped(strategies)
    if not is_list(given) or len(given) != players:
        raise InputError(
            f"strategies is {shown(given)}, but the game has {counted(players, 'player')}. Give a list with "
            "one entry a player: a name, or a list of names, as in [[p1, q1], p2]."
        )
    groups = [list(entry) if is_list(entry) else [entry] for entry in given]
    seen: set[str] = set()
    for player, group in enumerate(groups, 1):
        if not group:
            raise InputError(f"strategies gives player {player} no variable. Give each at least one name.")
        for name in group:
            check_name("strategies", name)
            if name in seen:
                raise InputError(f"strategies holds {name!r} twice. Give each variable its own name.")
            seen.add(name)
    return [[str(name) for name in group] for group in groups]


def check_name(argument: str, name: Any) -> None:
    if isinstance(name, str) and name.isidentifier():
        return
    hint = " YAML reads on, off, yes and no as truth values: put them in quotes." * isinstance(name, bool)
    raise InputError(
        f"{argument} holds {shown(name)}, which is not a name. Use letters, digits and underscores, "
        f"starting with a letter, as in price_1.{hint}"
    )


def walls(lower: Any, upper: Any, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Return the lower and upper walls, infinite where there is none."""
    low, high = wall("lower", lower, len(names)), wall("upper", upper, len(names))
    for name, a, b in zip(names, low.tolist(), high.tolist(), strict=True):
        if a >= b:
            raise InputError(
                f"lower must be below upper, but for {name} lower is {a:.12g} and upper is {b:.12g}. "
                "Move one of them, or give null for no wall."
            )
    return low, high


def wall(name: str, value: Any, dim: int) -> Tensor:
    absent = -math.inf if name == "lower" else math.inf
    refuse_grad(name, value)
    value = unwrapped(value)
    if is_list(value):
        value = [absent if entry is None else entry for entry in value]
    result = per_coordinate(name, absent if value is None else value, dim, infinite=True)
    # An infinity of either sign can only mean that there is no wall.
    return result.masked_fill(result.isinf(), absent)


def compact(values: Tensor | list[float | str]) -> Any:
    """Return one entry if all are equal, else a list. Infinities become None, which JSON can hold."""
    entries = [None if value in (math.inf, -math.inf) else value for value in unwrapped(values)]
    return entries[0] if len(set(entries)) == 1 else entries


def describe_setting(names: Sequence[str], compacted: dict[str, Any]) -> list[str]:
    lines = [f"Noise (sigma): {_listed(names, compacted['sigma'])}"]
    if (correlation := compacted.get("correlation")) is not None:
        scope = " for every pair" * isinstance(correlation, float)
        lines.append(f"Correlation of the noises: {shown(correlation)}{scope}")
    sides = [side for side in ("lower", "upper") if compacted.get(side) is not None]
    return lines + [f"{side.title()} wall: {_listed(names, compacted[side])}" for side in sides]


def _listed(names: Sequence[str], entries: Any) -> str:
    if not isinstance(entries, list):
        return f"{_text(entries)} for every strategy"
    pairs = zip(names, entries, strict=True)
    return ", ".join(f"{_text(value)} for {name}" for name, value in pairs if value is not None)


def _text(entry: float | str) -> str:
    return entry if isinstance(entry, str) else f"{entry:.12g}"
