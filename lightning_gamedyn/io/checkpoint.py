"""Opening a checkpoint. That never imports or calls what it names."""

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import torch
from torch import nn

from lightning_gamedyn import games
from lightning_gamedyn.arguments import device_of, shown
from lightning_gamedyn.errors import GameDynError, InputError
from lightning_gamedyn.games.game import snapshot
from lightning_gamedyn.io import migration, resuming
from lightning_gamedyn.io.run_files import checkpoint_file
from lightning_gamedyn.io.schema import FORMAT, read_solution
from lightning_gamedyn.solution import Solution

KEY, CALLBACKS_KEY = "gamedyn", "gamedyn_watch"


def load(
    path: str | os.PathLike,
    field: nn.Module | None = None,
    device: torch.device | str = "cpu",
    game: games.Game | None = None,
) -> Solution:
    """Open a run folder or a checkpoint.

    Args:
        path: The folder that holds ``last.ckpt``, or a checkpoint file.
        field: If the fit's field was a module of the user's own, one built in the same way.
        device: Where the solution is to be evaluated.
        game: If the game was a class of the user's own, one built in the same way. New densities need it.
    """
    device = device_of("device", device)
    if not isinstance(field, nn.Module | None):
        raise InputError(f"field is {shown(field)}. Give a module built as for the fit, or leave it out.")
    stored = read(path)[KEY]
    with undamaged(path):
        own = snapshot(game) if game else games.rebuild(stored["game"])
        solution = read_solution(stored, own, field, device)
        if game:
            resuming.check_same_game(game, solution, stored, "Build the game as you did for the fit.")
        return solution


def read(path: str | os.PathLike | IO[bytes]) -> dict[str, Any]:
    """Return a checkpoint's content, once it is known to be one that this release can use."""
    file = checkpoint_file(path) if isinstance(path, str | os.PathLike) and "://" not in str(path) else path
    try:
        with warnings.catch_warnings(), _opened(file) as stream:
            warnings.filterwarnings("ignore", "Detected pickle protocol")
            content = torch.load(stream, map_location="cpu", weights_only=True)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise InputError(
            f"There is no checkpoint at {file}. Give a run folder, or the path of its last.ckpt."
        ) from None
    except ImportError as error:
        raise InputError(f"{file} cannot be opened: {error}") from None
    except PermissionError:
        raise InputError(f"{file} cannot be read. Check its permissions.") from None
    except Exception:  # a damaged file can fail in any way
        if isinstance(file, Path) and file.suffix in (".yaml", ".yml"):
            raise InputError(
                f"{file} is a config, not a run. Give the folder that `gamedyn fit --config {file}` writes."
            ) from None
        raise InputError(
            f"{file} is truncated or damaged, or is not a checkpoint of lightning-gamedyn: it does not load "
            "as plain data. Copy it again, or fit again from the run's config.yaml."
        ) from None
    entry(content, file)
    return content


def _opened(file: Any) -> AbstractContextManager[IO[bytes]]:
    """Open a local file, or as in Lightning a URL or a stream."""
    if isinstance(file, str):
        import fsspec

        return fsspec.open(file, "rb")
    return file.open("rb") if isinstance(file, Path) else nullcontext(file)


def entry(content: Any, source: object) -> dict[str, Any]:
    """Bring a checkpoint to the present format, in place, and return the package's part of it."""
    stored = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(stored, dict) or not isinstance(stored.get("format"), int):
        raise InputError(f"{source} is not a checkpoint of lightning-gamedyn. Give the last.ckpt of a fit.")
    if stored["format"] > FORMAT:
        raise InputError(
            f"{source} has format {stored['format']}, from a newer release. This one reads formats up to "
            f"{FORMAT}. Upgrade lightning-gamedyn."
        )
    with undamaged(source):
        migration.upgrade(content)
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
