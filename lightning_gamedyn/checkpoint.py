"""The checkpoint's format. Reading one never imports or calls what it names."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lightning_gamedyn import games, initial
from lightning_gamedyn.arguments import shown
from lightning_gamedyn.errors import GameDynError, InputError
from lightning_gamedyn.flow.network import MLP, Network
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.flow.reference import Reference
from lightning_gamedyn.solution import Solution

KEY = "gamedyn"
FORMAT = 1
_PLAIN = (
    "names",
    "sigma",
    "lower",
    "upper",
    "description",
    "t_goal",
    "tolerance",
    "warnings",
    "density_warning",
    "failure",
    "accumulated_error",
)


def load(
    path: str | os.PathLike, field: nn.Module | None = None, device: torch.device | str = "cpu"
) -> Solution:
    """Open a run folder or a checkpoint.

    Args:
        path: The folder that holds ``last.ckpt``, or a checkpoint file.
        field: If the fit's field was a module of the user's own, one built in the same way.
        device: Where the solution is to be evaluated.
    """
    stored = read(path)[KEY]
    with undamaged(path):
        return restored(stored, games.rebuild(stored["game"]), field, device)


def read(path: str | os.PathLike) -> dict[str, Any]:
    """Return a checkpoint's content, once it is known to be one that this release can use."""
    file = Path(path).expanduser()
    file = file / "last.ckpt" if file.is_dir() else file
    if not file.is_file():
        raise InputError(
            f"There is no checkpoint at {file}. Give a run folder, or the path of its last.ckpt."
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected pickle protocol")
            content = torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError:
        raise InputError(f"{file} cannot be read. Check its permissions.") from None
    except Exception:  # a damaged file can fail in any way
        raise InputError(
            f"{file} is truncated or damaged, or is not a checkpoint of lightning-gamedyn: it does not load "
            "as plain data. Copy it again, or fit again from the run's config.yaml."
        ) from None
    entry(content, file)
    return content


def entry(content: Any, source: object) -> dict[str, Any]:
    """Return the package's part of a checkpoint."""
    stored = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(stored, dict) or not isinstance(stored.get("format"), int):
        raise InputError(f"{source} is not a checkpoint of lightning-gamedyn. Give the last.ckpt of a fit.")
    if stored["format"] > FORMAT:
        raise InputError(
            f"{source} has format {stored['format']}, from a newer release. This one reads formats up to "
            f"{FORMAT}. Upgrade lightning-gamedyn."
        )
    return stored


@contextmanager
def undamaged(source: object) -> Iterator[None]:
    try:
        yield
    except (GameDynError, torch.OutOfMemoryError):
        raise
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} is damaged ({type(error).__name__}: {shown(str(error))}). Fit again from its config."
        ) from None


def stored(solution: Solution, game: games.Game) -> dict[str, Any]:
    """Return the solution as data that loads with ``weights_only``."""
    return {name: getattr(solution, name) for name in _PLAIN} | {
        "format": FORMAT,
        "game": game.spec(),
        "initial": solution.initial.spec(),
        "path": solution._path.state(),
        "double": solution._double,
    }


def restored(
    data: dict[str, Any], game: games.Game | None, field: nn.Module | None, device: torch.device | str
) -> Solution:
    start = initial.rebuild(data["initial"])
    space = initial.Outline(len(data["names"]), data["names"], data["lower"].cpu(), data["upper"].cpu())
    network = _network(data["path"]["network"], field, space.dim)
    return Solution(
        **{name: data[name].cpu() if isinstance(data[name], torch.Tensor) else data[name] for name in _PLAIN},
        game=game,
        initial=start,
        _path=MapPath.restored(data["path"], Reference.of(start, space), network, device),
        _double=data["double"],
    )


def _network(data: dict[str, Any] | None, field: nn.Module | None, dim: int) -> Network | None:
    if data is None:
        return None
    field = MLP(**data["mlp"]) if data["mlp"] else field
    if field is None:
        raise InputError(
            "This run's field is a module of your own, and a checkpoint holds its weights but no code. "
            "Build the module as you did for the fit, and pass it: load(path, field=module)."
        )
    return Network(field, dim, weights=data["weights"])
