"""What a run tells people: one offline page, and a few closing lines."""

import os
from contextlib import suppress
from pathlib import Path

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io import atomic, checkpoint
from lightning_gamedyn.io.run_files import METRICS, PAGE, read_rows
from lightning_gamedyn.report.page import page
from lightning_gamedyn.report.summary import summary_lines

__all__ = ["summary_lines", "write_report"]


def write_report(run_folder: str | os.PathLike) -> Path:
    """Write ``report.html`` from a run's folder, or beside a checkpoint, and return its path."""
    given = Path(run_folder)
    solution = checkpoint.load(given)
    if solution.finished:
        solution = solution.with_check(solution.check_density())
    notes = checkpoint.read(given).get(checkpoint.CALLBACKS_KEY, {})
    folder = given if given.is_dir() else given.parent
    # After a kill, the table may be ahead of the checkpoint. A spreadsheet may lock it, or save it otherwise.
    logged = []
    with suppress(OSError, KeyError, TypeError, ValueError):
        logged = [row for row in read_rows(folder / METRICS) if row["t"] <= solution.t_end]
    rows = {row["t"]: row for row in notes.get("rows", [])}
    rows |= {row["t"]: rows.get(row["t"], {}) | row for row in logged}
    text = page(solution, list(rows.values()), notes, folder)
    try:
        atomic.write(folder / PAGE, text.encode())
    except OSError as error:
        raise InputError(
            f"Could not write {folder / PAGE}: {error.strerror}. Copy the run to a folder with room to write."
        ) from None
    return folder / PAGE
