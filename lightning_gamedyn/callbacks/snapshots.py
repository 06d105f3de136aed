"""Pictures of the law at set times."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Trainer

from lightning_gamedyn.arguments import whole
from lightning_gamedyn.callbacks.schedule import Moment, Observer
from lightning_gamedyn.callbacks.snapshot_series import SnapshotSeries, chosen_columns
from lightning_gamedyn.errors import SolverError
from lightning_gamedyn.module import GameDynamics

# A histogram needs more samples than a scatter plot can show.
_POINTS_ON_A_LINE = 10_000


class Snapshots(Observer):
    """Draw the SDE in blue, the map in orange and the rest points in red, on axes fixed across times."""

    _intervals = 5

    def __init__(
        self,
        times: Sequence[float] | None = None,
        strategies: Sequence[str] | None = None,
        points: int = 1000,
    ) -> None:
        """Set up the pictures.

        Args:
            times: When to draw, besides t_end. By default every fifth of the fit.
            strategies: One to three names to draw. By default all of up to three, or else the first two.
            points: How many samples of each kind to draw.
        """
        super().__init__(times)
        self._strategies = strategies
        self._points = whole("points", points)

    @property
    def state_key(self) -> str:
        return self._generate_state_key(strategies=self._strategies)

    def _check(self, module: GameDynamics) -> None:
        self._columns = chosen_columns(self._strategies, module.sde, most=3)
        self._paths = max(self._points, _POINTS_ON_A_LINE) if len(self._columns) == 1 else self._points

    def _observe(self, moment: Moment) -> None:
        series = self._series(moment.module)
        series.look_ahead(moment, moment.module.initial, self.times_for(moment.module.t_end))
        series.add(moment, moment.mapped[: self._paths], moment.simulated[: self._paths])

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if isinstance(exception, SolverError) and trainer.is_global_zero:
            self._series(pl_module).close(trainer)

    def _series(self, module: GameDynamics) -> SnapshotSeries:
        chosen = (
            [] if self._strategies is None else [module.sde.domain.names[column] for column in self._columns]
        )
        return SnapshotSeries("_".join(["law", *chosen]), self._notes, module.sde, self._columns)
