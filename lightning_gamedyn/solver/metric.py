"""The metric Ĝ = E[∂θTᵀ ∂θT], which is never formed."""

import torch
from torch import Tensor

from lightning_gamedyn.flow.segment import Tangent
from lightning_gamedyn.group import Group
from lightning_gamedyn.solver.chunks import Chunks


class Metric:
    """Ĝ at one θ, linearised once on fixed samples."""

    def __init__(
        self, tangents: Chunks[Tangent], weight: Tensor, damping: Tensor | float, group: Group
    ) -> None:
        self.tangents, self.weight, self.damping, self.group = tangents, weight[:, None], damping, group

    def __call__(self, v: Tensor) -> Tensor:
        """Return ``(Ĝ + damping) v``. As Ĝv = E[∂θTᵀ (∂θT v)], it is a JVP and then a weighted VJP."""
        total = torch.zeros_like(v)
        for rows, tangent in self.tangents:
            total += tangent.pull(self.weight[rows] * tangent.push(v))
        return self.group.sum(total) + self.damping * v

    def push(self, v: Tensor) -> Tensor:
        return torch.cat([tangent.push(v) for _, tangent in self.tangents])

    def pull(self, velocity: Tensor) -> Tensor:
        """Return this rank's part of ``E[∂θTᵀ velocity]``."""
        weighted = self.weight * velocity
        return torch.stack([tangent.pull(weighted[rows]) for rows, tangent in self.tangents]).sum(0)

    def rms(self, moves: Tensor) -> float:
        """Return the root mean square of per-sample vectors, for one coordinate on average."""
        return float(self.group.sum((self.weight * moves**2).sum() / moves.shape[1]).sqrt())
