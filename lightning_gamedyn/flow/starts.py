"""The base distribution for each kind of start."""

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import Box
from lightning_gamedyn.dynamics.simplex import Simplex
from lightning_gamedyn.flow.base import BaseDistribution
from lightning_gamedyn.initial import Dirichlet, Initial, Normal, Point, Samples, Uniform


def base_of(initial: Initial, domain: Box) -> BaseDistribution:
    zero = torch.zeros(domain.dim, dtype=torch.float64, device="cpu")
    match initial:
        case Uniform():
            parts = (zero + initial.low)[None], zero + initial.high - initial.low, zero
        case Normal():
            parts = (zero + initial.mean)[None], zero, zero + initial.std
        case Point():
            parts = initial.draw(1, domain), zero, zero
        case Samples():
            parts = _in_order(domain.to_coordinates(initial.points(domain))), zero, zero
        case Dirichlet() if isinstance(domain, Simplex):
            # It needs SciPy, which is slow to import.
            from lightning_gamedyn.flow.dirichlet import DirichletBase

            return DirichletBase.on(domain, initial.on(domain))
        case _:
            raise TypeError(f"{type(initial).__name__} is not one of the package's starts.")
    return BaseDistribution(*parts, domain)


def _in_order(points: Tensor, leaves: int = 1024) -> Tensor:
    """Put points that are near in space near in the list, so that even picks from it cover the law."""
    if leaves == 1 or len(points) < 3:
        return points
    order = points[:, leaves.bit_length() % points.shape[1]].argsort(stable=True)
    return torch.cat([_in_order(points[half], leaves // 2) for half in order.chunk(2)])
