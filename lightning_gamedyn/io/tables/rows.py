"""From a table's text to its numbers, with a message for the first row that is not a point."""

import math
import re
from collections.abc import Sequence
from itertools import chain

import numpy as np

from lightning_gamedyn.arguments import counted, shown
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io.tables.cells import is_missing, is_number, split, value_of
from lightning_gamedyn.io.tables.layout import Layout, Line, Warn, find_layout, is_comment
from lightning_gamedyn.io.tables.summaries import without_summaries

# Spreadsheets write an empty row as its separators. A lone "" is a one-column table's empty cell, though.
_EMPTY_ROW = re.compile(r'[\s,;|]*+(?:(?:""\s*+[,;|\t ][\s,;|]*+)++(?:"")?\s*+)?')
_EMPTY_STARTS = set(',;|"')
# Both quotes stand at a cell's edge, so an inch mark or a stray quote swallows no rows.
_QUOTED_CELL = re.compile(r'(?<![^,;|\s])"(?:[^"]++|"")*+"(?![^,;|\s])')
_DITTO_MARKS = re.compile(r'"[,;|\t\n].*[,;|\t\n]"', re.DOTALL)


def read_table(
    text: str, names: Sequence[str] | None, warn: Warn, separator: str | None = None
) -> np.ndarray:
    """Return a table's points."""
    lines = _numbered_lines(text)
    layout = find_layout(lines, names, warn, separator)
    body = lines[layout.first :]
    if "#" in text:
        body = [line for line in body if not is_comment(line[1])]
    decimal = _decimal_mark(body, layout)
    rows = (_row(line, layout, decimal) for line in body)
    points = np.fromiter(chain.from_iterable(rows), float).reshape(len(body), -1)
    return without_summaries(points, body, layout, warn)


def _numbered_lines(text: str) -> list[Line]:
    """Return the non-empty rows, each with the number that an editor shows for it."""
    if '"' in text and any(line.count('"') % 2 for line in text.split("\n")):
        rows = _joined(text)
    else:
        rows = list(enumerate(text.split("\n"), 1))
    return [
        (row, line)
        for row, line in rows
        if (start := line.lstrip()[:1])
        and not line.startswith("```")
        and not (start in _EMPTY_STARTS and _EMPTY_ROW.fullmatch(line))
    ]


def _joined(text: str) -> list[Line]:
    """Return the rows, with a blank for each line break within a quoted cell."""

    def mark_breaks(cell: re.Match[str]) -> str:
        # Decoded text holds no NUL.
        return cell[0] if _DITTO_MARKS.fullmatch(cell[0]) else cell[0].replace("\n", "\0")

    rows, row = [], 1
    for line in _QUOTED_CELL.sub(mark_breaks, text).split("\n"):
        rows.append((row, line.replace("\0", " ")))
        row += 1 + line.count("\0")
    return rows


def _decimal_mark(body: Sequence[Line], layout: Layout) -> str:
    """Return the decimal mark of the first cell that can be read only one way."""
    if layout.separator == "," and not any('"' in text for _, text in body):
        return "."
    unsettled = None
    for row, text in body:
        cells = split(text, layout.separator) if "." in text or "," in text else []
        for cell in (cells[column] for column in layout.columns if column < len(cells)):
            point, comma = value_of(cell, "."), value_of(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
            if point != comma:
                unsettled = unsettled or (row, cell)
    if unsettled is None:
        return "."
    # What "1,234" and "1.234" mean when nothing else in the table tells.
    usual = "," if layout.separator == ";" else "."
    row, cell = unsettled
    if usual not in cell:
        decimal, whole = cell.replace(",", "."), cell.replace(",", "").replace(".", "")
        raise InputError(
            f"row {row} holds {cell!r}, which may mean {decimal} or {whole}, and no other cell tells which. "
            f"Write it as {cell}0 if it is a decimal, or save the numbers without thousands separators."
        )
    return usual


def _row(line: Line, layout: Layout, decimal: str) -> list[float]:
    row, text = line
    cells = split(text, layout.separator)
    while len(cells) > layout.width and not cells[-1]:
        cells.pop()
    if len(cells) != layout.width or any(cells[: layout.margin]):
        margin = 0 if any(cells[: layout.margin]) else layout.margin
        raise InputError(
            f"row {row}, {shown(text)}, has {counted(len(cells) - margin, 'column')}, but the table has "
            f"{layout.width - layout.margin}. Give every row the same columns, or remove this one."
        )
    values = []
    for column in layout.columns:
        value = value_of(cells[column].strip('"'), decimal)
        if value is None or not math.isfinite(value):
            raise InputError(f"row {row}, column {column + 1} {_fault(cells[column], value, decimal)}")
        values.append(value)
    return values


def _fault(cell: str, value: float | None, decimal: str) -> str:
    if not cell:
        return "is empty. Fill it in, or remove the row."
    if value is not None or is_missing(cell):
        return f"holds {shown(cell)}, which is not a finite number. Replace it, or remove the row."
    if is_number(cell):
        mark = "comma" if decimal == "," else "point"
        return f"holds {shown(cell)}, but other cells have a decimal {mark}. Use one decimal mark throughout."
    return f"holds {shown(cell)}, which is not a number. Write a plain one, such as 0.5, or remove the row."
