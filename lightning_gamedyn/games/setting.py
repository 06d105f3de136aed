"""What every game has besides payoffs: named strategies, noise and walls."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn import arguments
from lightning_gamedyn.arguments import FLOAT32_ROUNDING, check_count, counted, is_list, refuse_grad
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.quoting import shown, unwrapped

Strategies = Sequence[str | Sequence[str]] | None
Sigma = float | str | Sequence[float | str]
Correlation = float | Sequence[Sequence[float]] | None

MAX_STRATEGIES = 10_000


def strategy_names(strategies: Strategies, players: int) -> list[list[str]]:
    """Return each player's list of variable names."""
    arguments.check_limit("The game", players, "players", MAX_STRATEGIES)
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


def is_formula(value: Any) -> bool:
    try:
        float(value if isinstance(value, str) else 0)  # YAML 1.1 takes 1e-3 for text
    except ValueError:
        return True
    return False


def read_sigma(sigma: Any, dim: int) -> Any:
    """Return the numbers as a parameter, or a list with an entry a strategy if any is a formula."""
    entries = unwrapped(sigma) if is_list(unwrapped(sigma)) else [unwrapped(sigma)] * dim
    if not any(map(is_formula, entries)):
        return arguments.parameter("sigma", sigma, strengths, dim)
    refuse_grad("A number among the formulas of sigma", entries)
    check_count("sigma", entries, dim, f"Give one formula for all, or a list of {dim}.", "entry", "entries")
    values = strengths("sigma", [0 if is_formula(entry) else entry for entry in entries], dim).tolist()
    return [" ".join(a.split()) if is_formula(a) else b for a, b in zip(entries, values, strict=True)]


def strengths(name: str, given: Any, dim: int) -> Tensor:
    if ((values := arguments.per_coordinate(name, given, dim)) < 0).any():
        raise InputError(f"{name} must not be negative, but is {shown(given)}. Use 0 for no noise.")
    return values


def read_correlation(value: Any, dim: int) -> float | Tensor | None:
    """Return the one number for every pair, or the matrix, after making sure that shocks can have it."""
    if value is None:
        return None
    if not is_list(unwrapped(value)):
        common, least = arguments.number("correlation", value), -1 / max(dim - 1, 1)
        if not least - FLOAT32_ROUNDING <= common <= 1:
            raise InputError(
                f"correlation is {common:.12g}, but what every pair of {max(dim, 2)} shocks has in common "
                f"lies between {least:.6g} and 1. Give a number in that range, or a matrix."
            )
        return common
    matrix = arguments.square("correlation", value, "[[1, 0.5], [0.5, 1]]")
    check_count("correlation", matrix, dim, "Give a row for each, or one number for every pair.", "row")
    off_one = ((matrix.diagonal() - 1).abs() > FLOAT32_ROUNDING).diag()
    for wrong, fault in (
        (off_one, "Its diagonal must be 1. For a covariance, divide by the deviations, which go in sigma."),
        (matrix.abs() > 1 + FLOAT32_ROUNDING, "Each entry must lie between -1 and 1."),
        ((matrix - matrix.T).abs() > FLOAT32_ROUNDING, "Its mirror image differs, and it must be symmetric."),
    ):
        for i, j in wrong.nonzero()[:1].tolist():
            entry = f"row {i + 1}, column {j + 1} is {matrix[i, j]:.12g}"
            raise InputError(f"correlation is no correlation matrix: {entry}. {fault}")
    if (least := float(torch.linalg.eigvalsh(matrix)[0])) < -FLOAT32_ROUNDING * dim:
        raise InputError(
            f"correlation is no correlation matrix: it has the negative eigenvalue {least:.3g}, so no shocks "
            "have all these correlations at once. Move the entries off the diagonal towards 0."
        )
    return matrix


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
    result = arguments.per_coordinate(name, absent if value is None else value, dim, infinite=True)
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


def describe_constants(values: dict[str, Any]) -> list[str]:
    constants = ", ".join(f"{name} = {_text(value)}" for name, value in values.items())
    return [f"Constants: {constants}"] if constants else []


def _listed(names: Sequence[str], entries: Any) -> str:
    pairs = zip(names, entries, strict=True) if isinstance(entries, list) else [("every strategy", entries)]
    return ", ".join(f"{_text(value)} for {name}" for name, value in pairs if value is not None)


def _text(entry: Any) -> str:
    return f"{entry:.12g}" if isinstance(entry, float) else entry if isinstance(entry, str) else shown(entry)
