"""A stand-in for a game of the user's own class, which a checkpoint can hold although it holds no code.

Its payoffs are a list of torch's arithmetic operators, as plain data, and call nothing that ``_operator``
refuses. Each parameter enters by its own operator, whose place is noted, so a new value needs no new trace.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_gamedyn.arguments import FLOAT32_ROUNDING, leaves, tensor_of
from lightning_gamedyn.games.game import Game, reads_population, twin
from lightning_gamedyn.games.parameters import parameters, with_parameters
from lightning_gamedyn.games.replicator import Replicator

_TRIALS, _TRIAL_ROWS = 8, 37
_NUDGE = 1.03  # A trace must also follow its parameters to values that it has not seen.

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


class TracedGame(Game):
    def __init__(self, traced: dict[str, Any]) -> None:
        self.traced = traced
        operations, places = traced["payoffs"]["operations"], traced["payoffs"].get("parameters", {})
        for name, *_ in operations:
            _operator(name)  # A stored trace is refused now if it does more than arithmetic.
        self.params = {name: operations[place][1][0] for name, place in places.items()}
        super().__init__(len(traced["setting"]["strategies"]), **traced["setting"])

    def _formula_params(self) -> dict[str, Any]:
        return dict(self.params)

    def payoffs(self, x: Tensor, t: Any) -> Tensor:
        """Run the trace on any number of points, in float64 on the CPU. It can be differentiated."""
        traced = self.traced["payoffs"]
        values = [x.to("cpu", torch.float64).contiguous(), t]
        entering = {place: self.params[name] for name, place in traced.get("parameters", {}).items()}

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
            named = {key: decoded(item) for key, item in kwargs.items()}
            values += _tensors(_operator(name)(*given, **named))
        return decoded(traced["result"]).to(x)


def traced_game(game: Game, x: Tensor, t_end: float) -> TracedGame | None:
    """Return a stand-in that agrees with the game at ``ROWS`` points up to ``t_end``, if there is one."""
    if reads_population(game) or isinstance(game, Replicator):
        return None
    names = [name for name in parameters(game) if name != "sigma"]
    if result := _traced(game, x, t_end, names):
        return result
    # One that the code needs as a Python number, as for an index or a branch, stays a constant.
    if not names or not (result := _traced(game, x, t_end, [])):
        return None
    return _traced(game, x, t_end, [name for name in names if _traced(game, x, t_end, [name])]) or result


def _traced(game: Game, x: Tensor, t_end: float, names: list[str]) -> TracedGame | None:
    setting = {"correlation": None} | game._noise_and_walls() | {"strategies": game._names_by_player()}
    try:
        with torch.inference_mode(False):
            x = x.clone()
            game.checked_payoffs(x, 0.0)  # whatever it sets up on its first call is no part of the trace
            values = {name: value.clone() for name, value in parameters(game).items() if name in names}
            t = torch.tensor(t_end / 3, dtype=torch.float64, device="cpu")
            other = twin(game)
            vars(other).update(values)  # not by assignment, which a built-in parent would turn into numbers
            with torch.no_grad(), _Tracer(x, t, values) as tracer:
                last = other._payoffs_at(x, t)
            payoffs = {"operations": tracer.operations, "result": tracer.encoded(last)}
            result = TracedGame({"setting": setting, "payoffs": payoffs | {"parameters": tracer.read}})
            nudged = {name: _NUDGE * value + (_NUDGE - 1) for name, value in values.items()}
            moved = with_parameters(result, {name: nudged[name] for name in result.params})
            pairs = [(result, game), (moved, with_parameters(game, nudged))]
            for k, rows in enumerate(x.split(_TRIAL_ROWS)[:_TRIALS]):
                time = t_end * k / (_TRIALS - 1)
                if not all(_close(a.drift(rows, time), b.drift(rows, time)) for a, b in pairs):
                    return None
            return result if result.autonomous == game.autonomous else None
    except Exception:  # a user's code can fail in any way, and the checkpoint must be written all the same
        return None


def _close(ours: Tensor, theirs: Tensor) -> bool:
    size = float(theirs.nan_to_num(0, 0, 0).abs().median())
    return torch.allclose(ours, theirs.to(ours), FLOAT32_ROUNDING, FLOAT32_ROUNDING * size, equal_nan=True)


class Untraceable(ValueError):
    """The function does something that a list of operators cannot hold."""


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
