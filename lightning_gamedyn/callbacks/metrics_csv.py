"""The logged numbers as a table, written as the fit goes."""

import csv
import io
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from lightning_gamedyn.callbacks.files import claim, write_or_warn
from lightning_gamedyn.io import atomic
from lightning_gamedyn.io.run_files import METRICS


class MetricsCSV(Callback):
    """Keep ``metrics.csv`` in the trainer's ``default_root_dir``, with one row for each model time ``t``.

    The rows are part of the checkpoint. A resumed fit therefore drops those that were written after it,
    and computes them again. On Windows a spreadsheet locks the file; it catches up once it is free.
    """

    def __init__(self) -> None:
        self._by_time: dict[float, dict[str, float]] = {}
        self._header: list[str] = []
        self._path: Path | None = None  # once rows are being written
        self._claimed: Path | None = None
        self._is_locked = False

    @property
    def rows(self) -> list[dict[str, float]]:
        return [self._by_time[t] for t in sorted(self._by_time)]

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        goes_on = pl_module.t > 0
        if not goes_on and trainer.ckpt_path is None:
            self.load_state_dict({"rows": []})
        self._claimed = claim(trainer, METRICS, started=goes_on and self._claimed is not None)
        self._path = None
        if self._add not in pl_module.listeners:
            pl_module.listeners.append(self._add)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero and self._claimed:
            self._path = self._claimed
            self._write(self._path)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._path and self._is_locked and not self._write(self._path):
            spare = self._path.with_stem(f"{self._path.stem}_complete")
            if write_or_warn(spare, self._whole()):
                warnings.warn(f"{self._path} is still locked, so all rows are in {spare}.", stacklevel=2)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if self._add in pl_module.listeners:
            pl_module.listeners.remove(self._add)

    def state_dict(self) -> dict[str, Any]:
        return {"rows": [dict(row) for row in self.rows]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._by_time = {row["t"]: dict(row) for row in state_dict["rows"]}

    def _add(self, given: Mapping[str, float]) -> None:
        row = {str(name): float(value) for name, value in given.items()}
        is_next = row["t"] > max(self._by_time, default=-1) and row.keys() <= {*self._header}
        self._by_time.setdefault(row["t"], {}).update(row)
        if self._path:
            self._write(self._path, row if is_next and not self._is_locked else None)

    def _write(self, path: Path, row: Mapping[str, float] | None = None) -> bool:
        """Append a row, or else write the whole table. Return whether the file is up to date."""
        try:
            if row:
                with path.open("ab") as file:
                    file.write(self._lines([row]))
            else:
                atomic.write(path, self._whole())
            self._is_locked = False
        except PermissionError:
            if not self._is_locked:
                warnings.warn(f"{path} is locked, as by a spreadsheet. The fit goes on.", stacklevel=2)
            self._is_locked = True
        return not self._is_locked

    def _whole(self) -> bytes:
        self._header = ["t", *sorted({name for row in self.rows for name in row} - {"t"})]
        return self._lines([{name: name for name in self._header}, *self.rows])

    def _lines(self, rows: Iterable[Mapping[str, Any]]) -> bytes:
        text = io.StringIO()
        csv.DictWriter(text, self._header, lineterminator="\n").writerows(rows)
        return text.getvalue().encode()
