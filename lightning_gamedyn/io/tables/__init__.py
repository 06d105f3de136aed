"""The one reader of users' files of points: ``.npy`` arrays, workbooks, and tables as people save them."""

import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lightning_gamedyn.arguments import counted, shown
from lightning_gamedyn.errors import InputError, InputWarning
from lightning_gamedyn.io.tables import workbook
from lightning_gamedyn.io.tables.header import column_order, wrong_count
from lightning_gamedyn.io.tables.rows import read_table
from lightning_gamedyn.io.text import decode, read_bytes

__all__ = ["read_points"]

MAX_BYTES = 2 * 2**30

_NPY = b"\x93NUMPY"
_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"PK\x03\x04": "a cut-off .xlsx file, or another zip archive, as .ods, .npz and .pt files are",
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a pickle",
}


def read_points(path: str | os.PathLike[str], names: Sequence[str] | None = None) -> np.ndarray:
    """Return a file's points as finite ``(n, dim)`` float64 values, a row a point.

    With the strategies' ``names``, the number of columns is checked and named columns are put in that order.
    The format is told from the content, not from the file's name.
    """

    def warn(message: str) -> None:
        warnings.warn(f"{path}: {message}", InputWarning, stacklevel=2)

    try:
        data = read_bytes(Path(path), MAX_BYTES, "Split it into parts.")
        if data.startswith(_NPY):
            return _read_array(data, names)
        if workbook.is_workbook(data):
            sheet = workbook.sheet_text(data, names, MAX_BYTES, warn)
            return read_table(sheet, names, warn, workbook.SEPARATOR)
        for signature, kind in _OTHER_FORMATS.items():
            if data.startswith(signature):
                raise InputError(f"it is {kind}. Save the points as CSV or .xlsx, or with numpy.save.")
        return read_table(decode(data), names, warn)
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None


def _read_array(data: bytes, names: Sequence[str] | None) -> np.ndarray:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # A damaged header fails in NumPy's parser, in any of several ways.
        reason = f"it is a damaged or cut-off .npy file ({str(error)[:100]}). Save it again."
        if "pickle" in str(error):
            reason = "it holds Python objects, which are never unpickled. Save array.astype(float) instead."
        raise InputError(reason) from None
    fields = array.dtype.names
    if fields is not None:
        order = column_order(fields, names, "the list of fields", range(len(fields)))
        columns = [_real(array[fields[i]]) for i in order]
        if array.ndim != 1 or any(column.ndim != 1 for column in columns):
            raise InputError("its records are nested. Save a plain array of shape (points, strategies).")
        array = np.stack(columns, axis=1)
    array = _real(array)
    if array.ndim == 1:
        array = array[None, :] if names is not None and len(names) == len(array) else array[:, None]
    if array.ndim != 2 or array.size == 0:
        raise InputError(f"its array has shape {array.shape}. Save one of shape (points, strategies).")
    if names is not None and array.shape[1] != len(names):
        hint = f" It has {counted(len(array), 'row')}: transpose it?" * (len(array) == len(names))
        raise wrong_count("its array", array.shape[1], names, hint)
    finite = np.isfinite(array).all(1)
    if not finite.all():
        row = int(finite.argmin())
        raise InputError(f"row {row + 1} is {shown(array[row])}. Give finite numbers, or remove the row.")
    return np.ascontiguousarray(array)


def _real(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "fiu":
        raise InputError(f"its values are of type {array.dtype}. Save real numbers: array.astype(float).")
    return array.astype(np.float64, copy=False)
