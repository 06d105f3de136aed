"""A stand-in for a game of the user's own class, which a checkpoint can hold although it holds no code."""

from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.games import setting
from lightning_gamedyn.games.game import Game, reads_population
from lightning_gamedyn.games.replicator import Replicator
from lightning_gamedyn.games.trace import Replay, trace
from lightning_gamedyn.games.user_code import plain

_TRIALS, _TRIAL_ROWS = 8, 37
_ROUNDING = 1e-6  # relative. A closed-form drift may hold float32 constants.


class TracedGame(Game):
    def __init__(self, traced: dict[str, Any]) -> None:
        super().__init__(len(traced["setting"]["strategies"]), **traced["setting"])
        self.traced, self._replay = traced, Replay(traced["payoffs"])

    def payoffs(self, x: Tensor, t: Any) -> Tensor:
        return self._replay(x, t)


def traced_game(game: Game, x: Tensor, t_end: float) -> TracedGame | None:
    """Return a stand-in that agrees with the game at ``ROWS`` points up to ``t_end``, if there is one."""
    if reads_population(game) or isinstance(game, Replicator):
        return None
    arguments = {name: setting.compact(getattr(game, name)) for name in ("sigma", "lower", "upper")}
    arguments |= {"strategies": game._names_by_player(), "correlation": plain(game._correlation())}
    try:
        with torch.inference_mode(False):
            x = x.clone()
            game.checked_payoffs(x, 0.0)  # whatever it sets up on its first call is no part of the trace
            payoffs = trace(game._payoffs_at, x, torch.tensor(t_end / 3, dtype=torch.float64, device="cpu"))
            result = TracedGame({"setting": arguments, "payoffs": payoffs})
            trials = [
                (rows, t_end * k / (_TRIALS - 1)) for k, rows in enumerate(x.split(_TRIAL_ROWS)[:_TRIALS])
            ]
            agrees = all(_close(result.drift(*trial), game.drift(*trial)) for trial in trials)
            return result if agrees and result.autonomous == game.autonomous else None
    except Exception:  # a user's code can fail in any way, and the checkpoint must be written all the same
        return None


def _close(ours: Tensor, theirs: Tensor) -> bool:
    size = float(theirs.nan_to_num(0, 0, 0).abs().median())
    return torch.allclose(ours, theirs.to(ours), _ROUNDING, _ROUNDING * size, equal_nan=True)
