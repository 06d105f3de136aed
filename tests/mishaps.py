"""Classes that the tests name in configs, to watch a real process from inside or to bring it down."""

import hashlib
import os
import resource
import signal
from pathlib import Path

import torch
from lightning.pytorch import Callback

import lightning_gamedyn as gd


class Mishap(Callback):
    """Strikes one rank inside the solver, between two collectives, once ``steps`` steps are done.

    ``kind`` is the name of a signal, or ``full_disk``, or ``kill_while_saving``. With ``steps=0`` it strikes
    while the callbacks look at the start.
    """

    def __init__(self, kind: str, steps: int, rank: int = 0, times: int = 1):
        self.kind, self.steps, self.rank, self.times = kind, steps, rank, times

    def on_train_start(self, trainer, pl_module):
        self.armed = self.steps == 0
        drift = pl_module.solution.game.drift

        def drift_and_strike(x, t):
            if self.armed and trainer.global_rank == self.rank:
                self.armed = False
                for _ in range(self.times):
                    self.strike(Path(trainer.default_root_dir, "last.ckpt"))
            return drift(x, t)

        pl_module.solution.game.drift = drift_and_strike

    def on_train_batch_start(self, trainer, *_):
        self.armed = trainer.global_step == self.steps > 0

    def strike(self, checkpoint):
        if self.kind == "full_disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (checkpoint.stat().st_size // 2,) * 2)
        elif self.kind == "kill_while_saving":
            os.fsync = lambda descriptor: cut_short(descriptor, checkpoint)
        else:
            signal.raise_signal(signal.Signals[self.kind])


def cut_short(descriptor, checkpoint):
    if any(
        os.path.samestat(path.stat(), os.fstat(descriptor)) for path in checkpoint.parent.glob("*last.ckpt*")
    ):
        os.ftruncate(descriptor, 1000)
        signal.raise_signal(signal.SIGKILL)


class Witness(Callback):
    """Notes, after each step, a digest of the checkpoint entry that this rank would write."""

    def on_train_batch_end(self, trainer, pl_module, *_):
        checkpoint = {}
        pl_module.on_save_checkpoint(checkpoint)
        with Path(f"rank{trainer.global_rank}.txt").open("a") as file:
            print(hashlib.sha256(repr(exactly(checkpoint["gamedyn"])).encode()).hexdigest(), file=file)


def exactly(value):
    if isinstance(value, dict):
        return {key: exactly(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [exactly(entry) for entry in value]
    return value.tolist() if isinstance(value, torch.Tensor) else value


class BrokenOnOneRank(gd.games.Kopel):
    def drift(self, x, t):
        broken = t > 0.1 and torch.distributed.get_rank() == 1
        return super().drift(x, t) * (torch.nan if broken else 1)
