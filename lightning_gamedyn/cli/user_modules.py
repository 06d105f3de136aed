"""Python files of the user's own that a config names."""

import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lightning_gamedyn.errors import GameDynError, InputError

_PACKAGE = Path(__file__).parent.parent


class UserModules:
    """Makes the modules in some folders importable for the length of one command."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self.folders = list(dict.fromkeys(folder.resolve() for folder in folders))
        self._before = set(sys.modules)

    @contextmanager
    def importable(self) -> Iterator[None]:
        search_path, no_bytecode = list(sys.path), sys.dont_write_bytecode
        # Last, so that a file called random.py cannot stand in for a library.
        sys.path += [str(folder) for folder in self.folders]
        # __pycache__ would be a write outside the run folder.
        sys.dont_write_bytecode = True
        try:
            yield
        except GameDynError:
            raise
        except Exception as error:
            place = self._place_of(error)
            if place is None:
                raise
            raise InputError(f"{place}: {type(error).__name__}: {error}. Correct that line.") from None
        finally:
            sys.path[:], sys.dont_write_bytecode = search_path, no_bytecode
            for name in self.loaded():
                del sys.modules[name]

    def loaded(self) -> dict[str, tuple[Path, Path]]:
        """Return, for each module that came from the folders, its folder and its path below that."""
        found = {}
        for name in sys.modules.keys() - self._before:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if not isinstance(file, str) or not self._is_users(file):
                continue
            stem = name.replace(".", "/")
            for folder in self.folders:
                for relative in (Path(f"{stem}.py"), Path(stem, "__init__.py")):
                    if folder / relative == Path(file):
                        found[name] = folder, relative
        return found

    def _is_users(self, file: str) -> bool:
        # Thousands of modules are looked at, so the quick test comes first.
        if f"{os.sep}site-packages{os.sep}" in file or (path := Path(file)).is_relative_to(_PACKAGE):
            return False
        standard_library = Path(traceback.__file__).parent
        return not path.is_relative_to(standard_library) and any(map(path.is_relative_to, self.folders))

    def _place_of(self, error: Exception) -> str | None:
        places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
        if isinstance(error, SyntaxError):
            places.append((error.filename or "", error.lineno))
        own = [f"{file}, line {line}" for file, line in places if self._is_users(file)]
        return own[-1] if own else None
