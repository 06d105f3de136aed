"""How far the map's law is from the SDE's."""

from collections.abc import Sequence

from lightning_gamedyn.arguments import positive, whole
from lightning_gamedyn.callbacks.schedule import Moment, Observer
from lightning_gamedyn.diagnostics import checks, measurements
from lightning_gamedyn.diagnostics.metrics import least_spread
from lightning_gamedyn.errors import InputError

_MOST_POINTS = 10_000


class Wasserstein(Observer):
    """Log the distance from the map's samples to simulated paths, beside what sampling alone gives.

    Args:
        times: When to compare, besides t_end. By default every tenth of the fit.
        paths: How many SDE paths to simulate. The sliced distances use them all.
        h: A fixed Euler-Maruyama step. By default the paths take second-order steps that suit the game.
        points: How many samples a side the exact distance uses, if there are twice as many paths.
    """

    _logs = ("w2/", "escaped")

    def __init__(
        self,
        times: Sequence[float] | None = None,
        paths: int = 10_000,
        h: float | None = None,
        points: int = 1000,
    ) -> None:
        super().__init__(times)
        self._paths = whole("paths", paths, minimum=2)
        self._h = None if h is None else positive("h", h)
        self._points = whole("points", points)
        if self._points > _MOST_POINTS:
            raise InputError(
                f"points is {self._points:,}, but the exact solver takes minutes above {_MOST_POINTS:,}. "
                "For a finer comparison, raise paths and read w2/sliced."
            )

    def _observe(self, moment: Moment) -> None:
        module = moment.module
        mapped, simulated = moment.mapped, moment.simulated
        least = least_spread(module.sde, module.initial, simulated)
        moment.row |= measurements.distances(module.group, mapped, simulated, self._points, least)
        if check := checks.of_wasserstein([*self._schedule.state["rows"], {"t": moment.t, **moment.row}]):
            module.current_fit.record(check)
