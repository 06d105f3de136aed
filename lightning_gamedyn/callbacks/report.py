"""The page that a fit leaves behind."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from lightning_gamedyn.callbacks.files import write_or_warn
from lightning_gamedyn.callbacks.schedule import Moment, Observer
from lightning_gamedyn.equilibria.basins import attraction
from lightning_gamedyn.io.run_files import PAGE
from lightning_gamedyn.module import GameDynamics
from lightning_gamedyn.report.page import page


class Report(Observer):
    """Write ``report.html`` at the end of a fit, also of one that fails or is stopped early.

    On the way it notes the rest points, so that the page can be written again without the game's class.
    """

    _samples = 10_000
    shows_density_error = True

    def __init__(self) -> None:
        super().__init__()

    def _check(self, module: GameDynamics) -> None:
        # Where rest points move, the page's slider stops only at the times noted.
        self._intervals = 10 if module.sde.drift.autonomous else 20

    def _observe(self, moment: Moment) -> None:
        if moment.rest_points and moment.is_last:
            self._schedule.state["attraction"] = attraction(moment.field, moment.mapped, moment.rest_points)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            folder, state = Path(trainer.default_root_dir), self._schedule.state
            write_or_warn(folder / PAGE, page(pl_module.solution, state["rows"], state, folder).encode())
