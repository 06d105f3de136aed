"""A few starting points followed by the SDE and by the map."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_gamedyn.arguments import whole
from lightning_gamedyn.callbacks.album import chosen_columns, labels_and_walls, projection_note
from lightning_gamedyn.callbacks.watch import Moment, Watcher, schedule
from lightning_gamedyn.equilibria.tracker import RestPoint
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.module import GameDynamics

_MOST_PATHS = 100
_SPARE_PATHS = 8
_SHADED_INTERVALS = 5


class Trajectories(Watcher):
    """Draw paths of the SDE, and beside them the map's from the same starts, shaded by density."""

    _intervals = 200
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
        self._paths = self._count + _SPARE_PATHS

    def _check(self, module: GameDynamics) -> None:
        self._columns = chosen_columns(self._strategies, module.sde, most=2)

    def _observe(self, moment: Moment) -> None:
        settings = [self._count, self._columns, len(moment.paths)]
        if self._notes.get("settings") != settings:
            # A resume with other settings: these are other paths, seen from here on.
            self._notes.update(settings=settings, seen={})
        self._notes["seen"][moment.t] = moment.paths[: self._paths, self._columns].tolist()
        if moment.is_last:
            remaining = moment.simulated[: self._paths].isfinite().all(1)
            rest_points = moment.rest_points
            if moment.trainer.is_global_zero:
                starts = self._watch.paths.start[: self._paths, self._columns]
                self._draw(moment, _far_apart(starts, remaining, self._count), rest_points)

    def _draw(self, moment: Moment, chosen: list[int], rest_points: list[RestPoint]) -> None:
        from lightning_gamedyn.plots import Marks, trajectories_figure

        module, columns = moment.module, self._columns
        times = list(self._notes["seen"])
        simulated = torch.tensor(list(self._notes["seen"].values()), dtype=torch.float64)[:, chosen]
        mapped = module.solution.trajectories(self._watch.paths.start[chosen], times).cpu()
        log_density = torch.full(mapped.shape[:2], torch.nan)
        for t in schedule(moment.t, None, _SHADED_INTERVALS):
            index = min(range(len(times)), key=lambda i: abs(times[i] - t))
            law = module.solution.at(times[index])
            if law.has_density:
                log_density[index] = law.log_prob(mapped[index]).cpu()
        points = [[rest.point[column] for column in columns] for rest in rest_points]
        figure = trajectories_figure(
            torch.tensor(times, dtype=torch.float64).numpy(),
            simulated.numpy(),
            mapped[..., columns].numpy(),
            log_density.numpy(),
            *labels_and_walls(module.sde, columns),
            Marks.of(points, [rest.kind for rest in rest_points], len(columns)),
            projection_note(module.sde, columns),
        )
        moment.show("snapshots/trajectories", "trajectories", figure)


def _far_apart(starts: Tensor, remaining: Tensor, count: int) -> list[int]:
    """Choose paths that are easy to tell apart, and those that escape only if there are no others."""
    scaled = ((starts - starts[0]) / starts.std(0)).nan_to_num(0.0, 0.0, 0.0)
    room = remaining.double().mul(1e9)
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(int(room.argmax()))
        room = room.minimum(1 + (scaled - scaled[chosen[-1]]).norm(dim=1))
        room[chosen] = -1
    return chosen
