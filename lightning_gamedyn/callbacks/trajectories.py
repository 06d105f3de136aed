"""A few starting points followed by the SDE and by the map."""

from collections.abc import Sequence
from functools import partial

from lightning_gamedyn.arguments import whole
from lightning_gamedyn.callbacks.schedule import Moment, Observer
from lightning_gamedyn.diagnostics.measurements import times_until
from lightning_gamedyn.diagnostics.trajectories import follow
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.module import GameDynamics
from lightning_gamedyn.plots.trajectories import trajectories_figure
from lightning_gamedyn.plots.view import Projection
from lightning_gamedyn.simulate import Paths

_MOST_PATHS = 100
_SPARE_PATHS = 8
_INTERVALS = 200


class Trajectories(Observer):
    """Draw paths of the SDE, and beside them the map's from the same starts, shaded by density, at t_end.

    Args:
        count: How many paths to draw.
        strategies: One or two names to draw. By default the first two. Three shares make a triangle.
    """

    _intervals = 0
    _samples = 1000

    def __init__(self, count: int = 3, strategies: Sequence[str] | None = None) -> None:
        super().__init__()
        self._count = whole("count", count)
        if self._count > _MOST_PATHS:
            raise InputError(f"count is {self._count}, but one picture holds at most {_MOST_PATHS} paths.")
        self._strategies = strategies

    def _check(self, module: GameDynamics) -> None:
        self._projection = Projection(module.sde.domain, self._strategies, most=2)

    def _observe(self, moment: Moment) -> None:
        module, shown, times = moment.module, self._projection, times_until(moment.t, None, _INTERVALS)
        marks = shown.marks(moment.rest_points)
        if not moment.trainer.is_global_zero:
            return
        # The shared paths take steps too long to draw, so these few have their own.
        count, h = self._count + _SPARE_PATHS, self._schedule.h
        own = partial(Paths, module.sde, module.initial, count, seed=module.seed, horizon=moment.t)
        shared = module.current_fit.monte_carlo.paths
        # One second-order step for each drawn point may be short enough, at the start and at the end.
        is_smooth = h is None and times[1] <= min(own(scheme="heun").state.h, shared.state.h)
        paths = own(times[1], scheme="heun") if is_smooth else own(h)
        *both, shades = follow(module.solution, paths, times, self._count, shown.columns, moment.mapped)
        simulated, mapped = (shown.placed(each).numpy() for each in both)
        view = shown.around([*simulated, *mapped], marks.points)
        figure = trajectories_figure(times, simulated, mapped, shades.numpy(), view, marks, shown.note)
        moment.show("trajectories", "trajectories", figure)
