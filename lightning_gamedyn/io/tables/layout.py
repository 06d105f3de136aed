"""What a table's first and last lines say of it: the separator, the header, and where the data begin."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io.tables.cells import (
    ONE_COLUMN,
    SEPARATORS,
    SPACES,
    is_meant_as_number,
    is_missing,
    is_number,
    split,
    value_of,
)
from lightning_gamedyn.io.tables.header import are_units, column_order, is_index, matches, wrong_count

MAX_TITLE_LINES = 1000

Line = tuple[int, str]  # a line's number in the file, from 1, and its text
Warn = Callable[[str], None]

_SAMPLED_LINES = 20
_ALL_NUMBERS = 10
# Not how two whole numbers are written: "0,05", "-0,5" and "0,1234567".
_SURELY_DECIMAL_COMMA = re.compile(r",0\d|^-0,|,\d{7}|^[^,]*$")


@dataclass(frozen=True)
class Layout:
    separator: str
    first: int  # The index of the first line of data.
    width: int  # The number of cells in a row, up to the last that is in use.
    columns: list[int]  # The cell that holds each strategy.
    margin: int  # The number of empty columns on the left.


def is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith("#") and not is_missing(re.split(r"[\s,;|]", line, maxsplit=1)[0])


def find_layout(
    lines: Sequence[Line], names: Sequence[str] | None, warn: Warn, separator: str | None
) -> Layout:
    """Return the layout of a table's non-empty lines."""
    ends = [*lines[:_SAMPLED_LINES], *lines[_SAMPLED_LINES:][-_SAMPLED_LINES:]]
    sample = [text for _, text in ends if not is_comment(text)]
    separator = separator or _separator(sample, names)
    rows = [split(text, separator) for text in sample]
    best = max(map(_fit, rows), default=0)
    data = [cells for cells in rows if _fit(cells) == best] or [[""]]
    # Of equally common widths the later wins, since titles come first.
    width = Counter(len(_trimmed(cells)) for cells in reversed(data)).most_common(1)[0][0] or 1
    margin = min(next((i for i, cell in enumerate(cells) if cell), 0) for cells in data)

    first, header = _find_start(lines, separator, width, margin, names)
    top = lines[first : first + _SAMPLED_LINES]
    named = header is not None and any(matches(header[1], names or []))
    if header is not None and len(header[1]) == width - 1:
        if _has_row_names(top, separator):
            header = header[0], ["", *header[1]]
        elif not named:
            header = None
    above = split(lines[first - 1][1], separator) if first else []
    if first and not named:
        _refuse_hidden_header(lines[first - 1 - (first > 1 and are_units(above))], names or [])
    if header is None:
        columns = list(range(margin, width))
        if names is not None and len(columns) != len(names):
            row = next((n for n, text in lines[first:] if len(_trimmed(split(text, separator))) == width), 1)
            raise wrong_count(f"row {row}", len(columns), names, _hint(len(columns), names, separator))
        _refuse_column_numbers(top, separator)
        return Layout(separator, first, width, columns, margin)
    row, labels = header
    margin = min(margin, next(i for i, label in enumerate(labels) if label))
    body = [split(text, separator)[margin:] for _, text in top]
    numeric = {i for cells in body for i, cell in enumerate(cells) if is_number(cell)}
    named_index = names is not None and set(names) <= set(matches(labels[margin + 1 :], names))
    if named_index and labels[margin].isalpha() and len(body) > 1 and _is_count(body):
        numeric.discard(0)
    columns = column_order(labels[margin:], names, f"the header in row {row}", numeric)
    last, words = lines[first - 1]
    if named and last != row and not is_comment(words) and not are_units(above):
        warn(f"row {last}, {shown(words)}, is left out as a row of units.")
    return Layout(separator, first, len(labels), [margin + i for i in columns], margin)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _fit(cells: list[str]) -> int:
    """Return how much the cells look like a row of data."""
    numbers = [is_number(cell) for cell in cells if cell]
    return 0 if not any(numbers) else _ALL_NUMBERS if all(numbers) else 1


def _separator(sample: list[str], names: Sequence[str] | None) -> str:
    def score(separator: str) -> int:
        rows = (split(text, separator) for text in sample)
        return sum(_fit(cells) for cells in rows if len(cells) > 1 or separator == ONE_COLUMN)

    scores = {separator: score(separator) for separator in SEPARATORS}
    best = max(SEPARATORS, key=scores.__getitem__)
    if scores[best] == 0:
        return next((s for s in SEPARATORS if sample and s in sample[-1].strip()), ONE_COLUMN)
    if names is not None and len(names) == 1 and best in (",", ONE_COLUMN):
        # "0,5" is one number or two, and two would be a wrong column count.
        numbers = [text.strip() for text in sample if is_number(text.strip())]
        words = [text.strip() for text in sample if not is_number(text.strip())]
        named = any(matches(words, names))
        headed = bool(words) and "," in words[-1]
        if numbers and (named or (not headed and any(map(_SURELY_DECIMAL_COMMA.search, numbers)))):
            return ONE_COLUMN
        return "," if scores[","] else best
    if best == ONE_COLUMN and 2 * scores[","] > scores[best]:
        return ","
    return best


def _find_start(
    lines: Sequence[Line], separator: str, width: int, margin: int, names: Sequence[str] | None
) -> tuple[int, tuple[int, list[str]] | None]:
    """Return the index of the first line of data, and the header's row and labels.

    A line that may be a damaged row counts as data, and so gets an error, unless a header follows it.
    """
    header = doubtful = None
    named = False
    previous = None
    for index, (row, text) in enumerate(lines[: MAX_TITLE_LINES + 2]):
        comment = is_comment(text)
        under_header, previous = header is not None and header[0] == previous, row
        cells = _trimmed(split(text, separator))
        fit = 0 if comment else _fit(cells)
        if not comment and cells[margin:] == ["", *map(str, range(width - margin - 1))] and header is None:
            header, doubtful, named = (row, cells), None, True  # What pandas calls unnamed columns.
        elif fit and (named or (fit == _ALL_NUMBERS and len(cells) == width)):
            return index if doubtful is None else doubtful, header
        elif labels := _named_labels(text, separator, width, names):
            if named and header is not None and labels != header[1]:
                raise InputError(f"rows {header[0]} and {row} both look like the header. Remove one of them.")
            header, doubtful, named = (row, labels), None, True
        elif comment or (under_header and are_units(cells, width, named)):
            continue
        elif named or _looks_like_data(cells, width):
            doubtful = index if doubtful is None else doubtful
        elif len(cells) == width or (len(cells) == width - 1 > 1 and not any(" " in cell for cell in cells)):
            header, doubtful = (row, cells), None
    if doubtful is not None:
        return doubtful, header
    if len(lines) > MAX_TITLE_LINES:
        raise InputError(
            f"no row of numbers follows within {MAX_TITLE_LINES:,} lines. Remove the text above them."
        )
    last = f" Its last line, row {lines[-1][0]}, is {shown(lines[-1][1])}." if lines else ""
    raise InputError(f"it has no row of numbers.{last} Give a row for each point, as in 0.5,1.5")


def _looks_like_data(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    meant = sum(map(is_meant_as_number, filled))
    return 2 * meant >= len(filled) or (meant > 0 and len(cells) == width)


def _named_labels(text: str, separator: str, width: int, names: Sequence[str] | None) -> list[str] | None:
    """Return the labels if this line is a header that uses the game's names."""
    # NumPy writes a header as a comment, and leaves its separator to the user.
    texts = [text.lstrip().lstrip("#"), text] if is_comment(text) else [text]
    for other in (separator, *SEPARATORS):
        for labels in (_trimmed(split(candidate, other)) for candidate in texts):
            found = matches(labels, names or [])
            count = sum(name is not None for name in found)
            known = all(name or is_index(label) for name, label in zip(found, labels, strict=True))
            # A title may mention a strategy too, but then it is a sentence.
            separate = other == separator and (separator != SPACES or len(labels) == width)
            complete = names is not None and count == len(names)
            if count and ((known and (complete or other == separator)) or (separate and labels[0] != "#")):
                return labels
    return None


def _has_row_names(data: Sequence[Line], separator: str) -> bool:
    """Whether rows start with a name or a count for which the header has no label, as R writes them."""
    quoted = all(text.startswith('"') and text.count('"') == 2 for _, text in data)
    return quoted or _is_count([split(text, separator) for _, text in data])


def _is_count(rows: list[list[str]]) -> bool:
    column = [cells[:1] for cells in rows]
    # A row such as Total may end the count.
    while len(column) > 2 and not any(map(is_number, column[-1])):
        column = column[:-1]
    return any(column == [[str(start + i)] for i in range(len(column))] for start in (0, 1))


def _refuse_hidden_header(line: Line, names: Sequence[str]) -> None:
    """The line above the data may not be readable as a header, and yet say that the order is another."""
    mentioned = [name for name in matches(re.findall(r"\w+", line[1]), names) if name is not None]
    if len(names) > 1 and sorted(mentioned) == sorted(names) and mentioned != list(names):
        raise InputError(
            f"row {line[0]}, {shown(line[1])}, mentions the strategies in another order, but is not a plain "
            f"header. Name the columns {shown(list(names))}, in any order, just above the numbers."
        )


def _refuse_column_numbers(data: Sequence[Line], separator: str) -> None:
    """pandas heads unnamed columns 0, 1, ..., which is also a point."""
    top, *rest = (split(text, separator) for _, text in data)
    if top != [str(i) for i in range(len(top))] or len(rest) < 2:
        return
    if not all(is_number(cell) and ("." in cell or "," in cell) for cells in rest for cell in cells):
        return
    values = [value_of(cells[0], "," if "," in cells[0] else ".") or 0.0 for cells in [top, *rest]]
    if len(top) == 1 and values == sorted(values):
        return  # A grid that starts at 0.
    raise InputError(
        f"row {data[0][0]} is {shown(data[0][1])}, which may be a point or the numbers of the columns. "
        "Put the strategies' names above it if it is a point, or in its place if it is not."
    )


def _hint(columns: int, names: Sequence[str], separator: str) -> str:
    if separator == "," and columns == 2 * len(names):
        return " If its commas are decimal marks, add a header and separate the columns with semicolons."
    has_one_more = columns == len(names) + 1
    return " If its first column is an index, add a header that leaves it unnamed." * has_one_more
