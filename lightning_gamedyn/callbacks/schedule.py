"""The clock and the samples that the observing callbacks share.

The SDE only runs forward, and a step of the fit may pass several times that callbacks ask for. So one
``Schedule`` visits all those times in order, and shows each ``Moment`` to the callbacks that asked for it.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from matplotlib.figure import Figure
from torch import Tensor

from lightning_gamedyn.arguments import Numbers, numbers, shown
from lightning_gamedyn.callbacks.files import log_picture, save_picture
from lightning_gamedyn.diagnostics.measurements import times_until
from lightning_gamedyn.equilibria.field import Field
from lightning_gamedyn.equilibria.tracker import EquilibriumTracker, RestPoint
from lightning_gamedyn.errors import InputError, SolverError
from lightning_gamedyn.flow import Cloud
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.io.checkpoint import CALLBACKS_KEY
from lightning_gamedyn.loop.clock import monitored
from lightning_gamedyn.module import GameDynamics
from lightning_gamedyn.plots.series import SnapshotSeries
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.simulate.paths import preview
from lightning_gamedyn.simulate.schemes import SchemeName
from lightning_gamedyn.stationary import horizons

MOST_TIMES = 10_000


class Observer(Callback):
    """A callback that looks at the law at set model times.

    Subclasses write ``_observe``, and keep whatever must outlive a resume in ``_notes``, as plain data.
    """

    _logs: tuple[str, ...] = ()  # how its keys begin
    _intervals = 10
    _samples = 0
    _paths = 0
    _h: float | None = None
    _region: tuple[Numbers | None, Numbers | None] = (None, None)

    def __init__(self, times: Sequence[float] | None = None) -> None:
        self._times = None if times is None else numbers("times", times, infinite=True).flatten().tolist()
        if self._times is not None and (min(self._times) < 0 or len(self._times) > MOST_TIMES):
            raise InputError(f"times is {shown(times)}. Give at most {MOST_TIMES:,} times, none below 0.")
        self._notes: dict[str, Any] = {}
        self._schedule: Any = None

    def times_for(self, t_end: float) -> list[float]:
        """Return the model times at which this callback looks, in a fit that ends at ``t_end``."""
        return times_until(t_end, self._times, self._intervals)

    def _times_in(self, module: GameDynamics) -> list[float]:
        """Return them as far as they are known. With no end in sight, the usual ones double."""
        if module.t_end < math.inf:
            return self.times_for(module.t_end)
        fit = module.current_fit
        doubling = takewhile(lambda t: t < fit.horizon, horizons(fit.first_horizon, (1.0,)))
        return times_until(fit.horizon, self._times or [0.0, *doubling], self._intervals)

    def _check(self, module: GameDynamics) -> None:
        """Raise InputError if the arguments do not suit the game."""

    def _observe(self, moment: "Moment") -> None:
        """Look at the law. Every rank is called, and a moment that was interrupted comes again."""
        raise NotImplementedError

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not isinstance(pl_module, GameDynamics):
            name, other = type(self).__name__, type(pl_module).__name__
            raise InputError(f"{name} watches a GameDynamics, not a {other}. Remove the callback.")
        self._check(pl_module)
        observers = [callback for callback in trainer.callbacks if isinstance(callback, Observer)]  # type: ignore[attr-defined]
        # The same callbacks may go on with their model under a new Trainer, or be given another model.
        if not self._schedule or (self._schedule.module, self._schedule.observers) != (pl_module, observers):
            schedule = Schedule(pl_module, observers)
            for observer in observers:
                observer._schedule, observer._notes = schedule, {}

    def on_model_time(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """GameDynamics calls this at the start of a fit, and after each step."""
        self._schedule.catch_up(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        # The solution up to the failure is intact, and is worth its pictures and its page.
        if isinstance(exception, SolverError):
            self.on_train_end(trainer, pl_module)

    def state_dict(self) -> dict[str, Any]:
        return self._notes

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._notes = state_dict

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[CALLBACKS_KEY] = self._schedule.state

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self._notes = {}
        self._schedule.restore(checkpoint.get(CALLBACKS_KEY, {}))


class Schedule:
    """What the observers of one fit have in common. ``state`` is plain data, equal on all ranks."""

    def __init__(self, module: GameDynamics, observers: list[Observer]) -> None:
        self.module, self.observers = module, observers
        self.h = min((observer._h for observer in observers if observer._h is not None), default=None)
        regions = (each._region for each in observers if any(x is not None for x in each._region))
        self.region = next(regions, (None, None))
        self.restore({})

    def restore(self, state: dict[str, Any]) -> None:
        self.state: dict[str, Any] = {"done": -1.0, "rows": [], "pictures": 0, "paths": {}, "equilibria": {}}
        self.state |= state
        self._paths: Paths | None = None
        self._cloud: Cloud | None = None

    def new_paths(self, start: Initial, count: int, saved: dict[str, Any]) -> Paths:
        """Return paths apart from the fit's own, which go on from a saved state if they can."""
        module, group = self.module, self.module.group
        end = module.t_end if module.t_end < math.inf else None
        scheme: SchemeName = "euler" if self.h else "heun"
        paths = Paths(module.sde, start, count, self.h, module.seed, scheme=scheme, horizon=end, group=group)
        paths.load_state_dict(saved)
        return paths

    def simulated(self, t: float) -> list[Tensor]:
        """Return the SDE's paths at t, if any observer wants them. They are the fit's own, if those serve."""
        count = max(observer._paths for observer in self.observers)
        paths = self.module.current_fit.monte_carlo.paths
        if self.h is None and count <= paths.count:
            return [paths.at(t)[:count]] if count else []
        self._paths = self._paths or self.new_paths(self.module.initial, count, self.state["paths"])
        points, self.state["paths"] = self._paths.at(t), self._paths.state_dict()
        return [points]

    def mapped(self, t: float) -> Tensor:
        """Return the map's samples at t."""
        module, count = self.module, max(max(each._samples, each._paths) for each in self.observers)
        if count <= module.current_fit.monte_carlo.paths.count:
            return module.current_fit.monte_carlo.mapped(module.solution.path, t)[:count]
        self._cloud = self._cloud or module.solution.cloud(count, module.seed, module.group.rows(count))
        return module.group.gather(self._cloud.at(t, module.solution.path))

    def catch_up(self, trainer: Trainer) -> None:
        """Visit every time that the fit has passed since the last call."""
        due: dict[float, list[Observer]] = {}
        for observer in self.observers:
            times = set(observer._times_in(self.module))
            # A callback that monitors a key reads it after every step, and would take an old value for a new.
            if self.module.t > 0 and any(key.startswith(observer._logs) for key in monitored(trainer)):
                times.add(self.module.t)
            for t in times:
                if self.state["done"] < t <= self.module.t:
                    due.setdefault(t, []).append(observer)
        for t in sorted(due):
            with isolate_rng(include_cuda=False), torch.no_grad():
                self._visit(Moment(self, trainer, t), due[t])

    def _visit(self, moment: "Moment", observers: list[Observer]) -> None:
        for observer in observers:
            observer._observe(moment)
        # Nothing is logged until all have looked, so a moment that is cut short leaves no trace.
        self.state["done"] = moment.t
        if moment.row:
            self.state["rows"].append({"t": moment.t, **moment.row})
            self.module.record(moment.row, moment.t)
        for key, path in moment.pictures.items():
            log_picture(self.module, key, path, moment.t, self.state["pictures"])
        self.state["pictures"] += bool(moment.pictures)


class Moment:
    """The law at one time. Samples are whole on every rank, and are computed when first asked for."""

    def __init__(self, schedule: Schedule, trainer: Trainer, t: float) -> None:
        self._schedule, self.trainer, self.module, self.t = schedule, trainer, schedule.module, t
        self.is_last = self.module.finished and t == self.module.t
        self.row: dict[str, float] = {}
        self.pictures: dict[str, Path] = {}

    @cached_property
    def _samples(self) -> list[Tensor]:
        clouds = [self._schedule.mapped(self.t), *self._schedule.simulated(self.t)]
        return [x.cpu() for x in self.module.sde.domain.observed(clouds, self._schedule.state)]

    @property
    def mapped(self) -> Tensor:
        """The map's samples, with NaN in the rows that escaped."""
        return self._samples[0]

    @property
    def simulated(self) -> Tensor:
        """The SDE's samples, with NaN in the rows that escaped."""
        return self._samples[1]

    @cached_property
    def tracker(self) -> EquilibriumTracker:
        samples, state = self.mapped, self._schedule.state
        # One rank searches, since machines that round differently might find different numbers of points.
        if self.trainer.is_global_zero:
            horizon, region = self.module.current_fit.horizon, self._schedule.region
            EquilibriumTracker(state["equilibria"]).update(self.module.sde, self.t, samples, horizon, *region)
        state["equilibria"] = self.trainer.strategy.broadcast(state["equilibria"])
        return EquilibriumTracker(state["equilibria"])

    @cached_property
    def rest_points(self) -> list[RestPoint]:
        return self.tracker.at(self.t) or []

    @property
    def field(self) -> Field:
        """The drift, frozen at this time, in the box that was searched."""
        return self.tracker.field(self.module.sde, self.t)

    def show(self, key: str, name: str, figure: Figure) -> None:
        """Save a picture, and log it under ``key`` once the moment is over. Rank 0 alone calls this."""
        if path := save_picture(self.trainer, name, figure):
            self.pictures[f"snapshots/{key}"] = path

    def add_to(
        self, series: SnapshotSeries, start: Initial, times: list[float], clouds: list[Tensor]
    ) -> None:
        """Draw the map's and the SDE's samples from a start, in a series that has the given times."""
        rest_points = self.rest_points
        if not self.trainer.is_global_zero:
            return
        pilots = partial(preview, self.module.sde, start, times, self.module.seed)
        self.show(series.name, *series.add(self.t, clouds, rest_points, pilots))
        # The overview comes last, so it is the one that is logged.
        for name, figure in series.close() if self.is_last else ():
            self.show(f"{series.name}_overview", name, figure)
