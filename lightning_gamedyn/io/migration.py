"""Bringing a checkpoint of an earlier release up to the present format."""

from collections.abc import Iterator

import torch

from lightning_gamedyn.diagnostics import checks
from lightning_gamedyn.io.record import Data
from lightning_gamedyn.io.schema import CHECK
from lightning_gamedyn.solution import Check


def upgrade(content: Data) -> None:
    """Rewrite a whole checkpoint in place, so that Lightning hands the result to the callbacks too."""
    if content["gamedyn"]["format"] == 1:
        _from_1(content["gamedyn"], content.get("gamedyn_watch", {}))
        # Format 1 stepped its optimizer by hand, and Lightning counts those steps elsewhere.
        if loop := content.get("loops", {}).get("fit_loop"):
            steps = loop["epoch_loop.manual_optimization.optim_step_progress"]
            loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"] = steps
    if (entry := content["gamedyn"])["format"] == 2:
        entry["densities"]["fitted_until"] = entry["solver"]["t"]
        entry |= {"own_maps": [], "format": 3}


def _from_1(entry: Data, shared: Data) -> None:
    # Its paths had other noise and steps, so they are simulated again if the fit goes on.
    shared |= {"equilibria": shared.pop("atlas", {}), "paths": {}}
    # Of two records of a kind the first stands, since the warnings come first.
    found: Data = {}
    for check in _checks_from_1(entry, shared.get("rows", [])):
        found.setdefault(check.kind, CHECK.write(check))
    entry["checks"], entry["paths"] = list(found.values()), {}
    entry["monte_carlo"] = {key: entry["witness"][key] for key in ("checked_at", "travelled")} | {"steps": 0}
    entry["seed"], entry["t_rest"], entry["rest"] = entry["settings"]["seed"], None, None
    entry["traced_game"] = None
    doubt = entry.pop("density_warning")
    entry["densities"] = {"found": [], "map_until": entry["solver"]["t"], "map_doubt": doubt}
    del entry["witness"], entry["warnings"]
    entry["domain"] = {"kind": "box"} | {key: entry.pop(key) for key in ("names", "lower", "upper")}
    entry["diffusion"] = {"kind": "constant", "sigma": entry.pop("sigma"), "correlation": None}
    entry["map"] = entry.pop("path")
    for track in entry["map"]["tracks"]:
        track["segment"]["kind"] = "network" if entry["map"]["network"] else "ridge"
        if entry["map"]["network"]:
            track["segment"]["method"] = "rk4"
        else:
            _ridges_from_1(track["segment"]["ridges"])
    entry["solver"] = _solver_from_1(entry["solver"])
    entry["format"] = 2


def _checks_from_1(entry: Data, rows: list[Data]) -> Iterator[Check]:
    """Format 1 kept its warnings as sentences, and the callbacks' figures as rows."""
    t, compared = entry["solver"]["t"], entry["witness"]["checked_at"]
    for text in entry["warnings"]:
        kind = "time_step" if "fixed step" in text else "escape" if "run off" in text else "monte_carlo"
        yield Check(kind, "failed", None, t, text)
    if text := entry["density_warning"]:
        kind = "lumpy_start" if "lumpy" in text else "boundary_layer"
        yield Check(kind, "caution", None, t, text, "density")
    if compared:
        yield Check("monte_carlo", "passed", None, compared, "A direct simulation finds no gross error.")
    if entry["solver"]["weak"] and entry["sigma"].any():
        yield Check("weak_form", "noted", None, t, "The solver used the weak form, which needs no score.")
    escapes = [
        checks.of_escape(r["t"], r["escaped"], r.get("escaped_sde", 0.0)) for r in rows if "escaped" in r
    ]
    yield from sorted(escapes, key=lambda check: -(check.value or 0))[:1]
    yield from filter(None, [checks.of_wasserstein(rows)])


def _ridges_from_1(ridges: Data) -> None:
    """Axial features moved every coordinate, as oblique ones do. Becoming such, they keep their rows of θ."""
    knots, widths = ridges["knots"], ridges["knot_widths"]
    axes = torch.eye(len(knots), dtype=knots.dtype).repeat_interleave(knots.shape[1], dim=1)
    ridges["normals"] = torch.cat([axes.to(knots), ridges["normals"]], dim=1)
    ridges["offsets"] = torch.cat([-knots.flatten(), ridges["offsets"]])
    ridges["widths"] = torch.cat([widths.flatten(), ridges["widths"]])
    ridges["knots"], ridges["knot_widths"] = knots[:, :0], widths[:, :0]


def _solver_from_1(state: Data) -> Data:
    renamed = {
        "survey": "statistics",
        "strain": "deformation",
        "strain_rate": "deformation_rate",
        "misfit": "residual",
        "first_misfit": "first_residual",
    }
    # Format 1 did not note when the weak form took over. The time reached is the latest that it can be.
    added = {"weak_since": state["t"] if state["weak"] else None, "normal": False}
    kept = {key: value for key, value in state.items() if key not in ("weak", "with_planes", "piled")}
    return {renamed.get(key, key): value for key, value in kept.items()} | added
