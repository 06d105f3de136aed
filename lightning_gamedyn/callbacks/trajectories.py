"""A few starting points followed by the SDE and by the map."""

from collections.abc import Sequence

import torch

from lightning_gamedyn.arguments import whole
from lightning_gamedyn.callbacks.schedule import Moment, Observer, times_until
from lightning_gamedyn.callbacks.snapshot_series import chosen_columns, labels_and_walls, projection_note
from lightning_gamedyn.dynamics.escape import blank_escaped
from lightning_gamedyn.equilibria.tracker import RestPoint
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.module import GameDynamics
from lightning_gamedyn.simulate import Paths

_MOST_PATHS = 100
_SPARE_PATHS = 8
_INTERVALS, _SHADED_INTERVALS = 200, 5


class Trajectories(Observer):
    """Draw paths of the SDE, and beside them the map's from the same starts, shaded by density."""

    _intervals = 0
    _samples = 1000

    def __init__(self, count: int = 3, strategies: Sequence[str] | None = None) -> None:
        """Set up the picture, which is drawn at t_end.

        Args:
            count: How many paths to draw.
            strategies: One or two names to draw. By default the first two.
        """
        super().__init__()
        self._count = whole("count", count)
        if self._count > _MOST_PATHS:
            raise InputError(f"count is {self._count}, but one picture holds at most {_MOST_PATHS} paths.")
        self._strategies = strategies

    def _check(self, module: GameDynamics) -> None:
        self._columns = chosen_columns(self._strategies, module.sde, most=2)

    def _observe(self, moment: Moment) -> None:
        rest_points = moment.rest_points
        if moment.trainer.is_global_zero:
            self._draw(moment, rest_points)

    def _draw(self, moment: Moment, rest_points: list[RestPoint]) -> None:
        from lightning_gamedyn.plots import Marks, trajectories_figure
        from lightning_gamedyn.plots.trajectories import far_apart

        module, columns, times = moment.module, self._columns, times_until(moment.t, None, _INTERVALS)
        # The shared paths take steps too long to draw, so these few have their own.
        count, h = self._count + _SPARE_PATHS, self._schedule.h
        paths = Paths(module.sde, module.initial, count, h, module.seed, horizon=moment.t)
        simulated = torch.stack([paths.at(t) for t in times])
        remaining = blank_escaped([simulated[-1], moment.mapped], {})[0].isfinite().all(1)
        chosen = far_apart(paths.start[:, columns].numpy(), remaining.numpy(), self._count)
        mapped = module.solution.trajectories(paths.start[chosen], times).cpu()
        log_density = torch.full(mapped.shape[:2], torch.nan)
        for index in range(0, len(times), _INTERVALS // _SHADED_INTERVALS):
            law = module.solution.at(times[index])
            if law.has_density:
                log_density[index] = law.log_prob(mapped[index]).cpu()
        points = [[rest.point[column] for column in columns] for rest in rest_points]
        figure = trajectories_figure(
            torch.tensor(times, dtype=torch.float64).numpy(),
            simulated[:, chosen][..., columns].numpy(),
            mapped[..., columns].numpy(),
            log_density.numpy(),
            *labels_and_walls(module.sde, columns),
            Marks.of(points, [rest.kind for rest in rest_points], len(columns)),
            projection_note(module.sde, columns),
        )
        moment.show("snapshots/trajectories", "trajectories", figure)
