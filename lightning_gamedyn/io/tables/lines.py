"""From a table's text to its non-empty rows, each with the number that an editor shows for it."""

import re

# A line's number in the file, from 1, and its text.
Line = tuple[int, str]

# Spreadsheets write an empty row as its separators. A lone "" is a one-column table's empty cell, though.
_EMPTY_ROW = re.compile(r'[\s,;|]*+(?:(?:""\s*+[,;|\t ][\s,;|]*+)++(?:"")?\s*+)?')
_EMPTY_STARTS = set(',;|"')
# Both quotes stand at a cell's edge, so an inch mark or a stray quote swallows no rows.
_QUOTED_CELL = re.compile(r'(?<![^,;|\s])"(?:[^"]++|"")*+"(?![^,;|\s])')
_DITTO_MARKS = re.compile(r'"[,;|\t\n].*[,;|\t\n]"', re.DOTALL)


def numbered_lines(text: str) -> list[Line]:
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
