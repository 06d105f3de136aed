"""Checks that turn what users pass, from Python or YAML, into numbers and tensors."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.quoting import shown, unwrapped

Numbers = float | Sequence[float]
Walls = float | Sequence[float | None] | None

FLOAT32_ROUNDING = 1e-6  # relative. What users compute in float32 is right only to within this.


def is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def leaves(value: Any) -> Iterator[Any]:
    """Yield in order what lies within nested lists, tuples and dicts. Each of those is opened once."""
    waiting = [value]
    opened = set()
    while waiting:
        if not isinstance(entry := waiting.pop(), list | tuple | dict):
            yield entry
        elif id(entry) not in opened:
            opened.add(id(entry))
            waiting += reversed(entry.values() if isinstance(entry, dict) else entry)


def carries_grad(value: Any) -> bool:
    """Whether a value is or holds a tensor that autograd follows, backwards or forwards."""
    tensors = (leaf for leaf in leaves(value) if isinstance(leaf, Tensor))
    return any(tensor.requires_grad or unpack_dual(tensor).tangent is not None for tensor in tensors)


def refuse_grad(name: str, value: Any) -> None:
    if not isinstance(value, float | int) and carries_grad(value):
        raise InputError(
            f"{name} requires grad, but no slope in it can be returned here, so the grad would be lost. "
            "Detach it: give tensor.detach()."
        )


def parameter(name: str, value: Any, read: Callable[..., Any], *more: Any) -> Any:
    """Return ``read(name, value, *more)``. A value that carries a grad is only checked so, and is kept.

    It stays the user's own object, so that an optimiser's step in place reaches the game.
    """
    if not carries_grad(value):
        return read(name, value, *more)
    read(name, _detached(value), *more)
    return value


def _detached(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach()
    return [_detached(entry) for entry in value] if is_list(value) else value


def tensor_of(value: Any) -> Tensor:
    """Return what ``parameter`` has accepted as one float64 tensor, through which autograd reaches it."""
    if isinstance(value, Tensor):
        return value.double()
    if is_list(value) and carries_grad(value):
        return torch.stack([tensor_of(entry).cpu() for entry in value])
    return torch.tensor(np.array(_detached(value), dtype=float), device="cpu")


def number(name: str, value: Any, infinite: bool = False) -> float:
    """Return a finite float. Text is read too, since YAML 1.1 takes ``1e-3`` for a string."""
    refuse_grad(name, value)
    value = unwrapped(value)
    result = math.nan
    with suppress(TypeError, ValueError, OverflowError):
        result = math.nan if isinstance(value, bool) else float(value)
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
    refuse_grad(name, value)
    value = unwrapped(value)
    with suppress(InputError):
        result = value if type(value) is int else number(name, value)  # A float would lose a seed's digits.
        if result == int(result) and result >= minimum:
            return int(result)
    raise InputError(f"{name} must be a whole number of at least {minimum}, but is {shown(value)}.")


def numbers(name: str, value: Any, infinite: bool = False) -> Tensor:
    """Return one number as a 0-d, or a flat list as a 1-d, float64 CPU tensor."""
    refuse_grad(name, value)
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
    if result.ndim == 1:
        check_count(name, value, dim, f"Give one number for all, or a list of {dim}.", "value")
    return result.expand(dim).clone()


def check_count(name: str, given: Any, dim: int, remedy: str, *noun: str) -> None:
    """Raise an InputError unless there is one of the given things for each strategy."""
    if len(given) != dim:
        raise InputError(
            f"{name} has {counted(len(given), *noun)}, {shown(given)}, but the game has "
            f"{counted(dim, 'strategy', 'strategies')}. {remedy}"
        )


def check_limit(name: str, count: int, things: str, limit: int, remedy: str = "Use fewer.") -> None:
    if count > limit:
        raise InputError(f"{name} has {count:,} {things}, above the limit of {limit:,}. {remedy}")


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


def table(name: str, value: Any, remedy: str, is_square: bool = False) -> Tensor:
    """Return a list of rows as a float64 CPU tensor."""
    refuse_grad(name, value)
    # Reading a large one entry by entry takes seconds.
    is_matrix = isinstance(value, Tensor) and value.ndim == 2 and value.is_floating_point() and value.numel()
    if is_matrix and value.isfinite().all() and (len(value) == value.shape[1] or not is_square):
        return value.to("cpu", torch.float64, copy=True)
    if not is_list(rows := unwrapped(value)) or len(rows) == 0:
        raise InputError(f"{name} is {shown(rows)}. {remedy}")
    rows = [unwrapped(row) for row in rows]
    for i, row in enumerate(rows, 1):
        if not is_list(row) or len(row) != len(rows if is_square else rows[0]):
            raise InputError(f"{name} has {counted(len(rows), 'row')}, but row {i} is {shown(row)}. {remedy}")
    return torch.stack([numbers(f"row {i} of {name}", row) for i, row in enumerate(rows, 1)])


def square(name: str, value: Any, example: str) -> Tensor:
    return table(name, value, f"Give a square list of rows, as in {example}.", is_square=True)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count} {noun if count == 1 else plural or noun + 's'}"
