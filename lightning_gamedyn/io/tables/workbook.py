"""Excel workbooks, read as the text of one sheet."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io.tables.cells import is_number, split
from lightning_gamedyn.io.tables.header import matches
from lightning_gamedyn.io.tables.layout import MAX_TITLE_LINES, Warn

SEPARATOR = "\t"


def is_workbook(data: bytes) -> bool:
    # A zip archive keeps its members' names uncompressed.
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def sheet_text(data: bytes, names: Sequence[str] | None, most_bytes: int, warn: Warn) -> str:
    """Return the sheet that holds the points, with a line for each of its rows."""
    sheets = _sheets(data, most_bytes)
    if not sheets:
        raise InputError(
            "no visible sheet holds a number. If its cells are formulas, open it and save it again, which "
            "stores their values."
        )
    headed = [title for title, lines in sheets.items() if names and _names_all(lines, names)]
    chosen, *others = headed or sheets
    if others:
        warn(
            f"the points are those of the sheet {shown(chosen)}, and not of {shown(others)}. "
            "To use another sheet, move it to the front."
        )
    return "\n".join(sheets[chosen])


def _sheets(data: bytes, most_bytes: int) -> dict[str, list[str]]:
    """Return the lines of each visible sheet that holds a number."""
    import openpyxl  # It takes a while to import, and few runs need it.

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > most_bytes:
                raise InputError(f"it unpacks to more than {most_bytes / 2**30:g} GiB. Split it into parts.")
        with warnings.catch_warnings():
            # They are about styles and extensions, which a reader of values can do without.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets = {sheet.title: _lines(sheet) for sheet in visible}
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in any of several parsers.
        cause = str(error)[:100]
        raise InputError(f"it is a damaged or cut-off workbook ({cause}). Save it again.") from None
    return {title: lines for title, lines in sheets.items() if any(map(_has_number, lines))}


def _lines(sheet: Any) -> list[str]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    rows = [[_cell(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    width = max((i + 1 for row in rows for i, cell in enumerate(row) if cell), default=0)
    return [SEPARATOR.join((row + [""] * width)[:width]) for row in rows]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return '"' + " ".join(value.replace('"', '""').split()) + '"' if value.strip() else ""
    return "" if value is None else str(value)


def _has_number(line: str) -> bool:
    return any(map(is_number, split(line, SEPARATOR)))


def _names_all(lines: list[str], names: Sequence[str]) -> bool:
    return any(set(names) <= set(matches(split(line, SEPARATOR), names)) for line in lines[:MAX_TITLE_LINES])
