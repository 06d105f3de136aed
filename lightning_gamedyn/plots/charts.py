"""Logged numbers against model time."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from lightning_gamedyn.plots import style

Series = tuple[Sequence[float], Sequence[float]]

_BESIDE: dict[str, Any] = {"frameon": False, "loc": "upper left", "bbox_to_anchor": (1, 1)}
_LONGEST_NAME = 24  # characters, which leaves the lines a third of their panel


def comparison_chart(panels: Mapping[str, tuple[Series, Series]]) -> Figure:
    """Draw a distance and its floor in each titled panel."""
    figure = style.new_figure(3.3 * max(len(panels), 2), 2.9)
    for place, (title, (distance, floor)) in enumerate(panels.items(), 1):
        axes = _time_axes(figure, 1, len(panels), place)
        axes.fill_between(floor[0], 0, floor[1], color=style.SDE, alpha=0.15, linewidth=0)
        axes.plot(*floor, color=style.SDE, linewidth=1.2, marker=".")
        axes.plot(*distance, color=style.MAP, linewidth=2, marker="o", markersize=4)
        axes.set_ylim(bottom=0)
        style.set_title(axes, title, 10)
    entries = [("map against SDE", style.MAP), ("floor: SDE against SDE", style.SDE)]
    style.arrange(
        figure, style.Margins(left=0.7), [style.dot(c, label, linestyle="-") for label, c in entries]
    )
    return figure


def shares_chart(shares: Mapping[str, Series]) -> Figure:
    figure = style.new_figure(9.9, 2.9)
    axes = _time_axes(figure, 1, 1, 1)
    for label, series in shares.items():
        axes.plot(*series, linewidth=2, label=label)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylabel("share of the mass nearest", fontsize=9)
    axes.legend(fontsize=9, **_BESIDE)
    style.arrange(figure, style.Margins(right=1.3, top=0.15))
    return figure


def means_chart(panels: Mapping[str, Mapping[str, Series]]) -> Figure:
    """Draw named lines in each titled panel."""
    figure = style.new_figure(9.9, 3.1)
    for place, (title, lines) in enumerate(panels.items(), 1):
        axes = _time_axes(figure, 1, len(panels), place)
        drawn = [axes.plot(*series, linewidth=1.6)[0] for series in lines.values()]
        style.set_title(axes, title, 10)
        # Beyond this the colours repeat.
        if len(lines) <= 10:
            axes.legend(drawn, [_cut(name) for name in lines], fontsize=8, **_BESIDE)
    longest = max(len(_cut(name)) for lines in panels.values() for name in lines)
    style.arrange(figure, style.Margins(left=0.7, right=0.6 + 0.075 * longest))
    return figure


def _cut(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[:12]}…{name[-11:]}"


def _time_axes(figure: Figure, *place: int) -> Any:
    axes = figure.add_subplot(*place)
    style.finish(axes)
    axes.locator_params(nbins=6)
    axes.set_xlabel("model time t", fontsize=9)
    return axes
