"""The Fokker-Planck equation in one or two dimensions: central fluxes, and a matrix exponential in time."""

import numpy as np
import torch
from scipy import ndimage, sparse
from scipy.sparse.linalg import expm_multiply
from torch import Tensor

from benchmarks.cases import Case


class Box:
    """A cube of equal cells. With a multiple of 4 cells a unit, a uniform start fills whole cells."""

    def __init__(self, low: float, high: float, cells_a_unit: int, dim: int) -> None:
        self.low, self.width, self.cells = low, 1 / cells_a_unit, round((high - low) * cells_a_unit)
        self.shape = (self.cells,) * dim
        self.edges = low + self.width * torch.arange(self.cells + 1, dtype=torch.float64)

    def centres(self) -> Tensor:
        """Return ``(dim, cells^dim)`` points."""
        axis = self.edges[:-1] + self.width / 2
        return torch.stack(torch.meshgrid(*[axis] * len(self.shape), indexing="ij")).flatten(1)

    def start(self, case: Case) -> np.ndarray:
        density = axis = case.start.below(self.edges).diff().numpy() / self.width
        for _ in self.shape[1:]:
            density = np.multiply.outer(density, axis)
        return density

    def log_density(self, values: np.ndarray, points: Tensor) -> Tensor:
        """Interpolate the cells' values with cubic splines. There is no mass outside the box."""
        place = (points.T.double().numpy() - self.low) / self.width - 0.5
        return torch.from_numpy(ndimage.map_coordinates(values, place, order=3)).clamp(min=0).log()


def solve(case: Case, box: Box) -> np.ndarray:
    """Return the density at ``t_end`` in each cell. What the drift carries out of the box is gone."""
    centres, h = box.centres(), box.width
    cells = np.arange(centres.shape[1]).reshape(box.shape)
    hop = case.sigma**2 / (2 * h * h)
    rates = sparse.csr_array((cells.size, cells.size))
    for axis in range(case.dim):
        for side in (-1, 1):
            faces = centres.clone()
            faces[axis] += side * h / 2
            outward = side * case.drift(faces, 0.0)[axis].numpy() / h
            rim = cells.take(-1 if side > 0 else 0, axis).ravel()
            inner = np.setdiff1d(cells, rim)
            beyond = np.roll(cells, -side, axis).ravel()[inner]
            # A cell's share of the flux through a face leaves it, and enters the cell beyond.
            leaving = outward / 2 + hop
            leaving[rim] = outward[rim].clip(min=0)
            arriving = sparse.csr_array((leaving[inner], (beyond, inner)), rates.shape)
            rates = rates + arriving - sparse.diags(leaving)
    return expm_multiply(case.t_end * sparse.csr_matrix(rates), box.start(case).ravel()).reshape(box.shape)
