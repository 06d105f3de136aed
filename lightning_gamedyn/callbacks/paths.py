"""SDE paths that the ranks carry between them."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_gamedyn.dynamics.escape import Bulk
from lightning_gamedyn.initial import Initial, fingerprint
from lightning_gamedyn.simulate.paths import Paths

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
        self._settings = {"count": count, "h": h, "initial": fingerprint(initial, module.sde.domain)}
        device = "cpu" if module.device.type == "mps" else module.device  # MPS has no float64.
        rows = self._group.rows(count)
        self._baseline = Paths(module.sde, initial, count, h, module.seed, rows, device, module.t_end)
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
    now = Bulk.of(torch.cat(samples))
    low, high = saved.get("bulk", (now.low, now.high))
    saved["bulk"] = low, high = [low.minimum(now.low), high.maximum(now.high)]
    # A laggard where the law once was has not escaped. That ground gets half the margin of the present
    # bulk, or else a law that has contracted would count paths well on their way to infinity.
    past = Bulk(low.lerp(high, 0.25), low.lerp(high, 0.75))
    return [x.masked_fill((now.escaped(x) & past.escaped(x))[:, None], torch.nan) for x in samples]
