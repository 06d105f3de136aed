"""One self-contained page about a run."""

import base64
import copy
import hashlib
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from lightning_gamedyn.diagnostics.checks import Row, percent, rows_with
from lightning_gamedyn.diagnostics.measurements import MEAN, PAYOFF, Means, times_until
from lightning_gamedyn.diagnostics.verdict import judge, sources_told
from lightning_gamedyn.equilibria.basins import Attraction
from lightning_gamedyn.equilibria.tracker import EquilibriumTracker
from lightning_gamedyn.io.run_files import PICTURES
from lightning_gamedyn.plots.charts import Series, comparison_chart, lines_chart
from lightning_gamedyn.plots.style import render
from lightning_gamedyn.report.history import History
from lightning_gamedyn.report.places import coordinates, label, one_of_each, rounded
from lightning_gamedyn.report.summary import transfer_note
from lightning_gamedyn.solution import Solution

_MOST_COORDINATES = 12
_MOST_LISTED = 200
_MOST_LINES = 6
_MEAN_INTERVALS = 40
_DISTANCES = {
    "Exact W2": ("w2/exact", "w2/floor"),
    "Sliced W2, on more samples": ("w2/sliced", "w2/sliced_floor"),
    "Sliced W2 over the spread": ("w2/relative", "w2/relative_floor"),
}
_CAPTIONS = {
    "law*_overview.png": "Samples of the SDE and of the map",
    "trajectories.png": "The same starts followed by the SDE and by the map",
    "transfer_overview.png": "Another start, pushed through the map",
}


def page(solution: Solution, rows: Sequence[Row], notes: Mapping[str, Any], folder: Path) -> str:
    """Return the page. ``notes`` is what the callbacks kept, and may be empty."""
    history = History(solution, EquilibriumTracker(copy.deepcopy(notes.get("equilibria", {}))))
    attracted = history.attraction(notes.get("attraction"))
    files = resources.files(__package__)
    style, script, template = ((files / f"page.{kind}").read_text("utf-8") for kind in ("css", "js", "html"))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"percent": percent, "short": rounded, "time": "{:.6g}".format}
    return environment.from_string(template).render(
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        run=folder.resolve().name.encode(errors="replace").decode(),
        solution=solution,
        verdict=judge(solution),
        sources=sources_told(solution),
        data=history.for_browser(),
        tracker=history.tracker,
        equilibria=_table(history, attracted),
        most_listed=_MOST_LISTED,
        attracted=attracted,
        shares_chart=_shares_chart(history),
        **_means(solution, rows),
        compared=rows_with("w2/exact", rows),
        comparison_chart=_comparison_chart(rows),
        transfer=transfer_note(solution, rows),
        pictures=_pictures(folder / PICTURES),
    )


def _comparison_chart(rows: Sequence[Row]) -> str | None:
    measured = {title: keys for title, keys in _DISTANCES.items() if rows_with(keys[0], rows)}
    panels = {title: (_series(gap, rows), _series(floor, rows)) for title, (gap, floor) in measured.items()}
    return _svg(comparison_chart(panels)) if panels else None


def _means(solution: Solution, logged: Sequence[Row]) -> dict[str, Any]:
    """Return the chart of the means, and their last values. Without the game, payoffs come from the log."""
    means = Means(solution)
    rows: list[Row] = [{"t": t} | means.at(t) for t in times_until(solution.t_end, None, _MEAN_INTERVALS)]
    panels = {}
    for title, prefix, source, form in (
        ("Mean strategy", MEAN, rows, "{}"),
        ("Expected payoff", PAYOFF, rows if solution.game else logged, "player {}"),
    ):
        keys = dict.fromkeys(key for row in source for key in row if key.startswith(prefix))
        if keys:
            panels[title] = {form.format(key.removeprefix(prefix)): _series(key, source) for key in keys}
    chart = _svg(lines_chart(panels)) if panels else None
    last = {title: [(name, ys[-1]) for name, (_, ys) in lines.items()] for title, lines in panels.items()}
    return {"means_chart": chart, "last_means": last, "most_coordinates": _MOST_COORDINATES}


def _shares_chart(history: History) -> str | None:
    """Chart the rest points that ever hold most mass, if there is a choice between them."""
    largest = sorted(history.shares.items(), key=lambda item: -max(item[1].values()))[:_MOST_LINES]
    lines = {label(n): (list(shares), [100 * x for x in shares.values()]) for n, shares in sorted(largest)}
    return _svg(lines_chart({"Share of the mass nearest, in per cent": lines})) if len(lines) > 1 else None


def _series(key: str, rows: Sequence[Row]) -> Series:
    return [row["t"] for row in rows_with(key, rows)], [row[key] for row in rows_with(key, rows)]


def _table(history: History, attracted: Attraction | None) -> list[dict[str, Any]]:
    """Return the rest points at the end, those that hold most mass first."""
    t = history.solution.t_end
    entries = [
        {
            "label": label(number),
            "rest": rest,
            "where": coordinates(rest.point, history.widths, _MOST_COORDINATES),
            "nearest": history.shares[number][t],
            "attracts": attracted["shares"].get(number, 0.0) if attracted else 0.0,
        }
        for number, rest in sorted(one_of_each(history.tracker.at(t) or []).items())
    ]
    return sorted(entries, key=lambda entry: (-entry["attracts"], -entry["nearest"]))


def _pictures(folder: Path) -> list[tuple[str, str]]:
    return [
        (caption, _inline(path.read_bytes(), "png"))
        for pattern, caption in _CAPTIONS.items()
        for path in sorted(folder.glob(pattern))
    ]


def _svg(figure: Figure) -> str:
    return _inline(render(figure, "svg"), "svg+xml")


def _inline(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
