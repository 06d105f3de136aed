"""The same starting points followed by the SDE and by the map."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from lightning_gamedyn.plots import style
from lightning_gamedyn.plots.view import Marks, View

_COLOURS = ("#f58518", "#8c4fb5", "#2e9e4f", "#8c6d31", "#e377c2", "#17becf")


def trajectories_figure(
    times: Sequence[float],
    simulated: np.ndarray,
    mapped: np.ndarray,
    log_density: np.ndarray,
    view: View,
    marks: Marks,
    note: str = "",
) -> Figure:
    """Draw paths ``(times, n, k)`` in the plane, or against time if ``k`` is 1.

    The map's paths get a shaded circle wherever ``log_density``, ``(times, n)``, is finite.
    """
    if len(view.names) == 1:
        clock = np.broadcast_to(np.reshape(times, (-1, 1, 1)), simulated.shape)
        simulated, mapped = (np.concatenate([clock, paths], axis=2) for paths in (simulated, mapped))
        marks = Marks(np.insert(marks.points, 0, times[-1], axis=1), marks.kinds)
        low, high = np.insert(view.low, 0, -0.04 * times[-1]), np.insert(view.high, 0, 1.04 * times[-1])
        view = View(["t", *view.names], np.insert(view.walls, 0, np.inf, axis=1), low, high)
    figure = style.new_figure(10.2, 5.0)
    panels = [view.add_axes(figure, 1, 2, place) for place in (1, 2)]
    titles = ("Paths of the SDE", "Paths of the map")
    for axes, paths, title, width in zip(panels, (simulated, mapped), titles, (1.1, 1.8), strict=True):
        for index in range(paths.shape[1]):
            colour = _COLOURS[index % len(_COLOURS)]
            axes.plot(*paths[:, index].T, color=colour, linewidth=width, zorder=3)
            axes.plot(*paths[0, index], marker="s", markersize=6, color=colour, zorder=4)
            axes.plot(*paths[-1, index], marker="o", markersize=5, color=colour, zorder=4)
        style.set_title(axes, title)
        entries = view.draw_marks(axes, marks)
    ends = [style.dot(style.GREY, "t = 0", marker="s"), style.dot(style.GREY, f"t = {times[-1]:.6g}")]
    style.caption(figure, ends + entries, note)
    shaded = np.isfinite(log_density)
    if shaded.any():
        blues = ListedColormap(colormaps["Blues"](np.linspace(0.12, 0.95, 128)))
        shades = log_density[shaded] / np.log(10)
        circles = panels[1].scatter(*mapped[shaded].T, c=shades, cmap=blues, s=190, alpha=0.85, zorder=2)
        bar = figure.colorbar(circles, ax=panels[1], shrink=0.85)
        bar.set_label("density of the law there and then (log₁₀)", fontsize=9)
        bar.ax.tick_params(labelsize=8)
    return figure
