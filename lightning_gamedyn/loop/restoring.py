"""The arguments that build a checkpoint's model again."""

import os
from typing import Any

from lightning.pytorch.core.saving import load_hparams_from_tags_csv, load_hparams_from_yaml

from lightning_gamedyn import games, initial
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.flow.network import MLP
from lightning_gamedyn.solver.options import SolverOptions


def stored_arguments(stored: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return them, with the changes. A game or a field of the user's own class is None."""
    settings = stored["settings"] | {"t_end": stored["t_goal"]}
    settings |= {name: changes[name] for name in settings.keys() & changes.keys()}
    network = stored["map"]["network"]
    return settings | {
        "game": games.rebuild(changes.get("game", stored["game"])),
        "initial": initial.rebuild(stored["initial"]),
        "field": MLP(**network["mlp"]) if network and network["mlp"] else None,
        "solver": SolverOptions(**settings["solver"]),
    }


def read_hparams(file: str | os.PathLike | None) -> dict[str, Any]:
    """Read a file such as the ``hparams.yaml`` of Lightning's loggers."""
    if file is None:
        return {}
    if not os.path.isfile(file) or not str(file).lower().endswith((".yaml", ".yml", ".csv")):
        raise InputError(f"hparams_file is {file}. Give a .yaml, .yml or .csv file that exists.")
    if str(file).lower().endswith(".csv"):
        return load_hparams_from_tags_csv(str(file))
    return load_hparams_from_yaml(str(file), use_omegaconf=False)
