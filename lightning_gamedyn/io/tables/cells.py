"""Cells: how a line splits into them, and which of them are numbers."""

import csv
import re

SPACES = " "
# No line holds a line end, so this separator leaves each line whole.
ONE_COLUMN = "\n"
# Of two separators that fit equally well, the earlier wins: a comma may be a decimal mark instead.
SEPARATORS = (";", "\t", "|", ",", SPACES, ONE_COLUMN)

MAX_CELL = 10_000

_TYPESET = str.maketrans(
    "−–\u00a0\u202f\u2009’０１２３４５６７８９．－＋", "--   '0123456789.-+", "\u200b\u200e\u200f"
)
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_NUMBER = {
    ".": re.compile(rf"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}"),
    ",": re.compile(rf"[-+]?(?:[0-9]+(?:,[0-9]+)?|,[0-9]+){_EXPONENT}"),
}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}([,' ])[0-9]{3}(?:\1[0-9]{3})*(?:\.[0-9]+)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}([.' ])[0-9]{3}(?:\1[0-9]{3})*(?:,[0-9]+)?"),
}
_MISSING = re.compile(
    r"[-+]?(?:nan|inf|infinity|∞)|n/?a|<na>|null|none|[-?.]+|#n/a|#[\w/]+[!?]|##+", re.IGNORECASE
)
_NEARLY_NUMBER = re.compile(r"[-+(\[$€£'\"=<>~]*(?:[oOl]?[.,])?\d")
_WORD = re.compile(r"[^\W\d_]{3}")
_UNBROKEN = re.compile(r"(?:[^\s]|(?<=\d)[\u00a0\u202f\u2009](?=\d{3}))+")


def split(line: str, separator: str) -> list[str]:
    """Return a line's cells, without their quotes or the blanks around them."""
    if '"' in line:
        line = line.replace("\t", " ").strip() if separator == SPACES else line
        delimiter = "\0" if separator == ONE_COLUMN else separator
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # A cell beyond the csv module's limit, which is no number in any case.
            cells = [line]
    elif separator == SPACES:
        cells = line.split() if line.isascii() else _UNBROKEN.findall(line)
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def value_of(cell: str, decimal: str) -> float | None:
    """Return the number that a cell spells with this decimal mark, or None."""
    if len(cell) > MAX_CELL:
        return None
    if not _NUMBER[decimal].fullmatch(cell):
        cell = cell.translate(_TYPESET).strip()
        if grouped := _GROUPED[decimal].fullmatch(cell):
            cell = cell.replace(grouped[1], "")
        if not _NUMBER[decimal].fullmatch(cell):
            return None
    return float(cell.replace(",", "."))


def is_number(cell: str) -> bool:
    return value_of(cell, ".") is not None or value_of(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Whether the cell is some program's way of saying that it has no number."""
    return _MISSING.fullmatch(cell) is not None


def is_meant_as_number(cell: str) -> bool:
    """Whether the cell is a number, a gap or a mistyped number, rather than a name or part of a title."""
    cell = cell.translate(_TYPESET)
    return is_missing(cell) or (_NEARLY_NUMBER.match(cell) is not None and not _WORD.search(cell))
