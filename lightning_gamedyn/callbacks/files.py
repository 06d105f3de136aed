"""Where the callbacks' files go: never over another run's, and pictures also to the loggers."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import MLFlowLogger, TensorBoardLogger, WandbLogger
from matplotlib.figure import Figure
from matplotlib.image import imread

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io import atomic
from lightning_gamedyn.io.run_files import PICTURES
from lightning_gamedyn.module import GameDynamics
from lightning_gamedyn.plots.style import render


def claim(trainer: Trainer, name: str, started: bool) -> Path:
    """Return the path of a file in the run folder, unless another run's is there. All ranks must call it.

    ``started`` says that the caller has itself written the file, for the model that is being fitted.
    """
    path = Path(trainer.default_root_dir, name)
    resumed = trainer.ckpt_path and Path(trainer.ckpt_path).resolve().is_relative_to(path.parent.resolve())
    if trainer.strategy.broadcast(path.exists() and not resumed and not started):
        raise InputError(
            f"{path} belongs to another run. Give the Trainer a new default_root_dir, or resume that run "
            "with ckpt_path."
        )
    return path


def write_or_warn(path: Path, content: bytes) -> bool:
    """Write a file that is not worth losing the fit for, and return whether it is there."""
    try:
        atomic.write(path, content)
    except OSError as error:
        warnings.warn(f"Could not write {path}: {error.strerror}. The fit is not affected.", stacklevel=2)
        return False
    return True


def save_picture(trainer: Trainer, name: str, figure: Figure) -> Path | None:
    path = Path(trainer.default_root_dir, PICTURES, f"{name}.png")
    return path if write_or_warn(path, render(figure)) else None


def log_picture(module: GameDynamics, key: str, path: Path, t: float, step: int) -> None:
    """Send a PNG file to the loggers. ``step`` numbers it for those that keep one image a step."""
    for logger in module.loggers:
        if isinstance(logger, WandbLogger):
            import wandb

            row: dict[str, Any] = {key: wandb.Image(str(path), caption=f"t = {t:.6g}"), "t": t}
            logger.log_metrics(row, module.logged_step)
        elif isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(key, np.moveaxis(imread(path)[..., :3], 2, 0), step)
        elif isinstance(logger, MLFlowLogger):
            logger.experiment.log_artifact(logger.run_id, str(path), PICTURES)
        elif hasattr(logger, "log_image"):
            logger.log_image(key=key, images=[str(path)], step=step)
