"""The Trainer's loop as a clock: a time step is one batch, one optimizer step and one epoch.

Stock callbacks act when an epoch ends, so a longer epoch would silence them.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer

from lightning_gamedyn.errors import InputError

_LIGHTNINGS_LOG_INTERVAL = 50


class Ticks:
    """A loader with nothing to load. Its empty state tells Lightning that it resumes exactly."""

    def __init__(self, endless: bool = False) -> None:
        self._endless = endless

    def __iter__(self) -> Iterator[int]:
        return itertools.repeat(0) if self._endless else iter([0])

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class NaturalGradient(torch.optim.Optimizer):
    """Runs the update θ += Δt Ĝ†b as its closure. Its learning rate reports the last Δt."""

    def __init__(self, parameters: Iterable[torch.Tensor]) -> None:
        super().__init__(parameters, {"lr": 0.0})

    def step(self, closure: Callable[[], Any]) -> None:  # type: ignore[override]
        closure()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """There is nothing to restore, and format 1 has no learning rate."""


def has_own_epochs(trainer: Trainer) -> bool:
    """Whether ``limit_train_batches`` says how many time steps make an epoch."""
    return isinstance(trainer.limit_train_batches, int)


def lift_epoch_limit(trainer: Trainer) -> None:
    """Let t_end end the fit. ``max_epochs=1`` is how people ask for one pass, and not for one step."""
    if trainer.max_epochs is None or (trainer.max_epochs > 0 and not has_own_epochs(trainer)):
        trainer.fit_loop.max_epochs = -1


def prepare(trainer: Any) -> Callable[[], None]:
    """Set the Trainer up for a fit, and return what lets it validate again afterwards."""
    if trainer.log_every_n_steps == _LIGHTNINGS_LOG_INTERVAL:
        # That would drop every row of a usual fit.
        trainer.log_every_n_steps = 1
    # A Trainer whose interval is a duration does not have the attribute.
    interval = getattr(trainer, "val_check_interval", None)
    if isinstance(interval, int) and not has_own_epochs(trainer):
        # Count the steps across epochs.
        trainer.check_val_every_n_epoch = None
    limit, trainer.num_sanity_val_steps = trainer.limit_val_batches, 0
    if interval == 1.0 and not _wants_validation(trainer):
        trainer.limit_val_batches = 0
    return lambda: setattr(trainer, "limit_val_batches", limit)


def stop(trainer: Trainer) -> None:
    """End the fit, whatever its ``min_epochs`` and ``min_steps``."""
    trainer.should_stop, trainer.fit_loop.min_epochs, trainer.fit_loop.epoch_loop.min_steps = True, 0, None


def monitored(trainer: Trainer) -> list[str]:
    """Return the keys that callbacks such as EarlyStopping watch."""
    keys = (getattr(callback, "monitor", None) for callback in trainer.callbacks)  # type: ignore[attr-defined]
    return [key for key in keys if isinstance(key, str)]


def points_of(batch: Any) -> Any:
    """Return a loader's batch as ``(n, dim)`` points."""
    if isinstance(batch, list | tuple) and all(isinstance(part, torch.Tensor) for part in batch):
        if all(part.ndim == 1 for part in batch):
            # The default collation turns rows that are lists into a list of columns.
            return torch.stack(list(batch), 1)
        if len(batch) > 1:
            raise InputError(f"A batch has {len(batch)} parts. Give points alone, as in DataLoader(points).")
        batch = batch[0]
    # Autograd refuses a tensor that was made in inference mode.
    return batch.clone() if isinstance(batch, torch.Tensor) else batch


def _wants_validation(trainer: Trainer) -> bool:
    """Whether anything waits for a validation within the fit. Otherwise its bar would only flicker."""
    # EarlyStopping and ModelCheckpoint have no public name for this choice.
    choices = ("_check_on_train_epoch_end", "_save_on_train_epoch_end")
    return (
        trainer.check_val_every_n_epoch != 1
        or any(key.startswith("checks/") for key in monitored(trainer))
        or any(getattr(each, name, None) is False for each in trainer.callbacks for name in choices)  # type: ignore[attr-defined]
    )
