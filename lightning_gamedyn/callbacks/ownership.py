"""The rule that keeps a fit from writing over another run."""

from pathlib import Path

from lightning.pytorch import Trainer

from lightning_gamedyn.errors import InputError


def claim(trainer: Trainer, name: str, started: bool) -> Path:
    """Return the path of a file in the run folder, unless another run's is there. All ranks must call it.

    Args:
        trainer: Its ``default_root_dir`` is the run folder.
        name: The file's name.
        started: Whether the caller has itself written that file for the model that is being fitted.
    """
    path = Path(trainer.default_root_dir, name)
    resumed_here = trainer.ckpt_path is not None and (
        Path(trainer.ckpt_path).resolve().is_relative_to(path.parent.resolve())
    )
    if trainer.strategy.broadcast(path.exists() and not resumed_here and not started):
        raise InputError(
            f"{path} belongs to another run. Give the Trainer a new default_root_dir, or resume that run "
            "with ckpt_path."
        )
    return path
