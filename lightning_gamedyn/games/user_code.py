"""Means of running and recording a user's subclass, which knows nothing of dtypes, devices or specs."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import PurePath
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_gamedyn.arguments import is_list, leaves, unwrapped
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.placement import placed

_T = TypeVar("_T")
_MAX_DEPTH = 8
_WRITING = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__", "__set__"}


class Unset:
    """Stands in for an attribute until the base constructor sets it."""

    def __get__(self, game: Any, kind: type) -> Any:
        if game is None:
            return self
        raise InputError(
            f"{kind.__name__} is not set up. "
            "Begin its __init__ with super().__init__(players=..., sigma=...)."
        )


class MatchTensors(TorchFunctionMode):
    """Gives every tensor that the code touches the device and precision of ``like``."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = like

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        kwargs = {key: value if key == "out" else self._match(value) for key, value in (kwargs or {}).items()}
        if args and (name in _WRITING or (name.endswith("_") and not name.endswith("__"))):
            # The target of an in-place operation must not be swapped for a copy.
            return func(args[0], *self._match(args[1:]), **kwargs)
        result = func(*self._match(args), **kwargs)
        return self._match(result) if isinstance(result, Tensor) else result

    def _match(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return placed(value, self.like, None if value.is_floating_point() else value.dtype)
        if type(value) in (list, tuple):
            return type(value)(self._match(entry) for entry in value)
        return value


class SendOnce(TorchFunctionMode):
    """Answers ``tensor.to(device)`` with the copy that was sent before, unless the tensor has changed."""

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (Tensor.to, Tensor.cuda, Tensor.type_as) and args[0].is_cpu and not kwargs.get("copy"):
            return placed(args[0], func(args[0].new_empty(0), *args[1:], **kwargs))
        return func(*args, **kwargs)


class Watch(TorchFunctionMode):
    """Notes by id which wanted tensors the code reads at all, which no finite set of trials could tell."""

    def __init__(self, is_wanted: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self.is_wanted = is_wanted
        self.read: dict[int, Tensor] = {}

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.read |= {id(x): x for x in leaves([args, kwargs]) if isinstance(x, Tensor) and self.is_wanted(x)}
        return func(*args, **(kwargs or {}))


def detached_copy(original: _T) -> _T:
    """Return a deep copy, which shares only what cannot be copied, such as a lock or an open file."""
    result = copy.copy(original)
    seen = {id(original): result}
    for name, value in vars(original).items():
        attempt = dict(seen)
        with suppress(Exception):  # A user's objects refuse in their own ways.
            vars(result)[name], seen = copy.deepcopy(value, attempt), attempt
    for copied in seen.values():
        if isinstance(copied, nn.Parameter):
            copied.requires_grad_(False)
    return result


def named_arguments(init: Callable, args: Sequence[Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return a constructor call's arguments by name, defaults included, as plain data."""
    try:
        bound = inspect.signature(init).bind_partial(None, *args, **kwargs)
    except TypeError:
        return {}  # The constructor is about to say what is wrong.
    bound.apply_defaults()
    named: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        is_keywords = bound.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
        named |= value if is_keywords else {name: value}
    return plain(named)


def plain(value: Any, depth: int = 0) -> Any:
    """Return lists, dicts, numbers and text only. Anything else is reduced to its name."""
    value = unwrapped(value.state_dict() if isinstance(value, nn.Module) else value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, Mapping) and depth < _MAX_DEPTH:
        return {str(key): plain(entry, depth + 1) for key, entry in value.items()}
    if is_list(value) and depth < _MAX_DEPTH:
        return [plain(entry, depth + 1) for entry in value]
    # repr() would often hold an address, and make equal games differ.
    return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"
