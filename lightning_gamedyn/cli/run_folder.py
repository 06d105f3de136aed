"""Choosing a run's folder, holding it against other fits, and leaving no trace of a refused one."""

import hashlib
import json
import os
import re
import shlex
import shutil
import sys
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io import atomic
from lightning_gamedyn.io.run_files import CHECKPOINT, RUN_FILES, checkpoint_file

LAUNCH_FILE = "slurm_job"  # in a run folder, it names the launch that may go on there unasked
_REQUEUE_CHECKPOINTS = "hpc_ckpt_*.ckpt"  # Lightning writes these on the requeue signal


def resume_flags(folder: Path) -> str:
    words = ["--config", str(folder / "config.yaml"), "--ckpt_path", str(folder / CHECKPOINT)]
    return " ".join(map(_windows_word if sys.platform == "win32" else shlex.quote, words))


def _windows_word(word: str) -> str:
    """Quote for cmd, which knows no single quotes, and for PowerShell. Only cmd sets PROMPT."""
    if re.search("[$`]", word) and "PROMPT" not in os.environ:
        return "'" + word.replace("'", "''") + "'"
    return word if re.fullmatch(r"[\w./:-]+", word) else f'"{word}"'


def launch_name(config: dict[str, Any]) -> str | None:
    """Return a name that every requeue of this fit's SLURM job shares, and no other fit, or None."""
    job = os.environ.get("SLURM_JOB_ID")
    # These two names are Lightning's sign of an interactive allocation, which is never requeued.
    if not job or os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return None
    # One job's script may run several fits, and a sweep's agent may try the same settings twice.
    config = config | {"trial": os.environ.get("WANDB_RUN_ID")}
    return f"job{job}-{hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:6]}"


def _belongs_to(folder: Path, launch: str | None) -> bool:
    return (folder / LAUNCH_FILE).is_file() and (folder / LAUNCH_FILE).read_text() == launch


@dataclass(frozen=True)
class Plan:
    """Where a fit is to run, and from what. All ranks come to the same plan."""

    asked: str | None  # the folder, or None for a new one under runs/
    checkpoint: Path | None  # to resume from
    name: str  # of a new folder
    launch: str | None = None  # what names this fit in a SLURM job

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
            if _belongs_to(folder := Path(asked).expanduser().absolute(), launch):
                found = [*folder.glob(CHECKPOINT), *folder.glob(_REQUEUE_CHECKPOINTS)]
                checkpoint = max(found, key=lambda path: path.stat().st_mtime_ns, default=checkpoint)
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
        self.resumed |= _belongs_to(self.path, plan.launch)
        taken = [name for name in RUN_FILES if self.path / name in self._found]
        # Under SLURM, Lightning would resume from one of these without a word.
        taken += [path.name for path in self.path.glob(_REQUEUE_CHECKPOINTS) if plan.launch]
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
        names = (f"{stem}-{attempt}" if attempt > 1 else stem for attempt in count(1))
        while True:
            try:
                return self._make(path := Path("runs", next(names)), exist_ok=False)
            except FileExistsError:
                if not path.exists():
                    raise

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
