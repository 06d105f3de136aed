"""One checkpoint that is always whole, and a clean stop on a signal."""

import io
import os
import signal
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lightning_gamedyn.callbacks.files import claim
from lightning_gamedyn.callbacks.snapshots import Snapshots
from lightning_gamedyn.errors import GameDynError, SolverError
from lightning_gamedyn.io import atomic
from lightning_gamedyn.io.run_files import CHECKPOINT

_SECONDS_BETWEEN_SAVES = 30.0
_PATIENCE = b"\nStopping after this step. Press Ctrl-C again to stop at once.\n"


class Stopped(SIGTERMException):
    """A signal ended the fit after a whole step, on all ranks. The exit status is 128 plus its number."""


class SaveError(GameDynError):
    """The checkpoint could not be written. It is raised on all ranks."""


class _AtomicIO(TorchCheckpointIO):
    """Lightning's own goes through the system's temporary folder, and a move from there to another disk is
    a copy, which a kill can cut short. An error is kept and not raised, since other ranks wait.
    """

    error: OSError | None = None

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        try:
            atomic.write(Path(path), content.getbuffer())
        except OSError as error:
            self.error = error


class LastCheckpoint(ModelCheckpoint):
    """Keep ``last.ckpt`` in the trainer's ``default_root_dir``.

    It is written at the start, at each snapshot time, every half minute, at the end, when the solver
    cannot go on, and on Ctrl-C or SIGTERM. A write that fails leaves the previous file whole.
    It is a ``ModelCheckpoint`` so that ``ckpt_path="last"`` and a logger's ``log_model`` find the file.
    """

    def __init__(self) -> None:
        super().__init__(every_n_epochs=0)
        self._path: Path | None = None
        self._signal = 0
        self._speaks = True
        self._saved_t: float | None = None
        self._settled_t: float | None = None
        self._saved_at = self._stepped_at = 0.0

    @property
    def state_key(self) -> str:
        return type(self).__qualname__

    def state_dict(self) -> dict[str, Any]:
        return {}

    def on_attach(self, trainer: Trainer) -> None:
        """GameDynamics calls this before Lightning looks for the last checkpoint."""
        self.dirpath = trainer.default_root_dir

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.on_attach(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """The base class's rules for saving do not apply."""

    on_validation_end = on_train_epoch_end

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._path = claim(trainer, CHECKPOINT, started=pl_module.t > 0 and self._path is not None)
        self._signal, self._saved_t, self._settled_t = 0, None, None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            # Lightning's own SIGTERM handler broadcasts at once, which would cross the solver's collectives.
            # Lightning puts the earlier handlers back when the fit ends.
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) is not signal.SIG_IGN:
                    signal.signal(number, self._note_signal)
        self._speaks = trainer.is_global_zero
        self._save(trainer, pl_module)
        self._settled_t, self._stepped_at = pl_module.t, time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        now = time.monotonic()
        late = (now - self._saved_at) + (now - self._stepped_at) > _SECONDS_BETWEEN_SAVES
        # Clocks and signals differ between ranks, and all must take the same branch.
        stop, late = pl_module.group.max(torch.tensor([self._signal, late], device="cpu")).tolist()
        snapshots = [entry for entry in trainer.callbacks if isinstance(entry, Snapshots)]  # type: ignore[attr-defined]
        times = [t for entry in snapshots for t in entry._times_in(pl_module)]
        passed = any(self._settled_t < t <= pl_module.t for t in times)  # type: ignore[operator]
        self._settled_t, self._stepped_at = pl_module.t, now
        if stop or late or passed:
            self._save(trainer, pl_module, may_wait=not stop)
        if stop and not pl_module.finished:
            raise Stopped(128 + stop)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer, pl_module)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        # Other ranks may know nothing of other errors, and amid the callbacks their states disagree.
        alone_in_a_step = trainer.world_size == 1 and self._settled_t == pl_module.t != self._saved_t
        if self._settled_t is not None and (isinstance(exception, SolverError) or alone_in_a_step):
            # The first error is the one to report.
            with suppress(SaveError):
                self._save(trainer, pl_module)

    def _note_signal(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT == self._signal and self._speaks:
            raise KeyboardInterrupt
        if number == signal.SIGINT and self._speaks:
            # Not print, which cannot be entered again if the signal came in the middle of one.
            with suppress(OSError):
                os.write(2, _PATIENCE)
        self._signal = number

    def _save(self, trainer: Trainer, pl_module: Any, may_wait: bool = False) -> None:
        assert self._path is not None
        usual, trainer.strategy.checkpoint_io = trainer.strategy.checkpoint_io, (writer := _AtomicIO())
        try:
            trainer.save_checkpoint(self._path, weights_only=False)
        finally:
            trainer.strategy.checkpoint_io = usual
        error = writer.error
        # Windows does not replace a file that another program is reading.
        locked = isinstance(error, PermissionError) and os.access(self._path.parent, os.W_OK)
        reason, locked = trainer.strategy.broadcast((error and (error.strerror or str(error)), locked))
        if locked and may_wait:
            warnings.warn(f"{self._path} is in use by another program. It will be saved later.", stacklevel=2)
            return
        if reason:
            raise SaveError(
                f"{self._path} could not be written at t = {pl_module.t:.6g}: {reason}. Any earlier "
                "checkpoint is whole. Make room, or mend the folder's permissions, and resume from it."
            )
        self._saved_t, self._saved_at = pl_module.t, time.monotonic()
        self.last_model_path = self.best_model_path = str(self._path)
        for logger in trainer.loggers if trainer.is_global_zero else []:
            logger.after_save_checkpoint(self)
