"""The row of units that may stand under a header."""

import re
from collections.abc import Sequence

from lightning_gamedyn.io.tables.cells import is_meant_as_number, is_missing, is_number

_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_SCALED = re.compile(r"(?:1(?:[ ,.']?000)+|'?000s?|10\^\d+) ?[^\d.,]{1,20}")
_COMMON = re.compile(
    r"[$€£¥₹%]|\b(?:units?|usd|eur|euros?|gbp|chf|jpy|cny|dollars?|cents?|[km]?g|t|tons?|tonnes?|[kmg]wh?"
    r"|[kcm]?m[23²³]?|l|h|hours?|s|pcs|pieces|percent|share)\b",
    re.IGNORECASE,
)


def may_be_units(cells: Sequence[str]) -> bool:
    """Whether a row holds words and no number, whole or damaged. A dash stands for no unit."""
    words = [cell for cell in cells if cell and not is_missing(cell)]
    if not words:
        return any(cells) and not "".join(cells).strip("-")
    return all(_is_unit(cell) or not is_meant_as_number(cell) for cell in words)


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row surely gives units."""
    return may_be_units(cells) and any(map(_is_unit, cells))


def _is_unit(cell: str) -> bool:
    if len(cell) > 100:
        return False
    if _BRACKETED.fullmatch(cell):
        # Accountants write a negative number in brackets.
        return not is_number(cell[1:-1]) or cell == "[1]"
    return bool(_SCALED.fullmatch(cell) or (_COMMON.search(cell) and not is_meant_as_number(cell)))
