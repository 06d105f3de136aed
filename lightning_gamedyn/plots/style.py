"""The colours and the finish that all pictures share."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

SDE = "#2474b5"
MAP = "#f58518"
EQUILIBRIUM = "#d7191c"
INK = "#30343a"
FAINT = "#e4e6ea"
GREY = "#80858d"

# Names come from users: a dollar sign in one is not mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained", facecolor="white")


def finish(axes: Any) -> None:
    axes.tick_params(labelsize=8, colors=INK)
    axes.grid(color=FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
    for side in ("top", "right"):
        axes.spines[side].set_visible(False)


def dot(colour: str, label: str, **style: Any) -> Line2D:
    """Return a legend entry."""
    style = {"marker": "o", "linestyle": "", **style}
    return Line2D([], [], color=colour, label=label, **style)


def add_legend(figure: Figure, entries: list[Line2D]) -> None:
    columns = min(len(entries), 4 if figure.get_figwidth() < 7 else 6)
    figure.legend(
        handles=entries,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=8.5,
        handletextpad=0.3,
        columnspacing=1.0,
    )


def render(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks still gives a useful picture.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        figure.savefig(buffer, format=kind, dpi="figure")
    return buffer.getvalue()
