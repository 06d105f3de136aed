"""The law and its rest points at each stop of the page's time slider."""

import base64
from typing import Any

import numpy as np
import torch

from lightning_gamedyn.diagnostics.measurements import times_until
from lightning_gamedyn.dynamics import SDE, finite_rows
from lightning_gamedyn.equilibria.basins import Attraction, attraction
from lightning_gamedyn.equilibria.tracker import CONTINUUM, EquilibriumTracker, RestPoint, nearest
from lightning_gamedyn.plots.view import Projection, View
from lightning_gamedyn.report.places import label
from lightning_gamedyn.solution import Solution

_INTERVALS = 40
_SEARCHED_INTERVALS = 10
_MOST_STRATEGIES = 100
_MOST_MARKS = 200
# Sobol points, which in a few strategies give smoother histograms than 10,000 random ones.
_POINTS, _FEW_STRATEGIES = 4096, 12
_FRAMED = 1000
_BINS = 48
_LEVELS = 2**16 - 1


class History:
    """Follows one set of samples to the end, and fills in what the tracker lacks if the game is known."""

    @torch.no_grad()
    def __init__(self, solution: Solution, tracker: EquilibriumTracker) -> None:
        self.solution, self.tracker = solution, tracker
        self._sde = None if solution.game is None else SDE.of(solution.game)
        self.frames: list[dict[str, Any]] = []
        self.shares: dict[int, dict[float, float]] = {}
        self._extents: list[np.ndarray] = []
        # The second of only two shares says nothing new.
        self._shown = 1 if solution.domain.dim == 1 else min(solution.dim, _MOST_STRATEGIES)
        self._names = solution.names[: self._shown]
        self._walls = Projection(solution.domain, self._names, self._shown).walls
        cloud = solution.even_cloud(_POINTS if solution.dim <= _FEW_STRATEGIES else _POINTS // 2)
        unsearched = not tracker.times
        bulk: dict[str, Any] = {}
        for t in self._times():
            (self._last,) = solution.domain.observed([cloud.at(t).cpu()], bulk)
            if self._sde is not None and (unsearched or tracker.at(t) is None):
                tracker.update(self._sde, t, self._last, solution.t_end or 1.0)
            self._count_shares(t, tracker.at(t) or [])
            self.frames.append(self._frame(t))
        self.widths = np.subtract(self.frames[-1]["high"], self.frames[-1]["low"]).tolist()

    @torch.no_grad()
    def attraction(self, noted: Attraction | None) -> Attraction | None:
        """Return where the final law would settle, if that was noted or can be worked out."""
        sde, t = self._sde, self.solution.t_end
        if noted is not None and noted["t"] == t:
            return noted
        if sde and (rest_points := self.tracker.at(t)):
            return attraction(self.tracker.field(sde, t), self._last, rest_points)
        return None

    def for_browser(self) -> dict[str, Any]:
        """Return plain data with no NaN or infinity, which JSON cannot hold."""
        marks = {t: self._marks(t) for t in ([f["t"] for f in self.frames] if self.tracker.moving else [0.0])}
        points = np.reshape([mark["point"] for found in marks.values() for mark in found], (-1, self._shown))
        view, domain = View.around(self._names, self._walls, self._extents, points), self.solution.domain
        return {
            "names": self._names,
            "walls": [pair[np.isfinite(pair)].tolist() for pair in self._walls.T],
            "plane": Projection(domain, None, 2).columns[:2],
            "triangles": [columns for columns in domain.populations if len(columns) == 3],
            "low": view.low.tolist(),
            "high": view.high.tolist(),
            "marks": list(marks.values()),
            "frames": self.frames,
        }

    def _times(self) -> list[float]:
        sde, t_end = self._sde, self.solution.t_end
        if not (self.tracker.moving if self.tracker.times or sde is None else not sde.drift.autonomous):
            return times_until(t_end, None, _INTERVALS)
        # Rest points that move need a search at every stop, so the stops are those already searched.
        return times_until(t_end, self.tracker.times or None, _SEARCHED_INTERVALS)

    def _count_shares(self, t: float, rest_points: list[RestPoint]) -> None:
        if rest_points:
            _, numbers = nearest(finite_rows(self._last), rest_points)
            for number in {rest.number for rest in rest_points}:
                self.shares.setdefault(number, {})[t] = (numbers == number).sum().item() / len(self._last)

    def _marks(self, t: float) -> list[dict[str, Any]]:
        marks = []
        for rest in (self.tracker.at(t) or [])[:_MOST_MARKS]:
            name = "" if rest.number == CONTINUUM else label(rest.number)
            marks.append({"point": rest.point[: self._shown], "kind": rest.kind, "label": name})
        return marks

    def _frame(self, t: float) -> dict[str, Any]:
        """Return dots and bins relative to the frame's own box, so that they stay sharp in any units."""
        remaining = finite_rows(self._last)[:, : self._shown].numpy()
        self._extents.append(remaining[:_FRAMED].copy())
        low, high = View.around(self._names, self._walls, [remaining], remaining[:0]).within_walls()
        placed = (remaining - low) / (high - low)
        dots = placed[: int(np.clip(12_000 // self._shown, 300, 1500))]
        quantiles = np.quantile(remaining, [0.05, 0.5, 0.95], axis=0).T.tolist() if len(remaining) else []
        return {
            "t": t,
            "low": low.tolist(),
            "high": high.tolist(),
            "dots": _packed(dots[((dots >= 0) & (dots <= 1)).all(1)] * _LEVELS),
            "bins": _packed(np.stack([np.histogram(column, _BINS, (0, 1))[0] for column in placed.T])),
            "quantiles": quantiles,
            "escaped": 1 - len(remaining) / len(self._last),
        }


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(values.round().astype("<u2").tobytes()).decode()
