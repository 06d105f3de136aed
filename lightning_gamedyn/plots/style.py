"""The colours and the finish that all pictures share."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib import rc_context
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

_CHARACTERS_AN_INCH = 14
# Zlib's default level takes twice as long, for files a few per cent smaller. A date would make files differ.
_OPTIONS: dict[str, Any] = {"png": {"pil_kwargs": {"compress_level": 3}}, "svg": {"metadata": {"Date": None}}}


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, facecolor="white", layout="constrained")


def caption(figure: Figure, entries: Sequence[Line2D], note: str = "") -> None:
    """Put a legend of the ``entries`` below the panels, and a note above them."""
    width = figure.get_figwidth()
    look: dict[str, Any] = {"frameon": False, "fontsize": 8.5, "handletextpad": 0.3, "columnspacing": 1.0}
    figure.legend(handles=entries, loc="outside lower center", ncols=4 if width < 7 else 6, **look)
    if note:
        figure.suptitle(textwrap.fill(note, int(_CHARACTERS_AN_INCH * width)), fontsize=9, color=INK, **PLAIN)


def set_title(axes: Any, text: str) -> None:
    # Given its height, Matplotlib does not measure the ticks to place it.
    axes.set_title(text, fontsize=11, y=1.0)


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


def render(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(), rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        # A name in a script that the font lacks still gives a useful picture.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        if engine := figure.get_layout_engine():
            # Left in place, it would have the whole figure drawn twice.
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format=kind, dpi="figure", **_OPTIONS[kind])
    return buffer.getvalue()
