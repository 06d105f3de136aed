"""A series of snapshots on one set of axes."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from lightning_gamedyn.equilibria.tracker import RestPoint
from lightning_gamedyn.plots.scenes import Scene, scenes_figure
from lightning_gamedyn.plots.view import Marks, Projection, View

# The axes grow once this much more of a cloud would be seen.
_HIDDEN_SHARE = 0.01


class SnapshotSeries:
    """Draws each scene as it comes, and keeps it in ``notes``. Each figure comes with its file's name.

    A logger keeps a picture as it was sent, so a few pilot paths go ahead to choose the axes. If the law
    still leaves them they grow, and ``close`` draws the earlier scenes again.
    """

    def __init__(self, name: str, notes: dict[str, Any], projection: Projection, note: str = "") -> None:
        self.name, self._notes, self._projection = name, notes, projection
        self._note = f"{note} {projection.note}".strip()
        if notes.get("columns") != projection.columns:
            notes.pop("pilots", None)
            notes.update(columns=projection.columns, scenes={}, limits=None)

    def add(
        self, t: float, clouds: list[Tensor], rest_points: list[RestPoint], pilots: Callable[[], Tensor]
    ) -> tuple[str, Figure]:
        """Draw equally many samples of the map and of the SDE."""
        if "pilots" not in self._notes:
            self._notes["pilots"] = self._projection.placed(pilots())
        points, kinds = self._projection.marks(rest_points)
        placed = self._projection.placed(torch.stack(clouds))
        self._notes["scenes"][t] = {"clouds": placed, "marks": points.tolist(), "kinds": kinds}
        self._make_room(self._scene(t))
        return self._drawn(t)

    def close(self) -> Iterator[tuple[str, Figure]]:
        """Yield the scenes whose axes are out of date, and last the overview."""
        for t, stored in self._notes["scenes"].items():
            if stored.get("drawn") != self._notes["limits"]:
                yield self._drawn(t)
        if scenes := [self._scene(t) for t in self._notes["scenes"]]:
            yield f"{self.name}_overview", scenes_figure(scenes, self._view(), self._note)

    def _drawn(self, t: float) -> tuple[str, Figure]:
        self._notes["scenes"][t]["drawn"] = self._notes["limits"]
        # The number keeps files in order of time, whatever the units.
        name = f"{self.name}_{list(self._notes['scenes']).index(t):03d}_t{t:.6g}"
        return name, scenes_figure([self._scene(t)], self._view(), self._note)

    def _scene(self, t: float) -> Scene:
        stored = self._notes["scenes"][t]
        mapped, simulated = stored["clouds"].numpy()
        marks = Marks(np.reshape(stored["marks"], (-1, mapped.shape[1])), stored["kinds"])
        return Scene(t, mapped, simulated, marks)

    def _view(self) -> View:
        return self._projection.between(*np.array(self._notes["limits"]))

    def _make_room(self, scene: Scene) -> None:
        clouds = [cloud for stored in self._notes["scenes"].values() for cloud in stored["clouds"].numpy()]
        clouds += list(self._notes["pilots"].numpy())
        wider = self._projection.around(clouds, scene.marks.points)
        if self._notes["limits"] is not None:
            view = self._view()
            gains = [wider.holds(x).mean() - view.holds(x).mean() for x in (scene.mapped, scene.simulated)]
            if max(gains) <= _HIDDEN_SHARE:
                return
        self._notes["limits"] = [wider.low.tolist(), wider.high.tolist()]
