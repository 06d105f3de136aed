"""The least-squares fit of a velocity by a ridge segment, as a function of where its planes lie."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.ridges import RidgeSegment
from lightning_gamedyn.solver.ensemble import Ensemble
from lightning_gamedyn.solver.preconditioners import RidgeFactors

# Narrower kinks would fit single samples. The weak form is the more prone to that.
_NARROWEST, _NARROWEST_WEAK, _WIDEST = 0.1, 0.25, 4.0


@dataclass(frozen=True, eq=False)
class Planes:
    """Kinks in whitened coordinates: a column of ``weights`` is a unit normal and then an offset."""

    weights: Tensor
    widths: Tensor

    @classmethod
    def normalised(cls, weights: Tensor, widths: Tensor) -> "Planes":
        length = weights[:-1].norm(dim=0).clamp(min=1e-12)
        return cls(weights / length, widths / length)

    @classmethod
    def carried(cls, old: RidgeSegment, frame: Frame) -> "Planes":
        """Return an earlier segment's kinks, where they stand in space."""
        normals = old.ridges.normals * (frame.scale / old.frame.scale)[:, None]
        offsets = old.ridges.offsets + old.frame.standard(frame.centre) @ old.ridges.normals
        return cls.normalised(
            torch.cat([torch.linalg.solve(frame.whitening, normals), offsets[None]]), old.ridges.widths
        )

    @classmethod
    def following(cls, old: RidgeSegment) -> "Planes":
        """Return an earlier segment's kinks, where they stand in the law."""
        normals = torch.linalg.solve(old.frame.whitening, old.ridges.normals)
        return cls(torch.cat([normals, old.ridges.offsets[None]]), old.ridges.widths)

    def __getitem__(self, columns: Tensor) -> "Planes":
        return Planes(self.weights[:, columns], self.widths[columns])

    def __add__(self, other: "Planes") -> "Planes":
        return Planes(torch.cat([self.weights, other.weights], dim=1), torch.cat([self.widths, other.widths]))

    def __len__(self) -> int:
        return len(self.widths)


class Regression:
    """The least-squares fit of a velocity by a segment with given planes."""

    def __init__(
        self, base: RidgeSegment, planes: Planes, ensemble: Ensemble, target: Tensor, diffusion: Tensor | None
    ) -> None:
        self.diffusion = diffusion
        planes = Planes(
            planes.weights, planes.widths.clamp(_NARROWEST if diffusion is None else _NARROWEST_WEAK, _WIDEST)
        )
        self.base, self.planes, self.ensemble, self.target = base, planes, ensemble, target
        frame, group, weight = base.frame, ensemble.group, ensemble.weight[:, None]
        normals, offsets = frame.whitening @ planes.weights[:-1], planes.weights[-1]
        self.segment = RidgeSegment(
            frame, replace(base.ridges, normals=normals, offsets=offsets, widths=planes.widths)
        )
        self.patch = self.segment.patch(frame.standard(ensemble.x))
        self.factors = RidgeFactors(self.segment, [(self.patch, ensemble.weight)], group)
        tangent = self.patch.tangent()
        b = tangent.pull(weight * target)
        spreading = 0 * b if diffusion is None else self.patch.divergences(weight * diffusion).flatten()
        b, spreading = group.sums(b, spreading)
        theta = self.factors(b + spreading)
        self.residual = target - tangent.push(theta)
        self.theta = theta.view(-1, base.dim)
        error = group.sum((weight * self.residual**2).sum())
        self.size = float(error)
        self.error = float((error / base.dim).sqrt()) if diffusion is None else torch.inf
        self.loss = float(
            (error - 2 * spreading @ theta + self.factors.damping @ self.theta.square().sum(1)).nan_to_num(
                torch.inf
            )
        )

    def with_planes(self, planes: Planes) -> "Regression":
        return Regression(self.base, planes, self.ensemble, self.target, self.diffusion)

    def activity(self) -> float:
        """Return the size of the target, less its mean."""
        weight = self.ensemble.weight
        mean, squares = self.ensemble.group.sums(weight @ self.target, weight @ self.target**2)
        return float((squares - mean**2).mean().abs().sqrt())

    def inputs(self) -> Tensor:
        return self.patch.features[:, : self.base.dim + 1].roll(-1, dims=1)

    def pulled_residual(self) -> Tensor:
        weighted = self.ensemble.weight[:, None] * self.residual
        return weighted if self.patch.gate is None else weighted * self.patch.gate

    def overlap(self, planes: Planes) -> tuple[Tensor, Tensor]:
        """Return the planes' kinks on the samples, and this rank's part of their overlap with the residual."""
        z = self.inputs() @ planes.weights
        columns = (z * z + planes.widths**2).sqrt()
        overlap = columns.T @ self.pulled_residual()
        if self.diffusion is not None:
            on_value, on_slope = self.patch.divergence_weights(self.ensemble.weight[:, None] * self.diffusion)
            normals = self.base.frame.whitening @ planes.weights[:-1]
            overlap = overlap + columns.T @ on_value + (z / columns).T @ on_slope * normals.T
        return columns, overlap

    def unexplained_gram(self, columns: Tensor) -> Tensor:
        """Return the Gram matrix of the part of ``columns`` that the features miss, under one output's gate."""
        weight, gate = self.ensemble.weight, self.patch.gate
        if gate is not None:
            weight = weight * (gate[:, self.factors.families[-1]] ** 2).mean(1)
        weighted = weight[:, None] * columns
        gram, cross = self.ensemble.group.sums(columns.T @ weighted, self.patch.features.T @ weighted)
        explained = torch.linalg.solve_triangular(self.factors.factors[-1], cross, upper=False)
        return gram.addmm_(explained.T, explained, alpha=-1)
