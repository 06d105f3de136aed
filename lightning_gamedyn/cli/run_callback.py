"""The callback through which ``gamedyn fit`` opens and closes a run."""

import io
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_gamedyn.callbacks import LastCheckpoint
from lightning_gamedyn.cli.run_folder import LAUNCH_FILE, Plan, RunFolder
from lightning_gamedyn.cli.tracking import Tracking
from lightning_gamedyn.cli.user_modules import UserModules
from lightning_gamedyn.group import Group
from lightning_gamedyn.initial import Samples

_HEADER = """\
# Repeat this run:  gamedyn fit --config config.yaml
# Resume it:        gamedyn fit --config config.yaml --ckpt_path last.ckpt
"""


class RunCallback(Callback):
    """Claims the folder, and fills it only once the model has accepted the game and the checkpoint.

    It must be the first callback. Rank 0 alone holds the ``folder``, and tells the others in ``setup`` of
    its choice or its refusal.
    """

    def __init__(self, config: dict[str, Any], modules: UserModules, plan: Plan, tracking: Tracking) -> None:
        self.folder: RunFolder | None = None
        self.start_time: float | None = None
        self.plan, self.tracking = plan, tracking
        # Until ``setup``, a new folder's name is not known on every rank.
        self.root = os.path.expanduser(plan.asked or "runs")
        self._config, self._modules = config, modules

    def open(self) -> RunFolder:
        if self.folder is None:
            self.folder = RunFolder(self.plan)
            self.tracking.prepare(self.folder.path)
        return self.folder

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        # The model has no group yet.
        self.root = Group.world("cpu").agreed(lambda: str(self.open().path))
        for callback in trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and callback.dirpath is None and not trainer.loggers:
                # Lightning would name it after the W&B run, which has no id yet.
                callback.dirpath = os.path.join(self.root, "checkpoints")
        # Any earlier, Lightning would start the run before the model has accepted the checkpoint.
        trainer.loggers = [*trainer.loggers, *self.tracking.loggers(Path(self.root))]

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.start_time = pl_module.t
        pl_module.group.agreed(lambda: self._keep_inputs(pl_module))
        # The first pictures take seconds, and a run that is stopped during them should be able to resume.
        for callback in trainer.checkpoint_callbacks:
            if isinstance(callback, LastCheckpoint):
                callback.on_train_start(trainer, pl_module)
        pl_module.group.agreed(lambda: self.tracking.start(self._config))

    def _keep_inputs(self, model: Any) -> None:
        """Write the config and the files that it names, so that the folder alone can repeat the run."""
        folder = self.open()
        folder.tidy()
        if self.plan.launch:
            folder.keep(LAUNCH_FILE, self.plan.launch.encode())
        if isinstance(model.initial, Samples) and model.initial.path:
            array = io.BytesIO()
            np.save(array, model.initial.points(model.sde.domain).numpy())
            folder.keep("start.npy", array.getvalue())
            self._config["model"]["initial"]["init_args"] = {"source": "start.npy"}
        for origin, relative in self._modules.loaded().values():
            if origin != folder.path:
                folder.keep(relative, (origin / relative).read_bytes())
        checkpoint = self.plan.checkpoint
        if checkpoint and checkpoint.name == "last.ckpt" and not folder.resumed:
            pictures = checkpoint.with_name("snapshots")
            if pictures.is_dir():
                shutil.copytree(pictures, folder.path / "snapshots", dirs_exist_ok=True)
        text = yaml.safe_dump(self._config, sort_keys=False, default_flow_style=None, allow_unicode=True)
        folder.keep("config.yaml", (_HEADER + text).encode())


class RunTrainer(Trainer):
    """A Trainer whose root is the run folder, which is chosen only after the ranks have met."""

    def __init__(self, run: RunCallback, **options: Any) -> None:
        self.run = run
        super().__init__(**options)

    @property
    def default_root_dir(self) -> str:
        return self.run.root
