"""Which column is which strategy."""

import re
import unicodedata
from collections.abc import Container, Sequence

from lightning_gamedyn.arguments import counted, shown
from lightning_gamedyn.errors import InputError

_INDEX = re.compile(r"|unnamed:\d+|index|idx|id|row|level\d|#")
# What the density command adds to its points.
_LOG_DENSITY = "logprob"
_UNIT = re.compile(r"(?<=\S)\s*[(\[][^()\[\]]{0,40}[)\]]$")
_NUMBERED = re.compile(r"(\D*)(\d{1,9})")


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
        raise InputError(wrong_count(f"{where}, {shown(used)},", len(columns), names))
    column_of = {found[i]: i for i in columns if found[i] is not None}
    if len(column_of) == len(names):
        return [column_of[name] for name in names]
    remedy = f"Name the columns {shown(list(names))}, in any order."
    if column_of:
        absent = [name for name in names if name not in column_of]
        raise InputError(
            f"{where} is {shown(used)}, which names some strategies but not {shown(absent)}, "
            f"so it is unclear which column is which. {remedy}"
        )
    if _numbered_out_of_order(used):
        raise InputError(
            f"{where} is {shown(used)}. These are not the game's names and are out of order, "
            f"so it is unclear which column is which. {remedy}"
        )
    return columns


def _numbered_out_of_order(labels: Sequence[str]) -> bool:
    parts = [match.groups() for label in labels if (match := _NUMBERED.fullmatch(_key(label)))]
    numbers = [int(digits) for _, digits in parts]
    return len(parts) == len(labels) and len({stem for stem, _ in parts}) == 1 and numbers != sorted(numbers)


def wrong_count(what: str, columns: int, names: Sequence[str]) -> str:
    return (
        f"{what} has {counted(columns, 'column')}, but the game has "
        f"{counted(len(names), 'strategy', 'strategies')}, {shown(list(names))}. "
        "Give a row for each point, with one column for each strategy."
    )
