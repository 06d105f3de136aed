"""Choosing a run's folder, holding it against other fits, and leaving no trace of a refused one."""

import os
import re
import shlex
import shutil
import sys
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from lightning_gamedyn.cli import slurm
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io import atomic
from lightning_gamedyn.io.run_files import CHECKPOINT, RUN_FILES, checkpoint_file


def resume_flags(folder: Path) -> str:
    words = ["--config", str(folder / "config.yaml"), "--ckpt_path", str(folder / CHECKPOINT)]
    return " ".join(map(_windows_word if sys.platform == "win32" else shlex.quote, words))


def _windows_word(word: str) -> str:
    """Quote for cmd, which knows no single quotes, and for PowerShell. Only cmd sets PROMPT."""
    if re.search("[$`]", word) and "PROMPT" not in os.environ:
        return "'" + word.replace("'", "''") + "'"
    return word if re.fullmatch(r"[\w./:-]+", word) else f'"{word}"'


@dataclass(frozen=True)
class Plan:
    """Where a fit is to run, and from what. All ranks come to the same plan.

    Attributes:
        asked: The folder, or None for a new one under ``runs/``.
        checkpoint: The checkpoint to resume from.
        name: What to call a new folder.
        launch: What names this fit in a SLURM job.
    """

    asked: str | None
    checkpoint: Path | None
    name: str
    launch: str | None = None

    @classmethod
    def of(cls, asked: str | None, ckpt_path: str | None, name: str, launch: str | None) -> "Plan":
        if asked and "://" in asked:
            raise InputError(
                f"trainer.default_root_dir is {asked}, but a run needs a local folder. Name one."
            )
        if ckpt_path == "last" and not Path(ckpt_path).exists():
            if not asked:
                raise InputError("--ckpt_path last needs the run's folder. Give --trainer.default_root_dir.")
            last = Path(asked, CHECKPOINT).expanduser()
            ckpt_path = str(last) if last.exists() else None
        checkpoint = None if ckpt_path is None else checkpoint_file(ckpt_path).absolute()
        if not asked and checkpoint and checkpoint.name == CHECKPOINT:
            asked = str(checkpoint.parent)
        if launch:
            asked = asked or str(Path("runs", f"{name}-{launch}"))
            if slurm.belongs_to(folder := Path(asked).expanduser().absolute(), launch):
                checkpoint = slurm.newest_checkpoint(folder) or checkpoint
        return cls(asked, checkpoint, name, launch)


class RunFolder:
    """A folder that this process alone writes to."""

    def __init__(self, plan: Plan) -> None:
        asked, checkpoint = plan.asked, plan.checkpoint
        self._made: list[Path] = []
        self._kept: set[str] = set()
        self._lock: int | None = None
        try:
            self.path = self._make(Path(asked).expanduser()) if asked else self._make_new(plan.name)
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
        self.resumed |= slurm.belongs_to(self.path, plan.launch)
        taken = [name for name in RUN_FILES if self.path / name in self._found]
        # Under SLURM, Lightning would resume from one of these without a word.
        taken += [path.name for path in self.path.glob(slurm.REQUEUE_CHECKPOINTS) if plan.launch]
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
        if path.exists() and path.read_bytes() == content:
            return
        if not self.resumed and path.exists():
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
