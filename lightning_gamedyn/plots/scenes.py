"""Snapshots of the law: the SDE in blue, the map in orange, the rest points in red."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lightning_gamedyn.plots import style
from lightning_gamedyn.plots.view import Marks, View

_BINS = 60
_MOST_PANELS = 12
_SIDE = 5.8  # of a single scene, in inches


class Scene(NamedTuple):
    """Equally many samples ``(n, k)`` of the map and of the SDE at one time. Escaped rows are NaN."""

    t: float
    mapped: np.ndarray
    simulated: np.ndarray
    marks: Marks


def scenes_figure(scenes: Sequence[Scene], view: View, note: str = "") -> Figure:
    """Draw one scene, or several side by side: all of them, or twelve spread evenly."""
    chosen = np.linspace(0, len(scenes) - 1, min(len(scenes), _MOST_PANELS)).round().astype(int)
    columns = min(len(chosen), 4 if len(chosen) in (4, 7, 8) or len(chosen) > 9 else 3)
    rows = math.ceil(len(chosen) / columns)
    if len(chosen) == 1:
        figure = style.new_figure(_SIDE, 4.2 if len(view.names) == 1 else _SIDE)
    else:
        side = 3.7 if len(view.names) == 3 else 3.1
        figure = style.new_figure(side * columns, side * rows + 0.4)
    entries: dict[object, Line2D] = {}
    for place, index in enumerate(chosen, 1):
        axes = view.add_axes(figure, rows, columns, place)
        drawn = _draw(axes, scenes[index], view, size=9 if len(chosen) == 1 else 4)
        entries |= {entry.get_label(): entry for entry in drawn}
    style.caption(figure, list(entries.values()), note)
    return figure


def _draw(axes: Any, scene: Scene, view: View, size: float) -> list[Line2D]:
    clouds = (scene.simulated, scene.mapped)
    if len(view.names) == 1:
        _histograms(axes, clouds, view)
    else:
        # The two clouds take turns, so that neither is painted over the other.
        points = np.stack(clouds, axis=1).reshape(-1, len(view.names))
        colours = np.tile(to_rgba_array([style.SDE, style.MAP]), (len(scene.mapped), 1))
        seen = view.holds(points)
        flat = {"depthshade": False} if len(view.names) == 3 else {}
        axes.scatter(*points[seen].T, c=colours[seen], s=size, alpha=0.7, linewidths=0, zorder=3, **flat)
    unseen = [1 - view.holds(cloud).mean() for cloud in clouds]
    if max(unseen) >= 0.01:
        text = f"out of view: {unseen[0]:.0%} of the SDE, {unseen[1]:.0%} of the map"
        axes.annotate(text, (0.99, 0.99), xycoords="axes fraction", ha="right", va="top", fontsize=7)
    style.set_title(axes, f"t = {scene.t:.6g}")
    return [style.dot(style.SDE, "SDE"), style.dot(style.MAP, "map"), *view.draw_marks(axes, scene.marks)]


def _histograms(axes: Any, clouds: Sequence[np.ndarray], view: View) -> None:
    (low,), (high,) = view.within_walls()
    edges = np.linspace(low, high, _BINS + 1)
    for cloud, colour in zip(clouds, (style.SDE, style.MAP), strict=True):
        counts, _ = np.histogram(cloud[view.holds(cloud), 0], edges)
        density = counts / len(cloud) / np.diff(edges)
        axes.stairs(density, edges, color=colour, fill=True, alpha=0.25)
        axes.stairs(density, edges, color=colour, linewidth=1.4)
    axes.set_ylim(bottom=0)
    axes.set_ylabel("density", fontsize=10)
