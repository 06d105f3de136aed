"""Three shares as a point in a triangle, whose corners are the pure actions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_gamedyn.plots import style

CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, 0.75**0.5]])
LOW, HIGH = np.array([-0.06, -0.1]), np.array([1.06, 0.96])

_GRID = (0.25, 0.5, 0.75)
_LABELS = (((-6, -9), "left", "top"), ((6, -9), "right", "top"), ((0, 7), "center", "bottom"))


def draw_frame(axes: Any, names: Sequence[str]) -> None:
    """Draw the edges, a line at each quarter of each share, and the actions' names."""
    axes.set(xlim=(LOW[0], HIGH[0]), ylim=(LOW[1], HIGH[1]), aspect="equal")
    axes.set_axis_off()
    for index, (name, (offset, across, up)) in enumerate(zip(names, _LABELS, strict=True)):
        corner, edge = CORNERS[index], np.delete(CORNERS, index, axis=0)
        axes.plot(*edge.T, color=style.GREY, linewidth=1.2, zorder=2)
        for share in _GRID:
            axes.plot(*(share * corner + (1 - share) * edge).T, color=style.FAINT, linewidth=0.6, zorder=1)
        axes.annotate(
            name, corner, offset, textcoords="offset points", ha=across, va=up, fontsize=10, **style.PLAIN
        )
