"""A game's parameters by name, and the game at other values of them."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from lightning_gamedyn.arguments import leaves, shown, tensor_of, unwrapped
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.game import Game, held, twin
from lightning_gamedyn.games.replicator import Replicator


def parameters(game: Game) -> dict[str, Tensor]:
    """Return a game's numeric attributes and params, as float64 tensors. Walls and correlation are none."""
    values = {name: value for name, value in held(game).items() if not name.startswith("_")}
    if game._takes_correlation:
        del values["correlation"]
    if isinstance(game, Replicator):
        matrices = values.pop("matrices")
        values["payoffs"] = matrices if game.players == 2 else matrices[0]
    values |= game._formula_params()
    return {name: tensor_of(value) for name, value in values.items() if _is_numeric(value)}


def with_parameters(game: Game, values: Mapping[str, Any]) -> Game:
    """Return a game like this one but for some parameters. Nothing is parsed or traced again."""
    known = parameters(game)
    params = game._formula_params()
    result: Any = twin(game)
    if params:
        result.params = params | {name: value for name, value in values.items() if name in params}
    for name, value in values.items():
        if name not in known:
            raise InputError(f"{shown(name)} is not a parameter of the game, which has {shown(list(known))}.")
        if name not in params:
            setattr(result, "matrices" if name == "payoffs" else name, value)
    return result


def _is_numeric(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.is_floating_point()
    if not isinstance(value, list | tuple):
        return type(unwrapped(value)) in (int, float)
    try:
        return all(map(_is_numeric, leaves(value))) and tensor_of(value).numel() > 0
    except (TypeError, ValueError, RuntimeError):  # Its rows differ in length.
        return False
