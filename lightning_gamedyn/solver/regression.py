"""The least-squares fit of a velocity by a ridge segment, as a function of where its oblique features lie."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.flow.ridges import RidgeSegment, ridge
from lightning_gamedyn.solver.ensemble import Ensemble
from lightning_gamedyn.solver.gram import GramFactors

_WIDEST = 4.0  # a wider feature is all but quadratic on the samples, and only spoils the Gram matrix
# The weak form's residual is mostly the score's term, which is fitted. About this much of it is error.
_WEAK_UNFITTED_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class ObliqueRidges:
    """Features in whitened coordinates: a column of ``weights`` is a unit normal and then an offset."""

    weights: Tensor
    widths: Tensor

    @classmethod
    def normalised(cls, weights: Tensor, widths: Tensor) -> "ObliqueRidges":
        length = weights[:-1].norm(dim=0).clamp(min=1e-12)
        return cls(weights / length, widths / length)

    @classmethod
    def of(cls, old: RidgeSegment) -> "ObliqueRidges":
        """Return a segment's own. Being whitened, they keep their place in the law as it moves."""
        normals = torch.linalg.solve(old.frame.whitening, old.ridges.normals)
        return cls(torch.cat([normals, old.ridges.offsets[None]]), old.ridges.widths)

    def placed(self, segment: RidgeSegment) -> RidgeSegment:
        """Return the segment with these features for its own."""
        normals, offsets = segment.frame.whitening @ self.weights[:-1], self.weights[-1]
        return RidgeSegment(
            segment.frame, replace(segment.ridges, normals=normals, offsets=offsets, widths=self.widths)
        )

    def __getitem__(self, columns: Tensor) -> "ObliqueRidges":
        return ObliqueRidges(self.weights[:, columns], self.widths[columns])

    def __add__(self, other: "ObliqueRidges") -> "ObliqueRidges":
        return ObliqueRidges(
            torch.cat([self.weights, other.weights], dim=1), torch.cat([self.widths, other.widths])
        )

    def __len__(self) -> int:
        return len(self.widths)


@dataclass(frozen=True, eq=False)
class Aim:
    """What the features are fitted to."""

    ensemble: Ensemble  # in standard units
    target: Tensor  # the velocity at each sample, or in the weak form the drift alone
    diffusion: Tensor | None  # in the weak form σ²/2, which brings in the rest by parts
    narrowest: float
    damping: float


class Regression:
    """The best θ' for a segment with these features, and what it leaves unfitted.

    In the weak form the loss is the squared error only up to a constant, and ``error`` is unknown.
    """

    def __init__(self, base: RidgeSegment, ridges: ObliqueRidges, aim: Aim) -> None:
        self.ridges = ridges = ObliqueRidges(ridges.weights, ridges.widths.clamp(aim.narrowest, _WIDEST))
        ensemble, target, diffusion = aim.ensemble, aim.target, aim.diffusion
        self.base, self.aim, self.ensemble, self.diffusion = base, aim, ensemble, diffusion
        group, weight = ensemble.group, ensemble.weight[:, None]
        self.segment = ridges.placed(base)
        self.patch = self.segment.patch(ensemble.x)
        self.factors = GramFactors(self.segment, [(self.patch, ensemble.weight)], aim.damping, group)
        tangent = self.patch.tangent()
        b = tangent.pull(weight * target)
        spreading = 0 * b if diffusion is None else self.patch.divergences(weight * diffusion).flatten()
        b, spreading = group.sums(b, spreading)
        theta = self.factors(b + spreading)
        self.theta, self.residual = theta.view(-1, base.dim), target - tangent.push(theta)
        squared = group.sum((weight * self.residual**2).sum())
        penalty = self.factors.damping @ self.theta.square().sum(1)
        self.loss = float((squared - 2 * spreading @ theta + penalty).nan_to_num(torch.inf))
        self.error = float((squared / base.dim).sqrt()) if diffusion is None else torch.inf
        self.unfitted = float(squared) * (1 if diffusion is None else _WEAK_UNFITTED_SHARE)

    def with_ridges(self, ridges: ObliqueRidges) -> "Regression":
        return Regression(self.base, ridges, self.aim)

    def inputs(self) -> Tensor:
        """Return the whitened samples, with a last column of ones."""
        return self.patch.features[:, : self.base.dim + 1].roll(-1, dims=1)

    def overlap(self, ridges: ObliqueRidges) -> tuple[Tensor, Tensor]:
        """Return the features' values, and this rank's part of their overlap with the residual."""
        weight, gate = self.ensemble.weight[:, None], self.patch.gate
        z = self.inputs() @ ridges.weights
        columns = ridge(z, ridges.widths)
        overlap = columns.T @ (weight * self.residual * (1 if gate is None else gate))
        if self.diffusion is not None:
            on_value, on_slope = self.patch.divergence_weights(weight * self.diffusion)
            normals = self.base.frame.whitening @ ridges.weights[:-1]
            overlap = overlap + columns.T @ on_value + (z / columns).T @ on_slope * normals.T
        return columns, overlap

    def unexplained_gram(self, columns: Tensor) -> Tensor:
        """Return the Gram matrix of what the features miss of ``columns``, under one output's gate."""
        weight, gate = self.ensemble.weight, self.patch.gate
        if gate is not None:
            weight = weight * (gate[:, self.factors.families[-1]] ** 2).mean(1)
        weighted = weight[:, None] * columns
        gram, cross = self.ensemble.group.sums(columns.T @ weighted, self.patch.features.T @ weighted)
        explained = torch.linalg.solve_triangular(self.factors.factors[-1], cross, upper=False)
        return gram.addmm_(explained.T, explained, alpha=-1)

    def gauss_newton(self, moving: Tensor) -> tuple[Tensor, Tensor]:
        """Return the normal equations for a move of some features, ordered feature by feature."""
        inputs, ridges = self.inputs(), self.ridges[moving]
        slopes, theta = self.patch.slopes[1][:, moving], self.theta[-len(self.ridges) :][moving]
        gram = self.unexplained_gram((slopes[:, :, None] * inputs[:, None, :]).flatten(1))
        blocks = (
            gram.view(len(moving), -1, len(moving), inputs.shape[1]) * (theta @ theta.T)[:, None, :, None]
        )
        with recording():
            weights = ridges.weights.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(
                (self.overlap(ObliqueRidges(weights, ridges.widths))[1] * theta).sum(), weights
            )
        return blocks.view_as(gram), self.ensemble.group.sum(gradient).T.reshape(-1, 1)
