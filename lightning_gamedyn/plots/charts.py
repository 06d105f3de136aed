"""Logged numbers against model time, as SVG, so that the reader's browser sets names in any script."""

from collections.abc import Mapping, Sequence

from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure

from lightning_gamedyn.plots import style

Series = tuple[Sequence[float], Sequence[float]]

_LONGEST_NAME = 24  # characters, which leaves the lines half of their panel


def comparison_chart(panels: Mapping[str, tuple[Series, Series]]) -> Figure:
    """Draw a distance and its floor in each titled panel."""
    figure = _panels(list(panels))
    for axes, (distance, floor) in zip(figure.axes, panels.values(), strict=True):
        axes.fill_between(*floor, color=style.SDE, alpha=0.15)
        axes.plot(*floor, ".-", color=style.SDE, label="floor: SDE against SDE")
        axes.plot(*distance, ".-", color=style.MAP, label="map against SDE")
        axes.set_ylim(bottom=0)
    style.caption(figure, axes.get_lines()[::-1])
    return figure


def lines_chart(panels: Mapping[str, Mapping[str, Series]]) -> Figure:
    """Draw named lines in each titled panel."""
    figure = _panels(list(panels))
    for axes, lines in zip(figure.axes, panels.values(), strict=True):
        for times, values in lines.values():
            axes.plot(times, values, marker="." if len(times) == 1 else "")
        # With more lines than colours, a legend would mislead.
        if len(lines) <= len(TABLEAU_COLORS):
            legend = axes.legend(axes.lines, list(map(_cut, lines)), loc=(1, 0), frameon=False, fontsize=8.5)
            for text in legend.get_texts():
                text.set(**style.PLAIN)
    return figure


def _panels(titles: list[str]) -> Figure:
    figure = style.new_figure(9.9, 2.9)
    for place, title in enumerate(titles, 1):
        axes = figure.add_subplot(1, len(titles), place, xlabel="model time t")
        axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
        style.set_title(axes, title)
        style.finish(axes)
    return figure


def _cut(name: str) -> str:
    """Shorten a name, and drop the control characters that XML forbids."""
    name = "".join(filter(str.isprintable, name))
    return name if len(name) <= _LONGEST_NAME else f"{name[:12]}…{name[-11:]}"
