"""Bringing a checkpoint of an earlier release up to the present format. Steps see plain data only."""

from typing import Any

Data = dict[str, Any]


def upgrade(content: Data) -> None:
    """Rewrite a whole checkpoint in place, so that Lightning hands the result to the callbacks too."""
    if content["gamedyn"]["format"] == 1:
        _from_1(content["gamedyn"])


def _from_1(entry: Data) -> None:
    entry["domain"] = {"kind": "box"} | {key: entry.pop(key) for key in ("names", "lower", "upper")}
    entry["diffusion"] = {"kind": "diagonal", "sigma": entry.pop("sigma")}
    entry["map"] = entry.pop("path")
    for track in entry["map"]["tracks"]:
        track["segment"]["kind"] = "network" if entry["map"]["network"] else "ridge"
    entry["solver"] = _solver_from_1(entry["solver"])
    entry["format"] = 2


def _solver_from_1(state: Data) -> Data:
    return state
