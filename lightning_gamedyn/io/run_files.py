"""The files of a run folder."""

import csv
from os import PathLike
from pathlib import Path

CHECKPOINT, METRICS, PAGE, PICTURES = "last.ckpt", "metrics.csv", "report.html", "snapshots"
RUN_FILES = (CHECKPOINT, "config.yaml", METRICS, PAGE, PICTURES, "start.npy")


def checkpoint_file(path: str | PathLike) -> Path:
    """Return the checkpoint that a path stands for, which may be a run folder's."""
    file = Path(path).expanduser()
    return file / CHECKPOINT if file.is_dir() else file


def read_rows(path: str | PathLike) -> list[dict[str, float]]:
    """Return the rows of a ``metrics.csv``, without their empty cells."""
    # A last line with no end was cut short by a kill or a full disk.
    lines = Path(path).read_text(encoding="utf-8-sig").split("\n")[:-1]
    return [{name: float(cell) for name, cell in row.items() if cell} for row in csv.DictReader(lines)]
