"""The Weights & Biases run: offline unless asked, never prompting, and kept inside the run folder."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import WandbLogger

from lightning_gamedyn.cli.imports import importing
from lightning_gamedyn.errors import InputError

_FOLDER_VARIABLES = ("WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_ARTIFACT_DIR")


class Tracking:
    """One launch's dealings with wandb, which is imported only if there is to be a run.

    The ``arguments`` are those of the run folder's ``WandbLogger``, or None if it is to have none.
    """

    def __init__(self, online: bool, arguments: Mapping[str, Any] | None) -> None:
        self._wanted = arguments is not None
        self._given = {name: value for name, value in (arguments or {}).items() if value is not None}
        self._in_sweep = bool(os.environ.get("WANDB_SWEEP_ID"))
        self._logger: WandbLogger | None = None
        self.mode = self._mode(online)
        self._online = self.mode in ("online", "shared")
        remedy = "Set WANDB_MODE=offline" if self._in_sweep else "Leave out --online"
        self._way_out = f"{remedy} to keep the run offline"

    def _mode(self, online: bool) -> str:
        environment = os.environ.get("WANDB_MODE", "").lower()
        chosen = "offline" if self._given.get("offline") else self._given.get("mode")
        if "disabled" in (environment, chosen):
            return "disabled"
        if online and chosen == "offline":
            raise InputError("--online is given, but trainer.logger is set to be offline. Drop one of them.")
        if chosen or online:
            return chosen or "online"
        # A sweep chooses its next run from the metrics that reach it.
        return "online" if self._in_sweep and environment not in ("offline", "dryrun") else "offline"

    @contextmanager
    def session(self) -> Iterator[None]:
        """Set wandb's environment, which also binds the user's own WandbLogger, and then end its run."""
        before = {name: value for name, value in os.environ.items() if name.startswith("WANDB_")}
        os.environ["WANDB_MODE"] = self.mode
        if not self._online:
            os.environ.update(WANDB_SILENT="true", WANDB_ERROR_REPORTING="false")
        exit_code = 1
        try:
            yield
            exit_code = 0
        finally:
            if wandb := sys.modules.get("wandb"):
                wandb.finish(exit_code)
                wandb.teardown()
            for name in [name for name in os.environ if name.startswith("WANDB_")]:
                del os.environ[name]
            os.environ.update(before)

    def prepare(self, folder: Path) -> None:
        """Point wandb's files at the run folder, and make sure that it will not ask for a login."""
        cache = str(folder / "wandb" / "cache")
        os.environ.update(dict.fromkeys(_FOLDER_VARIABLES, cache), WANDB_DIR=str(folder))
        if self._online:
            import wandb

            if not wandb.login(prompt=False, verify=False):
                raise InputError(
                    "An online run needs a Weights & Biases login. Run `wandb login` once, or set "
                    f"WANDB_API_KEY. {self._way_out}, and `wandb sync` can upload it later."
                )

    def loggers(self, folder: Path) -> list[WandbLogger]:
        """Return the folder's logger, which writes nothing until ``start``. A resumed fit keeps its id."""
        if not self._wanted:
            return []
        earlier = sorted(folder.glob("wandb/*run-*/run-*.wandb"))
        # An offline run stays off the network, which wandb may ask about the machine.
        quiet = dict.fromkeys(("x_disable_stats", "x_disable_machine_info"), not self._online)
        usual: dict[str, Any] = {
            "project": os.environ.get("WANDB_PROJECT", "lightning-gamedyn"),
            "name": os.environ.get("WANDB_NAME", folder.name),
            # A sweep's agent names the run, through the environment.
            "id": earlier[-1].stem.removeprefix("run-") if earlier and not self._in_sweep else None,
            # Also offline: without it, syncing the second part of a run would erase the first.
            "resume": "allow",
        }
        settled = {
            "save_dir": self._given.get("dir", folder),
            "mode": self.mode,
            "offline": False,
            "settings": {"console": "off"} | quiet | self._given.get("settings", {}),
        }
        self._logger = WandbLogger(**usual | self._given | settled)
        return [self._logger]

    def start(self, config: Mapping[str, Any]) -> None:
        if self._logger is None:
            return
        with importing("wandb"):
            import wandb

        try:
            if not self._online:
                # This applies WANDB_SILENT. Otherwise init warns of an argument that the logger always gives.
                wandb.setup()
            run = self._logger.experiment
        except (wandb.Error, TypeError, ValueError) as error:
            remedy = self._way_out if self._online else "Check the arguments of trainer.logger"
            raise InputError(
                f"Weights & Biases did not start: {str(error).rstrip('.')}. {remedy}, or add "
                "--trainer.logger false to do without it."
            ) from None
        run.config.update(dict(config), allow_val_change=True)
