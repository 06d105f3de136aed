"""Checks that turn what users pass, from Python or YAML, into numbers and tensors."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.quoting import shown, unwrapped

Numbers = float | Sequence[float]
Walls = float | Sequence[float | None] | None


def is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def number(name: str, value: Any, infinite: bool = False) -> float:
    """Return a finite float. Text is read too, since YAML 1.1 takes ``1e-3`` for a string."""
    value = unwrapped(value)
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if math.isnan(result):
        raise InputError(f"{name} must be a number, such as 0.5 or 1e-3, but is {shown(value)}.")
    if math.isinf(result) and not infinite:
        raise InputError(f"{name} is {shown(value)}. Give a finite number.")
    return result


def positive(name: str, value: Any, infinite: bool = False) -> float:
    result = number(name, value, infinite)
    if result <= 0:
        raise InputError(f"{name} must be positive, but is {shown(value)}. Give a number above 0.")
    return result


def whole(name: str, value: Any, minimum: int = 1) -> int:
    """Return an int. ``1e4`` and ``"1e4"`` count as whole."""
    value = unwrapped(value)
    problem = InputError(f"{name} must be a whole number of at least {minimum}, but is {shown(value)}.")
    try:
        exact = isinstance(value, Integral) and not isinstance(value, bool)
        result = value if exact else number(name, value)
    except InputError:
        raise problem from None
    if result != int(result) or result < minimum:
        raise problem
    return int(result)


def numbers(name: str, value: Any, infinite: bool = False) -> Tensor:
    """Return one number as a 0-d, or a flat list as a 1-d, float64 CPU tensor."""
    value = unwrapped(value)
    if not is_list(value):
        return torch.tensor(number(name, value, infinite), dtype=torch.float64, device="cpu")
    if len(value) == 0:
        raise InputError(f"{name} is an empty list. Give one number, or one for each strategy.")
    entries = [number(f"entry {i} of {name}", entry, infinite) for i, entry in enumerate(value, 1)]
    return torch.tensor(entries, dtype=torch.float64, device="cpu")


def per_coordinate(name: str, value: Any, dim: int, infinite: bool = False) -> Tensor:
    """Return a ``(dim,)`` tensor from one number for all coordinates, or a list with one for each."""
    result = numbers(name, value, infinite)
    if result.ndim == 1 and len(result) != dim:
        raise InputError(
            f"{name} has {counted(len(result), 'value')}, {shown(value)}, but the game has "
            f"{counted(dim, 'strategy', 'strategies')}. Give one number for all, or a list of {dim}."
        )
    return result.expand(dim).clone()


def device_of(name: str, value: Any) -> torch.device:
    """Return a device of this machine that can hold a solution."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=value).device
    except (AssertionError, ImportError, RuntimeError, TypeError):
        usable = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
        raise InputError(
            f"{name} is {shown(value)}, which is not a device of this machine that has float64. "
            f"Give {' or '.join(map(repr, usable))}."
        ) from None


def square(name: str, matrix: Any, example: str) -> Tensor:
    """Return a square list of rows as a float64 CPU tensor."""
    # Reading a large one entry by entry takes seconds.
    is_square = isinstance(matrix, Tensor) and matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1]
    if is_square and matrix.is_floating_point() and matrix.isfinite().all():
        return matrix.detach().to("cpu", torch.float64, copy=True)
    matrix = unwrapped(matrix)
    remedy = f"Give a square list of rows, as in {example}."
    if not is_list(matrix) or len(matrix) == 0:
        raise InputError(f"{name} is {shown(matrix)}. {remedy}")
    for i, row in enumerate(map(unwrapped, matrix), 1):
        if not is_list(row) or len(row) != len(matrix):
            raise InputError(
                f"{name} has {counted(len(matrix), 'row')}, but row {i} is {shown(row)}. {remedy}"
            )
    return torch.stack([numbers(f"row {i} of {name}", row) for i, row in enumerate(matrix, 1)])


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count} {noun if count == 1 else plural or noun + 's'}"
