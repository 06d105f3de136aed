"""Fixed draws of the start, carried by the map as time rises."""

import torch
from torch import Tensor

from lightning_gamedyn.flow.base import sobol_cube, uniform_cube
from lightning_gamedyn.flow.path import MapPath


class Cloud:
    def __init__(self, path: MapPath, cube: Tensor) -> None:
        self._path, self._cube = path, cube
        self._carrier: Carrier | None = None

    @classmethod
    def random(cls, path: MapPath, n: int, seed: int, rows: slice = slice(None)) -> "Cloud":
        """Return n independent draws, or the given rows of them."""
        return cls(path, uniform_cube(n, path.start.columns, torch.Generator().manual_seed(seed))[rows])

    @classmethod
    def even(cls, path: MapPath, n: int, rows: slice = slice(None)) -> "Cloud":
        """Return n Sobol points. They suit a mean better than random draws do."""
        return cls(path, sobol_cube(n, path.start.columns)[rows])

    def at(self, t: float, longer: MapPath | None = None) -> Tensor:
        """Return the float64 coordinates at time t. A fit hands in its path, which has grown ``longer``."""
        path = longer or self._path
        carrier = self._carrier if t >= path.tau else None
        if carrier is None or carrier.start.device != path.device:
            carrier = Carrier(path.starting_points(self._cube, t))
            self._carrier = carrier if t >= path.tau and t > 0 else self._carrier
        with torch.no_grad():
            return carrier.at(path, t)


class Carrier:
    """Points that remember where the last whole segment left them."""

    def __init__(self, start: Tensor) -> None:
        self.start = self.x = start
        self.passed = 0

    def at(self, path: MapPath, t: float) -> Tensor:
        composition = path.map(t)
        whole = max(len(composition.parts) - 1, 0)
        if whole < self.passed:
            self.x, self.passed = self.start, 0
        self.x, self.passed = composition.forward(self.x, self.passed, whole), whole
        return composition.forward(self.x, whole).clone()
