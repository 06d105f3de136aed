"""A function of strategies and time, recorded as a list of torch's arithmetic operators, and run from that.

The list is plain data. Running it calls nothing but the operators that ``_operator`` allows. Each
parameter enters by an operator of its own, whose place is noted, so another value needs no new trace.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_gamedyn.arguments import leaves, tensor_of

ROWS = 1009  # of the traced batch. It is prime, so a size that is a multiple of it came from len(x).
_MOST_OPERATIONS, _MOST_ENTRIES = 20_000, 2**24  # the entries are those of the function's own tensors
_SETTINGS = torch.dtype, torch.layout, torch.memory_format
# Beside those that work entry by entry.
_NAMES = """
    alias detach diagonal expand lift_fresh permute select slice split split_with_sizes squeeze t transpose
    unbind unsqueeze view _unsafe_view cat stack roll flip repeat tril triu diag_embed _to_copy clone
    index index_select index_put index_add gather scatter scatter_add masked_fill where copy fill zero
    sum mean prod amax amin max min argmax argmin all any var std logsumexp cumsum cumprod sort topk
    _softmax _log_softmax softplus gelu elu leaky_relu log_sigmoid_forward linalg_vector_norm
    mm bmm mv dot addmm addmv arange linspace eye scalar_tensor
    zeros zeros_like new_zeros ones ones_like new_ones full full_like new_full empty empty_like new_empty
"""
_ALLOWED = frozenset(_NAMES.split())


class Untraceable(ValueError):
    """The function does something that a list of operators cannot hold."""


def trace(function: Callable, x: Tensor, t: Tensor, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
    """Return what the function does with ``ROWS`` points, a time, and those parameters that it reads."""
    with torch.no_grad(), _Tracer(x, t, parameters) as tracer:
        result = function(x, t)
    return {"operations": tracer.operations, "result": tracer.encoded(result), "parameters": tracer.read}


def constants(traced: dict[str, Any]) -> dict[str, Tensor]:
    """Return the parameters that a trace was made with, after making sure that it only does arithmetic."""
    for name, *_ in traced["operations"]:
        _operator(name)
    return {name: traced["operations"][place][1][0] for name, place in traced.get("parameters", {}).items()}


def replay(traced: dict[str, Any], x: Tensor, t: Tensor, parameters: Mapping[str, Any]) -> Tensor:
    """Run a trace on any number of points, in float64 on the CPU. It can be differentiated."""
    values = [x.to("cpu", torch.float64).contiguous(), t]
    entering = {place: parameters[name] for name, place in traced.get("parameters", {}).items()}

    def decoded(item: Any) -> Any:
        if isinstance(item, list):
            return [decoded(part) for part in item]
        if not isinstance(item, dict):
            return item
        if "value" in item:
            return values[item["value"]]
        return item["rows"] * len(x) if "rows" in item else _setting(item["setting"])

    for place, (name, args, kwargs) in enumerate(traced["operations"]):
        given = [tensor_of(entering[place]).cpu()] if place in entering else decoded(args)
        values += _tensors(_operator(name)(*given, **{key: decoded(item) for key, item in kwargs.items()}))
    return decoded(traced["result"]).to(x)


class _Tracer(TorchDispatchMode):
    def __init__(self, x: Tensor, t: Tensor, parameters: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.operations: list[tuple[str, list, dict]] = []
        self.read: dict[str, int] = {}
        self._names = {id(value): name for name, value in parameters.items()}
        self._values = [x, t]  # kept alive, so that no id is used twice
        self._places = {id(x): 0, id(t): 1}
        self._varying = {*self._places, *self._names}  # what must not become a Python number
        self._entries = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        kwargs = kwargs or {}
        varies = any(id(tensor) in self._varying for tensor in _tensors([args, kwargs]))
        name = func.name().removeprefix("aten::")
        if name == "_local_scalar_dense" and not varies:
            return func(*args, **kwargs)
        _operator(name)
        if len(self.operations) >= _MOST_OPERATIONS:
            raise Untraceable(f"over {_MOST_OPERATIONS} operations")
        named = {key: self.encoded(item) for key, item in kwargs.items() if key != "device"}
        self.operations.append((name, self.encoded(args), named))
        result = func(*args, **kwargs)
        for tensor in _tensors(result):
            self._places[id(tensor)] = len(self._values)
            self._values.append(tensor)
            if varies:
                self._varying |= {id(tensor), id(tensor if tensor._base is None else tensor._base)}
        return result

    def encoded(self, item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [self.encoded(part) for part in item]
        if isinstance(item, Tensor):
            if id(item) in self._places:
                return {"value": self._places[id(item)]}
            self._entries += item.numel()
            if self._entries > _MOST_ENTRIES:
                raise Untraceable(f"over {_MOST_ENTRIES} constants")
            constant = item.detach().to("cpu", copy=True)
            if id(item) not in self._names:
                return constant
            self.read[self._names[id(item)]] = len(self.operations)
            self.operations.append(("alias", [constant], {}))
            self._places[id(item)] = len(self._values)
            self._values.append(item)
            return self.encoded(item)
        if isinstance(item, _SETTINGS):
            return {"setting": str(item).removeprefix("torch.")}
        if type(item) is int and item > 0 and item % ROWS == 0:
            return {"rows": item // ROWS}
        if item is None or type(item) in (bool, int, float, str):
            return item
        raise Untraceable(type(item).__name__)


@cache
def _operator(name: str) -> Callable:
    base, _, overload = name.partition(".")
    packet = getattr(torch.ops.aten, base, None) if not base.startswith("__") else None
    if packet is None or (overload or "default") not in packet.overloads():
        raise Untraceable(name)
    operator = getattr(packet, overload or "default")
    if base.removesuffix("_") not in _ALLOWED and torch.Tag.pointwise not in operator.tags:
        raise Untraceable(name)
    return operator


def _setting(name: str) -> Any:
    if not isinstance(setting := vars(torch).get(name), _SETTINGS):
        raise Untraceable(name)
    return setting


def _tensors(item: Any) -> list[Tensor]:
    return [item] if isinstance(item, Tensor) else [leaf for leaf in leaves(item) if torch.is_tensor(leaf)]
