"""A progress bar in model time."""

import math
import sys
from typing import Any

from lightning.pytorch import Callback, Trainer
from tqdm import tqdm

from lightning_gamedyn.module import GameDynamics

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_ENDLESS_FORMAT = "{desc} {elapsed}"
_SECONDS_BETWEEN_LINES_IN_A_FILE = 5.0


class ModelTimeBar(Callback):
    """Show how much of ``[0, t_end]`` is done, on stderr, in place of Lightning's bar.

    It is not a ``ProgressBar``, since Lightning refuses those when ``enable_progress_bar`` is off.
    This one just stays silent then.
    """

    def __init__(self) -> None:
        self._bar: Any = None

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.progress_bar_callback is not None:
            trainer.progress_bar_callback.disable()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.progress_bar_callback is None or not trainer.is_global_zero or pl_module.finished:
            return
        self._bar = tqdm(
            desc=_label(pl_module),
            total=1.0,
            initial=pl_module.t / pl_module.t_end,
            bar_format=_FORMAT if pl_module.t_end < math.inf else _ENDLESS_FORMAT,
            file=sys.stderr,
            dynamic_ncols=True,
            miniters=0,
            mininterval=0.1 if sys.stderr.isatty() else _SECONDS_BETWEEN_LINES_IN_A_FILE,
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.set_description_str(_label(pl_module), refresh=False)
            self._bar.update(pl_module.t / pl_module.t_end - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)


def _label(module: GameDynamics) -> str:
    goal = f" of {module.t_end:.6g}" if module.t_end < math.inf else ", until the law is at rest"
    return f"t = {module.t:.4g}{goal}"
