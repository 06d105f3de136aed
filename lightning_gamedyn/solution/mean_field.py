"""The fitted law as a population at any time. Against it, a population's players follow an ordinary SDE."""

import threading
from bisect import bisect_left
from functools import cached_property

from torch import Tensor

from lightning_gamedyn.flow import Cloud, MapPath
from lightning_gamedyn.games import Population

_POINTS = 4096  # Sobol points. They give a mean to under 0.1% of the spread.
_KEPT_ENTRIES = 2**24
# In tolerances: how far the points may bend from a straight line before an interval is halved. A parabola
# then misses by about a tenth of that. The halvings end where noise makes the start spread like sqrt(t).
_MOST_BEND, _MOST_HALVINGS = 0.5, 8
_ONE_AT_A_TIME = threading.Lock()  # Batches of paths ask from several threads.


class MeanField:
    """Fixed draws, interpolated in time, since a simulation asks at many more times than the solver took.

    The answer depends on the time alone, and not on what was asked before. After the end, the law stays.
    """

    def __init__(self, path: MapPath, tolerance: float) -> None:
        self._path, self._tolerance = path, tolerance
        self._points: dict[float, Tensor] = {}
        self._gentle: dict[tuple[float, float], bool] = {}
        self._last: tuple[float, Population] | None = None

    def __call__(self, t: float) -> Population:
        t = min(max(float(t), 0.0), self._path.t)
        with _ONE_AT_A_TIME:
            if self._last is None or self._last[0] != t:
                self._last = t, Population(self._path.start.domain.clamp(self._interpolated(t)))
            return self._last[1]

    @cached_property
    def _cloud(self) -> Cloud:
        return Cloud.even(self._path, _POINTS)

    def _interpolated(self, t: float) -> Tensor:
        if t == 0:
            return self._at(t)
        chain = self._path.chain
        times = chain[bisect_left(chain, t, key=lambda link: link.times[0]) - 1].times
        end = bisect_left(times, t)
        a, b = times[end - 1], times[end]
        for _ in range(_MOST_HALVINGS):
            if self._is_gentle(a, b):
                break
            a, b = (a, (a + b) / 2) if t <= (a + b) / 2 else ((a + b) / 2, b)
        s = (t - a) / (b - a)
        return self._at(a).lerp(self._at(b), s).add_(self._bend(a, b), alpha=4 * s * (1 - s))

    def _bend(self, a: float, b: float) -> Tensor:
        return self._at((a + b) / 2) - (self._at(a) + self._at(b)) / 2

    def _is_gentle(self, a: float, b: float) -> bool:
        if (a, b) not in self._gentle:
            bend, last = self._bend(a, b).square().nanmean(0).sqrt(), self._at(b)
            spread = (last - last.nanmean(0)).square().nanmean(0).sqrt() + 1e-6 * last.abs().nanmean(0)
            self._gentle[a, b] = bool((bend <= _MOST_BEND * self._tolerance * spread).all())
        return self._gentle[a, b]

    def _at(self, t: float) -> Tensor:
        if t not in self._points:
            if len(self._points) > 3 + _KEPT_ENTRIES // (_POINTS * self._path.start.domain.dim):
                del self._points[next(iter(self._points))]
            self._points[t] = self._cloud.at(t).T.contiguous().T
        return self._points[t]
