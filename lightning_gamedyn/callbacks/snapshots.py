"""Pictures of the law at set times."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Trainer

from lightning_gamedyn.arguments import whole
from lightning_gamedyn.callbacks.files import save_picture
from lightning_gamedyn.callbacks.schedule import Moment, Observer
from lightning_gamedyn.module import GameDynamics
from lightning_gamedyn.plots.series import SnapshotSeries
from lightning_gamedyn.plots.view import Projection

# A histogram needs more samples than a scatter plot can show.
_POINTS_ON_A_LINE = 10_000


class Snapshots(Observer):
    """Draw the SDE in blue, the map in orange and the rest points in red, on axes fixed across times.

    Args:
        times: When to draw, besides t_end. By default every fifth of the fit.
        strategies: One to three names to draw. By default all of up to three, or else the first two.
        points: How many samples of each kind to draw.
    """

    _intervals = 5

    def __init__(
        self,
        times: Sequence[float] | None = None,
        strategies: Sequence[str] | None = None,
        points: int = 1000,
    ) -> None:
        super().__init__(times)
        self._strategies = strategies
        self._points = whole("points", points)

    @property
    def state_key(self) -> str:
        return type(self).__qualname__ + repr({"strategies": self._strategies})

    def _check(self, module: GameDynamics) -> None:
        self._projection = Projection(module.sde.domain, self._strategies, most=3)
        on_a_line = len(self._projection.columns) == 1
        self._paths = max(self._points, _POINTS_ON_A_LINE) if on_a_line else self._points

    def _observe(self, moment: Moment) -> None:
        clouds = [moment.mapped[: self._paths], moment.simulated[: self._paths]]
        moment.add_to(self._series(), moment.module.initial, self._times_in(moment.module), clouds)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        # A fit that was stopped early gets its overview too.
        if not pl_module.finished and trainer.is_global_zero:
            for name, figure in self._series().close():
                save_picture(trainer, name, figure)

    def _series(self) -> SnapshotSeries:
        chosen = [] if self._strategies is None else self._projection.names
        return SnapshotSeries("_".join(["law", *chosen]), self._notes, self._projection)
