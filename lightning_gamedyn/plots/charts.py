"""Logged numbers against model time, as SVG. Matplotlib would spend half a second on these few lines."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.ticker import MaxNLocator

from lightning_gamedyn.plots import style

Series = tuple[Sequence[float], Sequence[float]]

# In pixels: the page's width, a panel's top and bottom, a row of the legend, and a character.
_WIDTH, _TOP, _BOTTOM, _ROW, _CHARACTER = 950, 28, 228, 18, 7
_PADDING = 0.04  # of an axis, at each end
_LONGEST_NAME = 24  # characters, which leaves the lines half of their panel


def comparison_chart(panels: Mapping[str, tuple[Series, Series]]) -> bytes:
    """Draw a distance and its floor in each titled panel."""
    width = _WIDTH / 3
    svg = _svg(width * max(len(panels), 2), _BOTTOM + 70)
    for place, (title, (distance, floor)) in enumerate(panels.items()):
        panel = _Panel(svg, title, place * width, (place + 1) * width, [distance, floor], from_zero=True)
        panel.line(floor, style.SDE, marked=True, shaded=True)
        panel.line(distance, style.MAP, marked=True)
    for left, name, colour in (
        (60, "map against SDE", style.MAP),
        (220, "floor: SDE against SDE", style.SDE),
    ):
        _legend_entry(svg, left, _BOTTOM + 56, name, colour)
    return tostring(svg)


def shares_chart(shares: Mapping[str, Series]) -> bytes:
    percents = {name: (times, [100 * share for share in values]) for name, (times, values) in shares.items()}
    return lines_chart({"Share of the mass nearest, in per cent": percents}, from_zero=True)


def lines_chart(panels: Mapping[str, Mapping[str, Series]], from_zero: bool = False) -> bytes:
    """Draw named lines in each titled panel."""
    svg, width = _svg(_WIDTH, _BOTTOM + 46), _WIDTH / len(panels)
    for place, (title, lines) in enumerate(panels.items()):
        # With more lines than colours, a legend would mislead.
        names = [_cut(name) for name in lines] if len(lines) <= len(TABLEAU_COLORS) else []
        right = (place + 1) * width - max((30 + _CHARACTER * len(name) for name in names), default=0)
        panel = _Panel(svg, title, place * width, right, list(lines.values()), from_zero)
        for row, (series, colour) in enumerate(zip(lines.values(), cycle(map(str, TABLEAU_COLORS.values())))):
            panel.line(series, colour)
            if names:
                _legend_entry(svg, right, _TOP + _ROW * (row + 0.5), names[row], colour)
    return tostring(svg)


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float

    @classmethod
    def around(cls, lists: Sequence[Sequence[float]], from_zero: bool = False) -> "_Axis":
        values = [value for part in lists for value in part if math.isfinite(value)] + [0.0] * from_zero
        low, high = min(values, default=0.0), max(values, default=0.0)
        size = max(-low, high)
        padding = _PADDING * (high - low if high - low > 1e-12 * size else size or 1.0)
        return cls(low if from_zero else low - padding, high + padding)

    def share(self, value: float) -> float:
        return (value - self.low) / (self.high - self.low)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Return each tick's share of the axis, and a label with the digits that tell it from the next."""
        values = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
        place = -math.floor(math.log10(np.diff(values)[0]) + 0.01)
        digits = max(6, math.ceil(math.log10(max(-self.low, self.high))) + place)
        inside = [float(value) for value in values if self.low <= value <= self.high]
        return [(self.share(value), f"{round(value, place) + 0.0:.{digits}g}") for value in inside]


class _Panel:
    """Axes, with their grid and labels, between two distances from the chart's left edge."""

    def __init__(
        self, svg: Element, title: str, left: float, right: float, lines: list[Series], from_zero: bool
    ) -> None:
        self._svg = svg
        self._times = _Axis.around([times for times, _ in lines])
        self._values = _Axis.around([values for _, values in lines], from_zero)
        levels = self._values.ticks(6)
        self._left = left + 16 + _CHARACTER * max((len(label) for _, label in levels), default=0)
        self._width = right - 16 - self._left
        for share, label in levels:
            x, y = self._place(0, share)
            _add(svg, "path", d=f"M{x},{y}h{self._width}", stroke=style.FAINT)
            _add(svg, "text", label, x=x - 5, y=y + 4, text_anchor="end")
        room = 20 + _CHARACTER * max((len(label) for _, label in self._times.ticks(6)), default=0)
        for share, label in self._times.ticks(int(np.clip(self._width / room, 2, 6))):
            x, y = self._place(share, 0)
            _add(svg, "path", d=f"M{x},{y}V{_TOP}", stroke=style.FAINT)
            _add(svg, "text", label, x=x, y=y + 16, text_anchor="middle")
        _add(svg, "path", d=f"M{self._left},{_TOP}V{_BOTTOM}h{self._width}", stroke=style.INK, fill="none")
        middle: dict[str, Any] = {"x": self._place(0.5, 0)[0], "text_anchor": "middle"}
        _add(svg, "text", title, y=_TOP - 10, font_size=14, **middle)
        _add(svg, "text", "model time t", y=_BOTTOM + 35, font_size=12, **middle)

    def line(self, series: Series, colour: str, marked: bool = False, shaded: bool = False) -> None:
        """Draw a series, with a gap wherever it is not finite."""
        pieces: list[list[tuple[float, float]]] = [[]]
        for t, value in zip(*series, strict=True):
            if math.isfinite(value):
                pieces[-1].append(self._place(self._times.share(t), self._values.share(value)))
            else:
                pieces.append([])
        for piece in filter(None, pieces):
            path = "M" + "L".join(f"{x},{y}" for x, y in piece)
            if shaded:
                _add(self._svg, "path", d=f"{path}V{_BOTTOM}H{piece[0][0]}z", fill=colour, opacity=0.15)
            _add(self._svg, "path", d=path, stroke=colour, stroke_width=2, fill="none")
            for x, y in piece if marked or len(piece) == 1 else []:
                _add(self._svg, "circle", cx=x, cy=y, r=2.5, fill=colour)

    def _place(self, across: float, up: float) -> tuple[float, float]:
        return round(self._left + across * self._width, 1), round(_BOTTOM - up * (_BOTTOM - _TOP), 1)


def _svg(width: float, height: float) -> Element:
    size = {"width": f"{width:.0f}", "height": f"{height:.0f}", "viewBox": f"0 0 {width:.0f} {height:.0f}"}
    font = {"font-family": "sans-serif", "font-size": "11", "fill": style.INK}
    svg = Element("svg", {"xmlns": "http://www.w3.org/2000/svg"} | size | font)
    _add(svg, "rect", width="100%", height="100%", fill="white")
    return svg


def _add(svg: Element, tag: str, text: str | None = None, **attributes: Any) -> None:
    SubElement(
        svg, tag, {name.replace("_", "-"): str(value) for name, value in attributes.items()}
    ).text = text


def _legend_entry(svg: Element, x: float, y: float, name: str, colour: str) -> None:
    _add(svg, "path", d=f"M{x},{y}h18", stroke=colour, stroke_width=2)
    _add(svg, "text", name, x=x + 24, y=y + 4)


def _cut(name: str) -> str:
    """Shorten a name, and drop the control characters that XML forbids."""
    name = "".join(filter(str.isprintable, name))
    return name if len(name) <= _LONGEST_NAME else f"{name[:12]}…{name[-11:]}"
