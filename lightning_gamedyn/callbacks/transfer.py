"""Another start pushed through the fitted map, beside the SDE from that start."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.callbacks.album import Album, chosen_columns
from lightning_gamedyn.callbacks.paths import SharedPaths, blank_escaped
from lightning_gamedyn.callbacks.watch import Moment, Watcher
from lightning_gamedyn.diagnostics.metrics import ExactWasserstein
from lightning_gamedyn.dynamics.escape import finite_rows
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.module import GameDynamics

_DRAWN = 1000
_COMPARED = 2 * _DRAWN
_APPROXIMATE = (
    "Another start, pushed through the fitted map. With noise this is only approximate: "
    "for the exact law, fit from the new start."
)


class Transfer(Watcher):
    """Push another start through the map, draw it beside its own SDE, and log the gap.

    With noise, transfer is approximate: the map's velocity holds the score of the law it was fitted to, so
    a narrower start stays too narrow. The exact route is a fit from the new start.
    """

    _intervals = 5
    _samples = _DRAWN

    def __init__(self, initial: Initial, times: Sequence[float] | None = None) -> None:
        """Set up the transfer.

        Args:
            initial: The other start.
            times: When to compare and draw, besides t_end. By default every fifth of the fit.
        """
        super().__init__(times)
        if not isinstance(initial, Initial):
            raise InputError(
                f"initial is {shown(initial)}. Give Transfer a start, such as Normal(0.5, 0.03)."
            )
        self._initial = initial

    def _check(self, module: GameDynamics) -> None:
        self._initial.check(module.sde.domain)
        self._own_paths: SharedPaths | None = None

    def _observe(self, moment: Moment) -> None:
        module, sde = moment.module, moment.module.sde
        if self._own_paths is None:
            saved = self._notes.setdefault("paths", {})
            self._own_paths = SharedPaths(module, self._initial, _COMPARED, self._watch.h, saved)
        start = self._initial.draw(_COMPARED, sde.domain, torch.Generator().manual_seed(module.seed))
        pushed = module.group.gather(module.solution.push(moment.shard(start), moment.t).cpu())
        pushed, simulated = blank_escaped([pushed, self._own_paths.at(moment.t)], self._notes)
        gap = moment.reduce(ExactWasserstein(_DRAWN), moment.shard(pushed), moment.shard(simulated))
        moment.row["transfer/w2"], moment.row["transfer/floor"] = gap["exact"].item(), gap["floor"].item()
        if _spread(simulated) > 0:
            moment.row["transfer/spread_ratio"] = _spread(pushed) / _spread(simulated)
        note = _APPROXIMATE if not sde.diffusion.vanishes else "Another start, pushed through the fitted map."
        album = Album("transfer", self._notes, sde, chosen_columns(None, sde, most=3), note)
        album.scout(moment, self._initial, self.times_for(module.t_end))
        album.add(moment, pushed[:_DRAWN], simulated[:_DRAWN])


def _spread(samples: Tensor) -> float:
    remaining = finite_rows(samples)
    offsets = remaining - remaining[:1]  # Exactly 0 for a point start, where the mean would round.
    return (offsets - offsets.mean(0)).square().sum(1).mean().sqrt().item()
