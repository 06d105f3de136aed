"""The inverse of a ridge segment's metric, which is one Gram matrix of the features for each output."""

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_gamedyn.flow.ridges import RidgePatch, RidgeSegment
from lightning_gamedyn.group import Group

_AFFINE_DAMPING = 1e-11  # all but none, which keeps normal laws exact
_MOST_WALL_FACTORS = 12  # beyond it, more iterations cost less than a Gram matrix for each wall


class GramFactors:
    """Outputs with no wall share a Cholesky factor, and each of the others has its own.

    With many walls, those share one under their mean gate, and conjugate gradient makes up the difference.
    """

    def __init__(
        self, segment: RidgeSegment, parts: Iterable[tuple[RidgePatch, Tensor]], damping: float, group: Group
    ) -> None:
        walled, self.dim = segment.frame.walled, segment.dim
        free = [i for i in range(self.dim) if i not in walled]
        families = [[i] for i in walled] if len(walled) <= _MOST_WALL_FACTORS else [walled]
        self.families = [torch.tensor(f, device=segment.frame.centre.device) for f in [*families, free] if f]
        widths = torch.cat([segment.ridges.knot_widths.flatten(), segment.ridges.widths])
        self.damping = torch.cat([widths.new_tensor([0] + [_AFFINE_DAMPING] * self.dim), damping / widths])
        grams = widths.new_zeros(len(self.families), segment.width, segment.width)
        for patch, weight in parts:
            for gram, family in zip(grams, self.families, strict=True):
                gated = weight if patch.gate is None else weight * (patch.gate[:, family] ** 2).mean(1)
                gram.addmm_(patch.features.T, gated[:, None] * patch.features)
        grams = group.sum(grams)
        # The relative term keeps the factorisation alive where rounding exceeds the damping.
        diagonal = grams.diagonal(dim1=1, dim2=2)
        diagonal += self.damping + 1e-13 * diagonal + 1e-30
        self.factors = torch.linalg.cholesky_ex(grams)[0]

    def __call__(self, b: Tensor) -> Tensor:
        columns = b.view(-1, self.dim)
        result = torch.empty_like(columns)
        for factor, family in zip(self.factors, self.families, strict=True):
            half = torch.linalg.solve_triangular(factor, columns[:, family], upper=False)
            result[:, family] = torch.linalg.solve_triangular(factor.T, half, upper=True)
        return result.flatten()
