"""Where pictures go: the run's folder, and every logger that takes images."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import MLFlowLogger, TensorBoardLogger, WandbLogger

from lightning_gamedyn.io.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FOLDER = "snapshots"
PAGE = "report.html"


def write_or_warn(path: Path, content: bytes) -> bool:
    """Write a file that is not worth losing the fit for, and return whether it is there."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(content)
    except OSError as error:
        warnings.warn(f"Could not write {path}: {error.strerror}. The fit is not affected.", stacklevel=2)
        return False
    return True


def save(trainer: Trainer, name: str, figure: "Figure") -> Path | None:
    from lightning_gamedyn.plots import render

    path = Path(trainer.default_root_dir, FOLDER, f"{name}.png")
    return path if write_or_warn(path, render(figure)) else None


def log_picture(trainer: Trainer, key: str, path: Path, t: float, step: int) -> None:
    """Send a PNG file to the loggers. ``step`` numbers it for those that keep one image a step."""
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger):
            import wandb

            row: dict[str, Any] = {key: wandb.Image(str(path), caption=f"t = {t:.6g}"), "t": t}
            logger.log_metrics(row, trainer.global_step)
        elif isinstance(logger, TensorBoardLogger):
            from matplotlib.image import imread

            logger.experiment.add_image(key, np.moveaxis(imread(path)[..., :3], 2, 0), step)
        elif isinstance(logger, MLFlowLogger):
            logger.experiment.log_artifact(logger.run_id, str(path), FOLDER)
        elif hasattr(logger, "log_image"):
            logger.log_image(key=key, images=[str(path)], step=step)
