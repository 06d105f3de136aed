"""The header: which column is which strategy, and the row of units that may stand under it."""

import math
import re
import unicodedata
from collections.abc import Container, Sequence

from lightning_gamedyn.arguments import counted, shown
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io.tables.cells import is_meant_as_number, is_missing, is_number

_INDEX = re.compile(r"|unnamed:\d+|index|idx|id|row|level\d|#")
# What the density command adds to its points.
_LOG_DENSITY = "logprob"
_UNIT = re.compile(r"(?<=\S)\s*[(\[][^()\[\]]{0,40}[)\]]$")
_NUMBERED = re.compile(r"(\D*)(\d{1,9})")
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_SCALED = re.compile(r"(?:1(?:[ ,.']?000)+|'?000s?|10\^\d+) ?[^\d.,]{1,20}")
_COMMON = re.compile(
    r"[$€£¥₹%]|\b(?:units?|usd|eur|euros?|gbp|chf|jpy|cny|dollars?|cents?|[km]?g|t|tons?|tonnes?|[kmg]wh?"
    r"|[kcm]?m[23²³]?|l|h|hours?|s|pcs|pieces|percent|share)\b",
    re.IGNORECASE,
)


def _key(label: str) -> str:
    return re.sub(r"[\s_'\"\u200b]+", "", unicodedata.normalize("NFKC", label).casefold())


def matches(labels: Sequence[str], names: Sequence[str]) -> list[str | None]:
    """Return the name that each label stands for: the same, but for case, blanks and a unit in brackets."""
    by_key: dict[str, str | None] = {}
    for name in names:
        # Strategies p and P can be told apart by their exact spelling alone.
        by_key[_key(name)] = None if _key(name) in by_key else name
    exact = set(names)
    return [
        label if label in exact else by_key.get(_key(label)) or by_key.get(_key(_UNIT.sub("", label[:200])))
        for label in labels
    ]


def is_index(label: str) -> bool:
    return _INDEX.fullmatch(_key(label)) is not None


def column_order(
    labels: Sequence[str], names: Sequence[str] | None, where: str, numeric: Container[int]
) -> list[int]:
    """Return the column of each strategy.

    ``where`` is what messages call the header, and ``numeric`` holds the columns that have numbers.
    """
    found = matches(labels, names or [])
    columns = list(range(len(labels)))
    while len(columns) > 1 and found[columns[0]] is None and is_index(labels[columns[0]]):
        columns.pop(0)
    if len(columns) > 1 and found[-1] is None and _key(labels[-1]) == _LOG_DENSITY:
        columns.pop()
    if names is None:
        return columns
    if set(names) <= set(found):
        # Remarks can be left aside. More numbers may be weights, or the strategies of another game.
        columns = [i for i in columns if found[i] is not None or i in numeric]
    used = [labels[i] for i in columns]
    if len(columns) != len(names):
        raise wrong_count(f"{where}, {shown(used)},", len(columns), names)
    column_of = {found[i]: i for i in columns if found[i] is not None}
    if len(column_of) == len(names):
        return [column_of[name] for name in names]
    header = f"{where} is {shown(used)}"
    doubt = f"so it is unclear which column is which. Name the columns {shown(list(names))}, in any order."
    if column_of:
        absent = [name for name in names if name not in column_of]
        raise InputError(f"{header}, which names some strategies but not {shown(absent)}, {doubt}")
    if _numbered_out_of_order(used):
        raise InputError(f"{header}. These are not the game's names and are out of order, {doubt}")
    return columns


def _numbered_out_of_order(labels: Sequence[str]) -> bool:
    parts = [match.groups() for label in labels if (match := _NUMBERED.fullmatch(_key(label)))]
    numbers = [int(digits) for _, digits in parts]
    return len(parts) == len(labels) and len({stem for stem, _ in parts}) == 1 and numbers != sorted(numbers)


def wrong_count(what: str, columns: int, names: Sequence[str], hint: str = "") -> InputError:
    return InputError(
        f"{what} has {counted(columns, 'column')}, but the game has "
        f"{counted(len(names), 'strategy', 'strategies')}, {shown(list(names))}. "
        f"Give a row for each point, with one column for each strategy.{hint}"
    )


def are_units(cells: Sequence[str], width: float = math.inf, named: bool = False) -> bool:
    """Whether a row gives units: words and no number, whole or damaged. A dash stands for no unit.

    Under a header with the game's names any words will do. Another header may have been a title.
    """
    words = [cell for cell in cells if cell and not is_missing(cell)]
    dashes = any(cells) and not "".join(cells).strip("-")
    may_be = all(_is_unit(cell) or not is_meant_as_number(cell) for cell in words) if words else dashes
    return may_be and (named or (len(cells) <= width and any(map(_is_unit, cells))))


def _is_unit(cell: str) -> bool:
    if len(cell) > 100:
        return False
    if _BRACKETED.fullmatch(cell):
        # Accountants write a negative number in brackets.
        return not is_number(cell[1:-1]) or cell == "[1]"
    return bool(_SCALED.fullmatch(cell) or (_COMMON.search(cell) and not is_meant_as_number(cell)))
