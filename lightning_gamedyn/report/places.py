"""Rest points and numbers in words."""

import math
from collections.abc import Sequence

from lightning_gamedyn.equilibria.tracker import CONTINUUM, RestPoint

# All numbers below a billion are written out, so that large units do not mix two notations.
_WRITTEN_OUT = 9


def label(number: int) -> str:
    return "continuum" if number == CONTINUUM else f"E{number}"


def rounded(value: float, digits: int = 3) -> str:
    """Return a number with so many figures.

    >>> rounded(1893.2), rounded(0.012345), rounded(2.5e-7)
    ('1890', '0.0123', '2.5e-07')
    """
    return f"{float(f'{value:.{digits}g}'):.{_WRITTEN_OUT}g}"


def coordinates(
    point: Sequence[float], widths: Sequence[float], most: int, digits: int = 4, zeros: bool = False
) -> str:
    """Return the first few coordinates, each with ``digits`` figures on the scale of its width.

    >>> coordinates([1e6 + 0.25, 1 / 3, 1e-17, 4.0], [0.5] * 4, most=3)
    '(1000000.25, 0.3333, 0, …)'

    With ``zeros``, an estimate keeps the trailing zeros that show how fine it is.

    >>> coordinates([3.02, 14.2], [1.7, 11], most=3, digits=2, zeros=True)
    '(3.0, 14)'
    """
    entries = [_number(x, width, digits, zeros) for x, width in zip(point[:most], widths, strict=False)]
    if len(point) == 1:
        return entries[0]
    return "(" + ", ".join(entries + ["…"] * (len(point) > most)) + ")"


def one_of_each(rest_points: Sequence[RestPoint]) -> dict[int, RestPoint]:
    """Return the rest points by number, with the first point of a continuum standing for it."""
    return {rest.number: rest for rest in reversed(rest_points)}


def _number(value: float, width: float, digits: int, zeros: bool) -> str:
    if width == 0:
        return rounded(value, 6)
    place = math.floor(math.log10(width)) - digits + 1
    value = round(value, -place) + 0.0  # The sum turns -0 into 0.
    if zeros and -6 <= place < 0:
        return f"{value:.{-place}f}"
    needed = math.floor(math.log10(abs(value))) - place + 1 if value else 1
    return f"{value:.{min(max(needed, _WRITTEN_OUT), 15)}g}"
