"""Choosing a run's folder, holding it against other fits, and leaving no trace of a refused one."""

import os
import shlex
import shutil
import sys
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io import atomic
from lightning_gamedyn.io.run_files import RUN_FILES


def resume_flags(folder: Path) -> str:
    return shlex.join(["--config", str(folder / "config.yaml"), "--ckpt_path", str(folder / "last.ckpt")])


class RunFolder:
    """A folder that this process alone writes to.

    Args:
        asked: The value of ``--trainer.default_root_dir``.
        checkpoint: The checkpoint to resume from.
        name: What to call the folder if it is a new one under ``runs/``.
    """

    def __init__(self, asked: str | None, checkpoint: Path | None, name: str) -> None:
        self._made: list[Path] = []
        self._kept: set[str] = set()
        self._lock: int | None = None
        if asked and "://" in asked:
            raise InputError(
                f"trainer.default_root_dir is {asked}, but a run needs a local folder. Name one."
            )
        if not asked and checkpoint and checkpoint.name == "last.ckpt":
            asked = str(checkpoint.parent)
        try:
            self.path = self._make(Path(asked).expanduser()) if asked else self._make_new(name)
            if not os.access(self.path, os.W_OK | os.X_OK):
                raise PermissionError(0, "Permission denied")
        except OSError as error:
            reason = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"The run folder {asked or 'under runs/'} cannot be used: {reason}. "
                "Name another with --trainer.default_root_dir."
            ) from None
        self._hold()
        self._found = set(self.path.iterdir())
        self.resumed = checkpoint is not None and checkpoint.parent.resolve() == self.path
        taken = [name for name in RUN_FILES if self.path / name in self._found]
        if taken and not self.resumed:
            self.release()
            shown = Path(asked or self.path)
            resume = f", or resume that run with {resume_flags(shown)}"
            raise InputError(
                f"{shown} already holds {', '.join(taken)}, and a fit never overwrites a run. "
                f"Name a new folder with --trainer.default_root_dir{resume * ('last.ckpt' in taken)}."
            )

    def keep(self, name: str | Path, content: bytes) -> None:
        """Write one of the run's inputs, but not over another file that the folder came with."""
        path = self.path / name
        if not self.resumed and path.exists() and path.read_bytes() != content:
            raise InputError(
                f"{path} is in the way of the run's copy of {name}. "
                "Name a new folder with --trainer.default_root_dir."
            )
        self._kept.add(Path(name).parts[0])
        atomic.write(path, content)

    def tidy(self) -> None:
        atomic.remove_partial_files(self.path)
        atomic.remove_partial_files(self.path / "snapshots")

    def undo(self) -> None:
        """Remove what a new run that never took a step has written."""
        if self.resumed:
            return
        for entry in {self.path / name for name in (*RUN_FILES, "wandb", *self._kept)} - self._found:
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink(missing_ok=True)
        with suppress(OSError):
            for folder in self._made:
                folder.rmdir()

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _make(self, path: Path, exist_ok: bool = True) -> Path:
        path = path.resolve()
        self._made = [folder for folder in (path, *path.parents) if not folder.exists()]
        path.mkdir(parents=True, exist_ok=exist_ok)
        return path

    def _make_new(self, name: str) -> Path:
        stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
        path, attempt = Path("runs", stem), 1
        while True:
            try:
                return self._make(path, exist_ok=False)
            except FileExistsError:
                if not path.exists():
                    raise
            attempt += 1
            path = path.with_name(f"{stem}-{attempt}")

    def _hold(self) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        # The system drops this lock when the process dies, so a killed run can be resumed at once.
        self._lock = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            raise InputError(
                f"Another fit is running in {self.path}. Wait for it to end, or name a new folder with "
                "--trainer.default_root_dir."
            ) from None
        except OSError:
            # Some network file systems have no locks.
            self.release()
