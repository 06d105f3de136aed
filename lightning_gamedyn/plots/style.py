"""The colours and the finish that all pictures share."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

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


class Margins(NamedTuple):
    """The inches around each panel. The defaults hold a title, labels and ticks of eight characters."""

    left: float = 0.85
    right: float = 0.15
    bottom: float = 0.48
    top: float = 0.35


# In inches. Matplotlib's layout engines would measure these, which takes longer than the drawing.
_LEGEND_ROW, _NOTE_LINE, _EDGE = 0.2, 0.16, 0.08
_CHARACTERS_AN_INCH = 14
# Zlib's default level takes twice as long, for files a few per cent smaller.
_COMPRESSION = 3


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, facecolor="white")


def arrange(figure: Figure, margins: Margins, entries: Sequence[Line2D] = (), note: str = "") -> None:
    """Space the figure's grid of panels, with a legend of the ``entries`` below and a note above."""
    (width, height), below, above = figure.get_size_inches(), 0.0, 0.0
    if entries:
        columns = min(len(entries), 4 if width < 7 else 6)
        spacing = {"handletextpad": 0.3, "columnspacing": 1.0, "borderaxespad": 0.2}
        figure.legend(
            handles=entries, loc="lower center", ncols=columns, frameon=False, fontsize=8.5, **spacing
        )
        below = _EDGE + _LEGEND_ROW * math.ceil(len(entries) / columns)
    if lines := textwrap.wrap(note, int(_CHARACTERS_AN_INCH * width)):
        figure.suptitle("\n".join(lines), y=1 - _EDGE / height, fontsize=9, color=INK, **PLAIN)
        above = _EDGE + _NOTE_LINE * len(lines)
    rows, columns = figure.axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    across, down = margins.left + margins.right, margins.bottom + margins.top
    figure.subplots_adjust(
        left=margins.left / width,
        right=1 - margins.right / width,
        bottom=(margins.bottom + below) / height,
        top=1 - (margins.top + above) / height,
        wspace=across / (width / columns - across),
        hspace=down / ((height - below - above) / rows - down),
    )


def set_title(axes: Any, text: str, size: float) -> None:
    # Given its height, Matplotlib does not measure the ticks to place it.
    axes.set_title(text, fontsize=size, y=1.0)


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


def render(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks still gives a useful picture.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        figure.savefig(buffer, format="png", dpi="figure", pil_kwargs={"compress_level": _COMPRESSION})
    return buffer.getvalue()
