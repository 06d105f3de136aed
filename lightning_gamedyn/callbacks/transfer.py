"""Another start pushed through the fitted map, beside the SDE from that start."""

from collections.abc import Sequence

import torch

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.callbacks.schedule import Moment, Observer
from lightning_gamedyn.diagnostics import measurements
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.module import GameDynamics
from lightning_gamedyn.plots.series import SnapshotSeries
from lightning_gamedyn.plots.view import Projection
from lightning_gamedyn.simulate import Paths

_DRAWN = 1000
_COMPARED = 2 * _DRAWN
_PUSHED = "Another start, pushed through the fitted map."
_APPROXIMATE = f"{_PUSHED} With noise this is only approximate: for the exact law, fit from the new start."


class Transfer(Observer):
    """Push another start through the map, draw it beside its own SDE, and log the gap.

    With noise, transfer is approximate: the map's velocity holds the score of the law it was fitted to, so
    a narrower start stays too narrow. The exact route is a fit from the new start.

    Args:
        initial: The other start.
        times: When to compare and draw, besides t_end. By default every fifth of the fit.
    """

    _logs = ("transfer/",)
    _intervals = 5
    _samples = _DRAWN

    def __init__(self, initial: Initial, times: Sequence[float] | None = None) -> None:
        super().__init__(times)
        if not isinstance(initial, Initial):
            raise InputError(f"initial is {shown(initial)}. Give Transfer a start, such as Normal(0.5, 0.1).")
        self._initial = initial

    def _check(self, module: GameDynamics) -> None:
        if module.sde.drift.interacting:
            raise InputError(
                "Transfer has no meaning for payoffs that read the population: another start would change "
                "the drift itself. Remove the callback, and fit from the new start."
            )
        self._initial.check(module.sde.domain)
        self._own_paths: Paths | None = None

    def _observe(self, moment: Moment) -> None:
        module, sde = moment.module, moment.module.sde
        if self._own_paths is None:
            self._own_paths = self._schedule.new_paths(self._initial, _COMPARED, self._notes.get("paths", {}))
        start = self._initial.draw(_COMPARED, sde.domain, torch.Generator().manual_seed(module.seed))
        mine = sde.domain.to_strategies(start[module.group.rows(_COMPARED)])
        pushed = sde.domain.to_coordinates(module.group.gather(module.solution.push(mine, moment.t).cpu()))
        pushed, simulated = sde.domain.observed([pushed, self._own_paths.at(moment.t).cpu()], self._notes)
        self._notes["paths"] = self._own_paths.state_dict()
        moment.row |= measurements.transfer(module.group, pushed, simulated, _DRAWN)
        note = _PUSHED if sde.diffusion.vanishes else _APPROXIMATE
        series = SnapshotSeries("transfer", self._notes, Projection(sde.domain, None, most=3), note)
        moment.add_to(series, self._initial, self._times_in(module), [pushed[:_DRAWN], simulated[:_DRAWN]])
