"""The few lines that end a run."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from lightning_gamedyn.diagnostics.checks import Row, percent, rows_with
from lightning_gamedyn.diagnostics.measurements import share_key
from lightning_gamedyn.diagnostics.verdict import judge, sources_told
from lightning_gamedyn.dynamics import finite_rows
from lightning_gamedyn.equilibria.tracker import CONTINUUM, EquilibriumTracker, RestPoint
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io import checkpoint
from lightning_gamedyn.io.run_files import PAGE, PICTURES
from lightning_gamedyn.report.places import coordinates, label, one_of_each, rounded
from lightning_gamedyn.solution import Solution

_SAMPLES = 10_000
_PLACES = 4
_LEAST_SHARE = 0.005
_COORDINATES = 5


def summary_lines(solution: Solution, rows: Sequence[Row], run_folder: str | os.PathLike) -> list[str]:
    """Return where the mass went, its distance from the SDE, the verdict, the sources, and where to look."""
    folder = Path(run_folder)
    lines = _where(solution, rows, _notes(folder))
    for row in rows_with("w2/exact", rows)[-1:]:
        lines.append(
            f"Distance to a direct simulation (the SDE) at t = {row['t']:.6g}: {rounded(row['w2/exact'])} "
            "(W2, the typical gap between matched samples)."
        )
        if "w2/floor" in row:
            lines.append(f"  chance alone gives {rounded(row['w2/floor'])} (the sampling floor)")
    verdict = judge(solution)
    lines.append(f"{verdict.headline}.")
    told = ("caution", "failed", *["skipped"] * (verdict.draws == "skipped"))
    for check in verdict.findings:
        if check.status in told or check.kind in ("rest", "density"):
            lines.append(f"  {check.message}")
    lines.append(sources_told(solution))
    if note := transfer_note(solution, rows):
        lines.append(note)
    places = {"Pictures": folder / PICTURES, "Report": folder / PAGE}
    return lines + [f"{name}: {path}" for name, path in places.items() if path.exists()]


def transfer_note(solution: Solution, rows: Sequence[Row]) -> str | None:
    """Say how far another start, pushed through the map, ends from the SDE."""
    measured = rows_with("transfer/w2", rows)
    if not measured:
        return None
    row = measured[-1]
    gap = (
        f"At t = {row['t']:.6g} the transferred start is {rounded(row['transfer/w2'])} from its own "
        f"direct simulation (sampling floor {rounded(row.get('transfer/floor', math.nan))})"
    )
    if "transfer/spread_ratio" in row:
        gap += f", with {row['transfer/spread_ratio']:.2f} times the simulation's spread"
    if solution.diffusion.vanishes:
        return f"{gap}. With no noise, transfer is as good as the map wherever the fitted start has mass."
    return f"{gap}. With noise, transfer is only approximate: for the exact law, fit from the new start."


def _notes(folder: Path) -> dict[str, Any]:
    try:
        return checkpoint.read(folder).get(checkpoint.CALLBACKS_KEY, {})
    except InputError:
        return {}


def _where(solution: Solution, rows: Sequence[Row], notes: dict[str, Any]) -> list[str]:
    t, tracker = solution.t_end, EquilibriumTracker(notes.get("equilibria", {}))
    samples = finite_rows(solution.domain.to_strategies(solution.cloud(_SAMPLES, 0).at(t).cpu()))
    if len(samples) == 0:
        return [f"At t = {t:.6g} all the mass has escaped."]
    low, middle, high = samples.quantile(samples.new_tensor([0.05, 0.5, 0.95]), dim=0)
    widths = (high - low).tolist()
    # Each side has its own scale, so that one long tail does not cost the other figures their digits.
    below, above = (side.clamp(min=(high - low) / 1000) for side in (middle - low, high - middle))
    low_text, middle_text, high_text = (
        coordinates(x.tolist(), scale.tolist(), _COORDINATES, digits=2, zeros=True)
        for x, scale in ((low, below), (middle, torch.minimum(below, above)), (high, above))
    )
    lines = [f"At t = {t:.6g} the median is {middle_text}; 5% to 95% runs from {low_text} to {high_text}."]
    last = {key: value for row in rows if row["t"] == t for key, value in row.items()}
    shares = [(last.get(share_key(n), 0.0), r) for n, r in one_of_each(tracker.at(t) or []).items()]
    top = sorted((pair for pair in shares if pair[0] >= _LEAST_SHARE), key=lambda pair: -pair[0])[:_PLACES]
    if top and sum(share for share, _ in top) < 0.5:
        lines.append(f"  none of the {len(shares)} rest points is nearest to more than {percent(top[0][0])}")
    else:
        # Nearest alone would mislead where the law circles a point, or only passes it.
        attracted = notes["attraction"]["shares"] if notes.get("attraction", {}).get("t") == t else {}
        for share, rest in top:
            pull = f", which attracts {percent(attracted[rest.number])}" if rest.number in attracted else ""
            lines.append(f"  {percent(share)} is nearest {_named(rest, widths)}{pull}")
    if "equilibrium/distance" in last:
        distance = rounded(last["equilibrium/distance"])
        lines.append(f"  the mean distance to the nearest rest point is {distance}")
    elif tracker.at(t) == []:
        lines.append("  no rest point was found" + " at that time" * tracker.moving)
    if tracker.moving and top:
        lines.append(f"  the payoffs change with time, so these equilibria hold at t = {t:.6g} only")
    if last.get("escaped"):
        lines.append(f"  {percent(last['escaped'])} has escaped")
    return lines


def _named(rest: RestPoint, widths: list[float]) -> str:
    if rest.number == CONTINUUM:
        return "a continuum of rest points"
    point = coordinates(rest.point, widths, _COORDINATES)
    noun = "Nash equilibrium" if rest.is_nash else "rest point"
    if rest.better_reply:
        noun, point = f"local {noun}", f"{point} (but {rest.better_reply})"
    return f"{label(rest.number)}, the {rest.stability} {noun} at {point}"
