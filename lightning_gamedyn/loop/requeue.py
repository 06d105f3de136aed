"""SLURM's requeue signal, held back until a step is whole."""

import os
import signal
import threading
import warnings
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment

from lightning_gamedyn.group import Group


class DeferredRequeue:
    """Lightning's handler saves and calls ``scontrol`` at once, which amid a step would tear the checkpoint
    and cross the solver's collectives. Lightning puts the earlier handlers back when the fit ends.
    """

    def __init__(self) -> None:
        self._asked = 0
        self._handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            # The user may have chosen the signal, and a Trainer with one device does not tell which.
            for number in signal.valid_signals() - {signal.SIGTERM}:
                if type(signal.getsignal(number)).__module__.startswith("lightning."):
                    self._handlers[number] = signal.signal(number, self._note)

    def act(self, group: Group) -> None:
        """Call the handler on all ranks, if any of them has had the signal."""
        if self._handlers and (number := int(group.max(torch.tensor(self._asked, device="cpu")))):
            self._asked = 0
            self._handlers[number](number, None)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._asked = number


def warn_of_stray_checkpoint(trainer: Trainer) -> None:
    """Under SLURM, Lightning resumes from any ``hpc_ckpt_N.ckpt`` in its root folder, unasked."""
    first_launch = SLURMEnvironment.detect() and os.environ.get("SLURM_RESTART_COUNT", "0") == "0"
    if first_launch and Path(trainer.ckpt_path or "").name.startswith("hpc_ckpt_"):
        warnings.warn(
            f"This job has not been requeued, yet it resumes from {trainer.ckpt_path}. If that is another "
            "job's, give each Trainer its own default_root_dir.",
            stacklevel=2,
        )
