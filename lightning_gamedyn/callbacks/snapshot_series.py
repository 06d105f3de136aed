"""A series of pictures on one set of axes."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_gamedyn.arguments import is_list, shown
from lightning_gamedyn.callbacks import pictures
from lightning_gamedyn.callbacks.schedule import Moment
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.simulate.paths import preview

if TYPE_CHECKING:
    from lightning_gamedyn.plots import Scene, View

# The axes grow once this much more of a cloud would be seen.
_HIDDEN_SHARE = 0.01


def chosen_columns(strategies: Sequence[str] | None, sde: SDE, most: int) -> list[int]:
    """Return the columns to draw: those named, all if they fit, or else the first two."""
    if strategies is None:
        return list(range(sde.dim if sde.dim <= most else 2))
    names = list(strategies) if is_list(strategies) else [strategies]
    if not 1 <= len(names) <= most or any(
        name not in sde.domain.names or names.count(name) > 1 for name in names
    ):
        raise InputError(
            f"strategies is {shown(strategies)}. Give a list of at most {most} different names from "
            f"the game's: {shown(sde.domain.names)}."
        )
    return [sde.domain.names.index(str(name)) for name in names]


def projection_note(sde: SDE, columns: list[int]) -> str:
    return f"Projected on {len(columns)} of the {sde.dim} strategies." if len(columns) < sde.dim else ""


class SnapshotSeries:
    """Draws each scene as it comes, and keeps it in ``notes``.

    A logger keeps a picture as it was sent, so a few pilot paths go ahead to choose the axes. If the law
    still leaves them they grow, and ``close`` draws the earlier files again.
    """

    def __init__(
        self, name: str, notes: dict[str, Any], sde: SDE, columns: list[int], note: str = ""
    ) -> None:
        self._name, self._sde, self._columns = name, sde, columns
        self._note = f"{note} {projection_note(sde, columns)}".strip()
        if notes.get("columns") != columns:
            notes.pop("pilots", None)
            notes.update(columns=columns, scenes={}, limits=None)
        self._notes = notes

    def look_ahead(self, moment: Moment, initial: Initial, times: list[float]) -> None:
        """Note roughly where the law will be at ``times``."""
        if "pilots" not in self._notes and moment.trainer.is_global_zero:
            self._notes["pilots"] = preview(self._sde, initial, times, moment.module.seed)[..., self._columns]

    def add(self, moment: Moment, mapped: Tensor, simulated: Tensor) -> None:
        from lightning_gamedyn.plots import scene_figure

        rest_points = moment.rest_points
        if not moment.trainer.is_global_zero:
            return
        count = min(len(mapped), len(simulated))
        self._notes["scenes"][moment.t] = {
            "clouds": torch.stack([mapped[:count, self._columns], simulated[:count, self._columns]]),
            "marks": [[rest.point[column] for column in self._columns] for rest in rest_points],
            "kinds": [rest.kind for rest in rest_points],
        }
        self._make_room(self._scene(moment.t))
        self._notes["scenes"][moment.t]["drawn"] = self._notes["limits"]
        figure = scene_figure(self._scene(moment.t), self._view(), self._note)
        moment.show(f"snapshots/{self._name}", self._file(moment.t), figure)
        if moment.is_last and (overview := self.close(moment.trainer)):
            moment.pictures[f"snapshots/{self._name}_overview"] = overview

    def close(self, trainer: Trainer) -> Path | None:
        """Bring all files to the same axes, and return the path of the overview."""
        from lightning_gamedyn.plots import overview_figure, scene_figure

        if not self._notes["scenes"]:
            return None
        for t, stored in self._notes["scenes"].items():
            if stored.get("drawn") != self._notes["limits"]:
                pictures.save(trainer, self._file(t), scene_figure(self._scene(t), self._view(), self._note))
                stored["drawn"] = self._notes["limits"]
        scenes = [self._scene(t) for t in self._notes["scenes"]]
        return pictures.save(
            trainer, f"{self._name}_overview", overview_figure(scenes, self._view(), self._note)
        )

    def _file(self, t: float) -> str:
        # The number keeps files in order of time, whatever the units.
        return f"{self._name}_{list(self._notes['scenes']).index(t):03d}_t{t:.6g}"

    def _scene(self, t: float) -> "Scene":
        from lightning_gamedyn.plots import Marks, Scene

        stored = self._notes["scenes"][t]
        mapped, simulated = stored["clouds"].numpy()
        return Scene(t, mapped, simulated, Marks.of(stored["marks"], stored["kinds"], len(self._columns)))

    def _view(self) -> "View":
        from lightning_gamedyn.plots import View

        low, high = torch.tensor(self._notes["limits"], dtype=torch.float64).numpy()
        return View(*labels_and_walls(self._sde, self._columns), low, high)

    def _make_room(self, scene: "Scene") -> None:
        from lightning_gamedyn.plots import View

        clouds = [cloud for stored in self._notes["scenes"].values() for cloud in stored["clouds"].numpy()]
        clouds += list(self._notes["pilots"].numpy())
        wider = View.around(*labels_and_walls(self._sde, self._columns), clouds, scene.marks.points)
        if self._notes["limits"] is not None:
            view = self._view()
            gains = [wider.holds(x).mean() - view.holds(x).mean() for x in (scene.mapped, scene.simulated)]
            if max(gains) <= _HIDDEN_SHARE:
                return
        self._notes["limits"] = [wider.low.tolist(), wider.high.tolist()]


def labels_and_walls(sde: SDE, columns: list[int]) -> tuple[list[str], Any]:
    return [sde.domain.names[column] for column in columns], torch.stack(
        [sde.domain.lower, sde.domain.upper]
    )[:, columns].numpy()
