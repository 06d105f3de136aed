"""How near the law is to the game's rest points."""

from collections.abc import Sequence

from lightning_gamedyn.arguments import Numbers
from lightning_gamedyn.callbacks.schedule import Moment, Observer
from lightning_gamedyn.diagnostics import measurements
from lightning_gamedyn.equilibria import corners
from lightning_gamedyn.equilibria.field import HUGE
from lightning_gamedyn.module import GameDynamics


class EquilibriumProximity(Observer):
    """Log the mean distance to the nearest rest point, and the share of the mass nearest to each.

    Args:
        times: When to measure, besides t_end. By default every tenth of the fit.
        low: The lower corner of the box to search for rest points. By default it follows the law.
        high: The upper corner.
    """

    _logs = ("equilibrium/", "escaped")
    _samples = 10_000

    def __init__(
        self, times: Sequence[float] | None = None, low: Numbers | None = None, high: Numbers | None = None
    ) -> None:
        super().__init__(times)
        self._region = (low, high)

    def _check(self, module: GameDynamics) -> None:
        low, high = self._region
        corners(module.solution.names, -HUGE if low is None else low, HUGE if high is None else high)

    def _observe(self, moment: Moment) -> None:
        group = moment.module.group
        moment.row["escaped"] = measurements.escaped(group, moment.mapped)
        if moment.rest_points:
            moment.row |= measurements.proximity(group, moment.mapped, moment.rest_points, moment.field)
