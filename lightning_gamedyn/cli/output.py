"""Tables of numbers, streamed to stdout or to ``--out``."""

import csv
import io
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io.atomic import replacing
from lightning_gamedyn.io.run_files import CHECKPOINT, RUN_FILES

_NUMBERS_A_BLOCK = 2**18
_TEXT_SUFFIXES = (".csv", ".txt", "")


def block_rows(dim: int) -> int:
    return max(1024, _NUMBERS_A_BLOCK // dim)


def note(message: str) -> None:
    print(f"gamedyn: {message}", file=sys.stderr)


def progress(total: int, unit: str) -> tqdm:
    """Return a bar on stderr that shows only if the work lasts."""
    pause = 0.1 if sys.stderr.isatty() else 5.0
    return tqdm(total=total, unit=f" {unit}", unit_scale=True, delay=1.0, mininterval=pause, file=sys.stderr)


class Output:
    """Where a command's table goes: the value of ``--out``, which is checked before the work begins.

    It must be none of the ``inputs``, nor another file of a run that holds one.
    """

    def __init__(self, name: str | None, inputs: Sequence[Path], has_words: bool = False) -> None:
        self._path = None if name in (None, "-") else Path(str(name)).expanduser()
        self._is_array = self._path is not None and self._path.suffix.lower() == ".npy"
        if self._path is None:
            return
        runs = [f.parent for f in inputs if f.suffix == ".ckpt" or (f.parent / CHECKPOINT).exists()]
        inputs = [*inputs, *(run / entry for run in runs for entry in RUN_FILES)]
        if self._path.is_dir():
            raise InputError(f"--out {name} is a folder. Name a .csv or .npy file.")
        if self._path.exists() and any(file.exists() and file.samefile(self._path) for file in inputs):
            raise InputError(f"--out {name} is one of the command's own inputs. Name another file.")
        if not self._is_array and self._path.suffix.lower() not in _TEXT_SUFFIXES:
            raise InputError(f"--out {name} is neither a .csv nor a .npy file. Use one of those endings.")
        if self._is_array and has_words:
            raise InputError(f"--out {name} cannot hold the words in this table. Name a .csv file.")
        if not (folder := self._path.parent).is_dir():
            raise InputError(f"--out {name} lies in a folder that does not exist. Make {folder} first.")

    def write_numbers(self, names: Sequence[str], count: int, blocks: Iterable[Tensor]) -> None:
        arrays = (block.detach().cpu().numpy() for block in blocks)
        # Whatever can be refused is refused before the header appears.
        first = next(arrays)
        with self._opened() as write:
            write(_array_header(first, count) if self._is_array else _csv([names]))
            for array in chain([first], arrays):
                write(array.astype(first.dtype).tobytes() if self._is_array else _number_lines(array))

    def write_rows(self, rows: Iterable[Sequence[Any]]) -> None:
        with self._opened() as write:
            write(_csv(rows))

    @contextmanager
    def _opened(self) -> Iterator[Callable[[bytes], Any]]:
        if self._path is None:
            yield lambda data: sys.stdout.write(data.decode())
            return
        # A pipe or a device is written to, and not replaced.
        is_stream = self._path.exists() and not self._path.is_file() or self._path.parent == Path("/dev")
        try:
            with self._path.open("ab") if is_stream else replacing(self._path.resolve()) as file:
                yield file.write
        except BrokenPipeError:
            raise
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from None


def _array_header(first: np.ndarray, count: int) -> bytes:
    header = io.BytesIO()
    layout = {"descr": first.dtype.str, "fortran_order": False, "shape": (count, first.shape[1])}
    np.lib.format.write_array_header_1_0(header, layout)
    return header.getvalue()


def _csv(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _number_lines(array: np.ndarray) -> bytes:
    """Return lines that read back as the same numbers. One format call is far quicker than savetxt.

    >>> _number_lines(np.array([[0.1, -np.inf], [2.0, 1e-300]]))
    b'0.1,-inf\\n2.0,1e-300\\n'
    """
    cell = "%.9g" if array.dtype == np.float32 else "%r"
    line = ",".join([cell] * array.shape[1]) + "\n"
    return (line * len(array) % tuple(array.ravel().tolist())).encode()
