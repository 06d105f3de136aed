"""The axes that a series of pictures shares, and the equilibria drawn on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from lightning_gamedyn.arguments import is_list, shown
from lightning_gamedyn.dynamics import Box
from lightning_gamedyn.equilibria.tracker import RestPoint, positions
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.plots import style

_MARGIN = 0.08
_TAIL = 0.005
# Three shares are a point in a triangle, whose corners are the pure actions.
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, 0.75**0.5]])
_LOW, _HIGH = np.array([-0.06, -0.1]), np.array([1.06, 0.96])
_LABELS = (((-6, -9), "left", "top"), ((6, -9), "right", "top"), ((0, 7), "center", "bottom"))
_KINDS: dict[str, tuple[str, dict[str, Any]]] = {
    "other": ("rest point, not stable", {"ms": 6, "markerfacecolor": "white", "markeredgewidth": 1.6}),
    "continuum": ("continuum of rest points", {"markersize": 2, "marker": "D"}),
    "stable": ("stable equilibrium", {"markersize": 8, "markeredgecolor": "white"}),
}


class Marks(NamedTuple):
    """Rest points, ``(m, k)``, each of the kind "stable", "continuum" or "other"."""

    points: np.ndarray
    kinds: Sequence[str]


class Projection:
    """The strategies to draw: those named, all if there are at most ``most``, or else the first two.

    The three shares of a population are drawn in a triangle, and then take two axes.
    """

    def __init__(self, domain: Box, strategies: Any, most: int) -> None:
        populations, domain = domain.populations, domain.strategies
        triples = [[domain.names[i] for i in columns] for columns in populations if len(columns) == 3]
        if strategies is None:
            # A population's last share follows from its others.
            implied = {domain.names[columns[-1]] for columns in populations}
            free = [name for name in domain.names if name not in implied]
            strategies = triples[0] if triples else free if len(free) <= most else free[:2]
        self.names = names = list(strategies) if is_list(strategies) else [strategies]
        self.is_triangle = any(len(names) == 3 and all(name in names for name in each) for each in triples)
        are_known = all(name in domain.names and names.count(name) == 1 for name in names)
        if not (are_known and 1 <= len(names) <= most + self.is_triangle):
            raise InputError(
                f"strategies is {shown(strategies)}. Give a list of at most {most} different names from "
                f"the game's: {shown(domain.names)}."
            )
        self.columns = [domain.names.index(name) for name in names]
        self._dim = domain.dim
        far = torch.full((domain.dim,), torch.inf, dtype=torch.float64)
        self.walls = torch.stack(domain.to_walls(-far, far))[:, self.columns].numpy()
        hidden = set(range(domain.dim)) - set(self.columns)
        hidden -= {index for columns in populations if len(hidden & {*columns}) == 1 for index in columns}
        self.note = f"Projected on {len(names)} of the {domain.dim} strategies." * bool(hidden)

    def placed(self, points: Tensor) -> Tensor:
        """Return where ``(..., dim)`` strategies lie on the axes."""
        points = points[..., self.columns]
        return points @ points.new_tensor(_CORNERS) if self.is_triangle else points

    def around(self, clouds: Sequence[np.ndarray], marks: np.ndarray) -> "View":
        if self.is_triangle:
            return self.between(_LOW, _HIGH)
        return View.around(self.names, self.walls, clouds, marks)

    def between(self, low: np.ndarray, high: np.ndarray) -> "View":
        if self.is_triangle:
            return View(["", ""], np.empty((2, 0)), low, high, self.names)
        return View(self.names, self.walls, low, high)

    def marks(self, rest_points: list[RestPoint]) -> Marks:
        points = positions(rest_points).reshape(-1, self._dim)
        return Marks(self.placed(points).numpy(), [rest.kind for rest in rest_points])


@dataclass(frozen=True)
class View:
    """The names, walls ``(2, k)`` and limits of the strategies shown, or the ``corners`` of a triangle."""

    names: Sequence[str]
    walls: np.ndarray
    low: np.ndarray
    high: np.ndarray
    corners: Sequence[str] = ()

    @classmethod
    def around(
        cls, names: Sequence[str], walls: np.ndarray, clouds: Sequence[np.ndarray], marks: np.ndarray
    ) -> Self:
        """Frame the clouds, less their stragglers, and the marks no further off than the clouds are wide."""
        remaining = [cloud[np.isfinite(cloud).all(1)] for cloud in clouds]
        ends = [np.quantile(cloud, [_TAIL, 1 - _TAIL], axis=0) for cloud in remaining if len(cloud)]
        corners = np.concatenate(ends or [np.zeros((1, len(names)))])
        low, high = corners.min(0), corners.max(0)
        near = ((marks >= 2 * low - high) & (marks <= 2 * high - low) | (low == high)).all(1)
        corners = np.concatenate([corners, marks[near]])
        low, high = corners.min(0), corners.max(0)
        size = np.maximum(abs(low), abs(high))
        width = np.where(high - low > 1e-12 * size, high - low, np.where(size > 0, size, 1.0))
        return cls(names, walls, low - _MARGIN * width, high + _MARGIN * width)

    def within_walls(self) -> np.ndarray:
        """Return the limits, cut at the walls. A bin that reached over a wall would show a false dip."""
        cuts = (self.low < self.walls) & (self.walls < self.high)
        return np.where(cuts, self.walls, [self.low, self.high])

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(((points >= self.low) & (points <= self.high)).all(1))

    def add_axes(self, figure: Figure, *place: int) -> Any:
        """Return labelled axes: a line, a plane or a cube, by the number of strategies."""
        solid = len(self.names) == 3
        depth: dict[str, Any] = {"projection": "3d", "computed_zorder": False} if solid else {}
        axes: Any = figure.add_subplot(*place, **depth)
        if self.corners:
            _draw_triangle(axes, self.corners)
            return axes
        for letter, name, low, high in zip("xyz", self.names, self.low, self.high, strict=False):
            getattr(axes, f"set_{letter}lim")(low, high)
            getattr(axes, f"set_{letter}label")(name, fontsize=10, **style.PLAIN)
            # Labels of eight characters still fit side by side.
            axes.locator_params(axis=letter, nbins=4 if solid or letter == "x" else 6)
        if solid:
            axes.view_init(elev=24, azim=28)
            axes.set_box_aspect((1, 1, 0.95), zoom=0.88)
            axes.tick_params(labelsize=7.5, pad=0, grid_color=style.FAINT)
            for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
                axis.set_pane_color((0.975, 0.978, 0.985))
                axis.labelpad = -2
            return axes
        style.finish(axes)
        for line, walls in zip((axes.axvline, axes.axhline), self.walls.T, strict=False):
            for wall in walls[np.isfinite(walls)]:
                line(wall, color=style.GREY, linewidth=1.2, linestyle="--")
        return axes

    def draw_marks(self, axes: Any, marks: Marks) -> list[Line2D]:
        """Draw the rest points in view, and return their legend entries."""
        entries = []
        for kind, (label, look) in _KINDS.items():
            points = marks.points[self.holds(marks.points) & np.array([k == kind for k in marks.kinds], bool)]
            if not len(points):
                continue
            entries.append(style.dot(style.EQUILIBRIUM, label, **look))
            look = {"marker": "o", "linestyle": "", "color": style.EQUILIBRIUM, "zorder": 5} | look
            if len(self.names) == 1:
                floor = axes.get_xaxis_transform()
                axes.plot(points[:, 0], np.zeros(len(points)), transform=floor, clip_on=False, **look)
            else:
                axes.plot(*points.T, **look)
            if len(self.names) == 3 and kind != "continuum":
                # A stem to the floor gives the point its depth.
                for x, y, z in points:
                    axes.plot([x, x], [y, y], [self.low[2], z], c=style.EQUILIBRIUM, lw=0.7, ls=":", zorder=4)
        return entries[::-1]


def _draw_triangle(axes: Any, names: Sequence[str]) -> None:
    """Draw the edges, a line at each quarter of each share, and the actions' names."""
    axes.set(xlim=(_LOW[0], _HIGH[0]), ylim=(_LOW[1], _HIGH[1]), aspect="equal")
    axes.set_axis_off()
    for index, (name, (offset, across, up)) in enumerate(zip(names, _LABELS, strict=True)):
        corner, edge = _CORNERS[index], np.delete(_CORNERS, index, axis=0)
        axes.plot(*edge.T, color=style.GREY, linewidth=1.2, zorder=2)
        for share in (0.25, 0.5, 0.75):
            axes.plot(*(share * corner + (1 - share) * edge).T, color=style.FAINT, linewidth=0.6, zorder=1)
        look = {"ha": across, "va": up, "fontsize": 10} | style.PLAIN
        axes.annotate(name, corner, offset, textcoords="offset points", **look)
