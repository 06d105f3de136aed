"""The Weights & Biases run: offline unless asked, never prompting, and kept inside the run folder."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import wandb
from lightning.pytorch.loggers import WandbLogger

from lightning_gamedyn.errors import InputError

_FOLDER_VARIABLES = ("WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_ARTIFACT_DIR")


@contextmanager
def session(online: bool) -> Iterator[None]:
    """Set wandb's environment, which also binds a WandbLogger of the user's, and restore it afterwards."""
    before = {name: value for name, value in os.environ.items() if name.startswith("WANDB_")}
    os.environ["WANDB_MODE"] = "online" if online else "offline"
    if not online:
        os.environ.update(WANDB_SILENT="true", WANDB_ERROR_REPORTING="false")
    try:
        yield
    finally:
        wandb.teardown()
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            del os.environ[name]
        os.environ.update(before)


def prepare(folder: Path, online: bool) -> None:
    """Point wandb's files at the run folder, and make sure that it will not ask for a login."""
    os.environ.update(
        dict.fromkeys(_FOLDER_VARIABLES, str(folder / "wandb" / "cache")), WANDB_DIR=str(folder)
    )
    if online and not wandb.login(prompt=False, verify=False):
        raise InputError(
            "--online needs a Weights & Biases login. Run `wandb login` once, or set WANDB_API_KEY. "
            "Without --online the run is kept offline, and `wandb sync` can upload it later."
        )


def start(folder: Path, online: bool, config: Mapping[str, Any], labels: Mapping[str, Any]) -> WandbLogger:
    """Open the folder's run. A resumed fit goes on under the same id."""
    earlier = sorted(folder.glob("wandb/*run-*/run-*.wandb"))
    # An offline run stays off the network, which wandb may ask about the machine.
    settings = wandb.Settings(console="off", x_disable_stats=not online, x_disable_machine_info=not online)
    usual: dict[str, Any] = {
        "project": os.environ.get("WANDB_PROJECT", "lightning-gamedyn"),
        "name": os.environ.get("WANDB_NAME", folder.name),
    }
    try:
        run = wandb.init(
            **usual | dict(labels),
            id=earlier[-1].stem.removeprefix("run-") if earlier else None,
            resume="allow" if online else None,
            mode="online" if online else "offline",
            dir=folder,
            settings=settings,
        )
    except wandb.Error as error:
        raise InputError(
            f"Weights & Biases did not start: {str(error).rstrip('.')}. Leave out --online to keep the run "
            "offline, or add --trainer.logger false to do without it."
        ) from None
    run.config.update(dict(config), allow_val_change=True)
    return WandbLogger(experiment=run, save_dir=folder)


def finish(failed: bool) -> None:
    wandb.finish(exit_code=int(failed))
