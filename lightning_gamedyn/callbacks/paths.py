"""SDE paths that the ranks carry between them."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_gamedyn.baseline import Baseline
from lightning_gamedyn.bulk import Bulk
from lightning_gamedyn.initial import Initial

if TYPE_CHECKING:
    from lightning_gamedyn.module import GameDynamics


class SharedPaths:
    """A baseline of which each rank advances its share, and sees the whole.

    ``saved`` is kept up to date with the whole state. A checkpoint then needs no collective, so it can
    be written after an exception, and it loads on any number of ranks.
    """

    def __init__(
        self, module: "GameDynamics", initial: Initial, count: int, h: float | None, saved: dict[str, Any]
    ) -> None:
        self._group, self._saved = module.group, saved
        self._settings = {"count": count, "h": h, "initial": initial.spec()}
        device = "cpu" if module.device.type == "mps" else module.device  # MPS has no float64.
        rows = self._group.rows(count)
        self._baseline = Baseline(module.game, initial, count, h, module.seed, rows, device, module.t_end)
        self.start = self._group.gather(self._baseline.advance(0.0)).cpu()
        # Paths with other settings cannot be carried on, so these then catch up from the start.
        if saved.get("settings") == self._settings:
            self._baseline.load_state_dict(saved["state"])

    def at(self, t: float) -> Tensor:
        points = self._group.gather(self._baseline.advance(t)).cpu()
        state = self._baseline.state_dict()
        state["points"] = self._group.gather(state["points"])
        self._saved.update(settings=self._settings, state=state)
        return points


def blank_escaped(samples: list[Tensor], saved: dict[str, Any]) -> list[Tensor]:
    """Return the sets with NaN in their escaped rows, by one bulk for all. ``saved`` remembers the bulk."""
    bulk = Bulk.of(torch.cat(samples), Bulk(*saved["bulk"]) if "bulk" in saved else None)
    saved["bulk"] = [bulk.low, bulk.high]
    return [points.masked_fill(bulk.escaped(points)[:, None], torch.nan) for points in samples]
