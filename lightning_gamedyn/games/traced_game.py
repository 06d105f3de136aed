"""A stand-in for a game of the user's own class, which a checkpoint can hold although it holds no code."""

from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import FLOAT32_ROUNDING
from lightning_gamedyn.games.game import Game, reads_population, twin
from lightning_gamedyn.games.parameters import parameters, with_parameters
from lightning_gamedyn.games.replicator import Replicator
from lightning_gamedyn.games.trace import constants, replay, trace

_TRIALS, _TRIAL_ROWS = 8, 37
_NUDGE = 1.03  # A trace must also follow its parameters to values that it has not seen.


class TracedGame(Game):
    def __init__(self, traced: dict[str, Any]) -> None:
        self.traced = traced
        self.params = constants(traced["payoffs"])
        super().__init__(len(traced["setting"]["strategies"]), **traced["setting"])

    def _formula_params(self) -> dict[str, Any]:
        return dict(self.params)

    def payoffs(self, x: Tensor, t: Any) -> Tensor:
        return replay(self.traced["payoffs"], x, t, self.params)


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
            payoffs = trace(other._payoffs_at, x, t, values)
            result = TracedGame({"setting": setting, "payoffs": payoffs})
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
