"""Small fits under the watching callbacks, shared by their tests."""

import lightning as L
import torch
from lightning.pytorch.loggers import Logger

import lightning_gamedyn as gd

QUIET = {"accelerator": "cpu", "max_epochs": -1, "enable_model_summary": False, "enable_progress_bar": False}


class Recorder(Logger):
    name, version = "recorder", 0

    def __init__(self):
        super().__init__()
        self.rows, self.images = [], []

    def log_hyperparams(self, params):
        pass

    def log_metrics(self, metrics, step=None):
        self.rows.append(dict(metrics))

    def log_image(self, key, images, step=None):
        with open(images[0], "rb") as file:
            self.images.append((key, step, file.read()))

    def having(self, key):
        return [row for row in self.rows if key in row]


class DoubleWell(gd.games.Game):
    """A user's own class: one strategy, with stable points at ±1 and an unstable one at 0."""

    def __init__(self, sigma=0.3):
        super().__init__(players=1, sigma=sigma)

    def payoffs(self, x, t):
        return x**2 / 2 - x**4 / 4


def decay(t_end=0.5, sigma=0.5, dim=2):
    """Each strategy falls from about 2 towards 1 at rate 1, so the law stays normal."""
    game = gd.games.Quadratic((-torch.eye(dim)).tolist(), offset=1.0, sigma=sigma)
    return gd.GameDynamics(game, gd.initial.Normal(2.0, 0.2), t_end)


def fit(model, callbacks, folder, ckpt_path=None, **settings):
    """Fit, leave last.ckpt in the folder, and return what was logged."""
    logger = Recorder()
    settings = QUIET | {"logger": logger, "enable_checkpointing": False} | settings
    trainer = L.Trainer(default_root_dir=folder, callbacks=callbacks, **settings)
    trainer.fit(model, ckpt_path=ckpt_path)
    trainer.save_checkpoint(folder / "last.ckpt")
    return logger


def pictures(folder):
    return {path.name: path.read_bytes() for path in sorted((folder / "snapshots").iterdir())}
