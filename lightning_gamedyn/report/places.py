"""Rest points in words."""

import math
from collections.abc import Sequence

from lightning_gamedyn.callbacks.atlas import CONTINUUM, RestPoint


def label(number: int) -> str:
    return "continuum" if number == CONTINUUM else f"E{number}"


def coordinates(point: Sequence[float], widths: Sequence[float], most: int, digits: int = 4) -> str:
    """Return the first few coordinates, each with ``digits`` figures on the scale of its width.

    >>> coordinates([1e6 + 0.25, 1 / 3, 1e-17, 4.0], [0.5] * 4, most=3)
    '(1000000.25, 0.3333, 0, …)'
    """
    entries = [_number(value, width, digits) for value, width in zip(point[:most], widths, strict=False)]
    return "(" + ", ".join(entries + ["…"] * (len(point) > most)) + ")"


def one_of_each(rest_points: Sequence[RestPoint]) -> dict[int, RestPoint]:
    """Return the rest points by number, with the first point of a continuum standing for it."""
    return {rest.number: rest for rest in reversed(rest_points)}


def _number(value: float, width: float, digits: int) -> str:
    if width == 0:
        return f"{value:.6g}"
    place = math.floor(math.log10(width)) - digits + 1
    value = round(value, -place) + 0.0  # The sum turns -0 into 0.
    needed = math.floor(math.log10(abs(value))) - place + 1 if value else 1
    return f"{value:.{min(max(needed, 6), 15)}g}"
