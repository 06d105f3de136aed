"""Error against time, with a panel for each table that compares methods."""

import io
import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from PIL import Image

from benchmarks import product
from benchmarks.results import METHOD, SECONDS, SETTING, SLICED, VARIATION, Table

_COLUMNS = 3
_STYLES = {
    product.NAME: ("#0072b2", "o"),
    "torchsde": ("#cc79a7", "D"),
    "Euler-Maruyama loop": ("#555555", "v"),
    "zuko flow": ("#d55e00", "s"),
    "kernel estimate": ("#e69f00", "^"),
    "py-pde": ("#009e73", "P"),
}


def draw(tables: list[Table], path: Path) -> None:
    tables = [table for table in tables if table.floor is not None]
    if not tables:
        return
    columns, rows = min(len(tables), _COLUMNS), math.ceil(len(tables) / _COLUMNS)
    figure = Figure(figsize=(max(4 * columns, 6), 3.2 * rows + 0.7), dpi=120, layout="constrained")
    for index, table in enumerate(tables, 1):
        _panel(figure.add_subplot(rows, columns, index), table)
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=max(3, 2 * columns - 1), frameon=False
    )
    # A palette makes the file a third of the size, which matters in a repository.
    full = io.BytesIO()
    figure.savefig(full, format="png")
    Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def _panel(axes: Axes, table: Table) -> None:
    error = SLICED if SLICED in table.rows[0] else VARIATION
    for method, (colour, marker) in _STYLES.items():
        if points := sorted((row[SECONDS], row[error]) for row in table.rows if row[METHOD] == method):
            axes.plot(*zip(*points, strict=True), color=colour, marker=marker, linewidth=1.2, label=method)
    ring = {"marker": "o", "markersize": 12, "fillstyle": "none", "color": _STYLES[product.NAME][0]}
    for row in table.rows:
        if row[SETTING] == "default":
            axes.plot(row[SECONDS], row[error], linestyle="", label="default settings", **ring)
    compiled = [(row[SECONDS] + row["Compile (s)"], row[error]) for row in table.rows if "Compile (s)" in row]
    if compiled:
        colour, marker = _STYLES["py-pde"]
        style = {"color": colour, "marker": marker, "fillstyle": "none", "linestyle": ""}
        axes.plot(*zip(*compiled, strict=True), label="py-pde with its compile time", **style)
    if table.floor:
        axes.axhline(table.floor, color="#888888", linestyle=":", label="floor of the measure")
    axes.set(xscale="log", yscale="log", xlabel=SECONDS, ylabel=error)
    axes.set_title(table.title, fontsize=11, loc="left")
    axes.margins(0.12)
    axes.grid(color="#e8e8e8")
    axes.spines[["top", "right"]].set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        marks = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else range(1, 10)
        axis.set_major_locator(LogLocator(subs=marks))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
