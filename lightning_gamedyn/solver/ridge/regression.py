"""The least-squares fit of a velocity by a ridge segment, as a function of where its oblique features lie."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.flow.ridges import RidgeSegment, ridge
from lightning_gamedyn.solver.ensemble import Ensemble
from lightning_gamedyn.solver.linear import Operator
from lightning_gamedyn.solver.ridge.gram import GramFactors, half_grams, whole_grams

_WIDEST = 4.0  # a wider feature is all but quadratic on the samples, and only spoils the Gram matrix
# The weak form's residual is mostly the score's term, which is fitted. About this much of it is error.
_WEAK_UNFITTED_SHARE = 0.01
# By chance a feature explains 1/n of an output's squared residual. So many times that is real, over all
# outputs or in one; and never under the dimension, since a feature adds its noise to every output. Up to the
# given dimension, Sobol points are so even that chance explains far less.
_OVER_ALL, _IN_ONE, _MOST_EVEN_DIM = 2.5, 20.0, 8
# The search magnifies rounding errors about tenfold in each segment. Features therefore lie on a grid of this
# share of the narrowest width, where a fit finds the same ones on any number of processes.
_GRID = 1 / 64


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
        return cls.normalised(torch.cat([normals, old.ridges.offsets[None]]), old.ridges.widths)

    def placed(self, segment: RidgeSegment) -> RidgeSegment:
        """Return the segment with these features for its own."""
        normals, offsets = segment.frame.whitening @ self.weights[:-1], self.weights[-1]
        ridges = replace(segment.ridges, normals=normals, offsets=offsets, widths=self.widths)
        return RidgeSegment(segment.frame, ridges)

    def to(self, dtype: torch.dtype) -> "ObliqueRidges":
        return ObliqueRidges(self.weights.to(dtype), self.widths.to(dtype))

    def __getitem__(self, columns: Tensor | slice) -> "ObliqueRidges":
        return ObliqueRidges(self.weights[:, columns], self.widths[columns])

    def __add__(self, other: "ObliqueRidges") -> "ObliqueRidges":
        weights = torch.cat([self.weights, other.weights], dim=1)
        return ObliqueRidges(weights, torch.cat([self.widths, other.widths]))

    def __len__(self) -> int:
        return len(self.widths)


@dataclass(frozen=True, eq=False)
class Objective:
    """What the features are fitted to."""

    ensemble: Ensemble  # in standard units
    target: Tensor  # the velocity at each sample, or in the weak form the drift alone
    diffusion: Tensor | None  # in the weak form σ²/2, which brings in the rest by parts
    narrowest: float
    damping: float
    cross: Tensor | None = None  # in the weak form, the mean of what correlation adds off the diagonal

    def in_float32(self) -> "Objective":
        def rounded(parts: "Objective | Ensemble") -> dict[str, Any]:
            return {name: part.float() for name, part in vars(parts).items() if isinstance(part, Tensor)}

        return replace(self, ensemble=replace(self.ensemble, **rounded(self.ensemble)), **rounded(self))


class Regression:
    """The best θ' for a segment with these features, and what it leaves unfitted.

    In the weak form the loss is the squared error only up to a constant, and ``error`` is unknown.
    """

    def __init__(self, base: RidgeSegment, ridges: ObliqueRidges, objective: Objective) -> None:
        unit, widths = _GRID * objective.narrowest, ridges.widths.clamp(objective.narrowest, _WIDEST)
        self.ridges = ObliqueRidges((ridges.weights / unit).round() * unit, (widths / unit).round() * unit)
        self.base, self.objective, self.ensemble = base, objective, objective.ensemble
        group, weight = objective.ensemble.group, objective.ensemble.weight[:, None]
        self.segment = self.ridges.placed(base)
        self.evaluation = self.segment.evaluation(objective.ensemble.x)
        self.factors = GramFactors(self.segment, [(self.evaluation, weight[:, 0])], objective.damping, group)
        tangent = self.evaluation.tangent()
        b = tangent.pull(weight * objective.target)
        cross = 0.0 if objective.cross is None else self.evaluation.across(weight[:, 0], objective.cross)
        spreading = 0 * b
        if objective.diffusion is not None:
            spreading = self.evaluation.first_divergence(weight * objective.diffusion, cross)
        b, spreading = group.sums(b, spreading)
        theta = self.factors(b + spreading)
        self.theta = theta.view(-1, base.dim)[1 + base.dim : len(self.evaluation.shared)]  # the oblique rows
        self.residual = objective.target - tangent.push(theta)
        squared = group.sum((weight * self.residual**2).sum(dtype=torch.float64))
        loss = (squared - 2 * spreading @ theta + self.factors.damping @ theta**2).nan_to_num(torch.inf)
        self.loss, unfitted = torch.stack([loss, squared]).tolist()
        self.error = (unfitted / base.dim) ** 0.5 if objective.diffusion is None else torch.inf
        self.unfitted = unfitted * (1 if objective.diffusion is None else _WEAK_UNFITTED_SHARE)
        # Whether features might fit nothing but the weak form's sampling noise.
        self.is_noisy = objective.diffusion is not None and base.dim > _MOST_EVEN_DIM

    def significant(self, gains: Tensor) -> Tensor:
        """Return which features lower the loss by more than chance, given ``(features, outputs)`` falls."""
        weight = self.ensemble.weight
        squares, residual = self.ensemble.group.sums(weight @ weight, weight @ self.residual**2)
        ratios = gains / (squares * residual.maximum(residual.mean() / 10)).clamp(min=1e-300)
        return (ratios.mean(1) > _OVER_ALL) | (ratios.amax(1) > max(_IN_ONE, self.base.dim))

    def with_ridges(self, ridges: ObliqueRidges) -> "Regression":
        return Regression(self.base, ridges, self.objective)

    def inputs(self) -> Tensor:
        """Return the whitened samples as columns, with a last row of ones."""
        return self.evaluation.shared[: self.base.dim + 1].roll(-1, dims=0)

    def usefulness(self) -> Tensor:
        """Return how much each output's loss would rise without each oblique feature."""
        freedom = self.factors.inverse_diagonal()
        return self.theta**2 / freedom[1 + self.base.dim :][: len(self.ridges)]

    def overlap(self, ridges: ObliqueRidges) -> tuple[Tensor, Tensor]:
        """Return the features' values, and this rank's part of their overlap with the residual."""
        evaluation, weight, diffusion = self.evaluation, self.ensemble.weight, self.objective.diffusion
        z = ridges.weights.T @ self.inputs()
        values, on_value = ridge(z, ridges.widths), evaluation.gated(weight * self.residual.T)
        if diffusion is None:
            return values, values @ on_value.T
        spreading, normals = (weight[:, None] * diffusion).T, self.base.frame.whitening @ ridges.weights[:-1]
        if evaluation.gate is not None:
            on_value = on_value + spreading * evaluation.gate_derivatives[0]
        slopes = z / values
        overlap = values @ on_value.T + slopes @ evaluation.gated(spreading).T * normals.T
        if self.objective.cross is not None:
            overlap = overlap + slopes @ evaluation.gated(weight[None]).T * (self.objective.cross @ normals).T
        return values, overlap

    def unexplained_gram(self, rows: Tensor) -> Tensor:
        """Return the Gram matrix of what the shared features miss of ``rows``, under the mean gate."""
        weight, gate, count = self.ensemble.weight, self.evaluation.gate, len(self.evaluation.shared)
        weight = weight if gate is None else weight * (gate**2).mean(0)
        halves = half_grams(torch.cat([self.evaluation.shared, rows]), weight[None])
        whole = self.ensemble.group.sum(whole_grams(halves, count + len(rows), 1)[0].double())
        damping = self.factors.damping.view(-1, self.base.dim)[:count, 0]
        whole.diagonal().mul_(1 + self.factors.rounding)
        factor = torch.linalg.cholesky_ex(whole[:count, :count] + damping.diag())[0]
        explained = torch.linalg.solve_triangular(factor, whole[:count, count:], upper=False)
        return torch.addmm(whole[count:, count:], explained.T, explained, alpha=-1)

    def gradient(self) -> Tensor:
        """Return minus half the loss's gradient in the oblique features' weights."""
        with recording():
            weights = self.ridges.weights.clone().requires_grad_()
            gain = (self.overlap(replace(self.ridges, weights=weights))[1] * self.theta).sum()
            return self.ensemble.group.sum(torch.autograd.grad(gain, weights)[0])

    def gauss_newton(self) -> tuple[Operator, Tensor]:
        """Return the product with the Gauss-Newton matrix of those weights, and each feature's scale."""
        evaluation, weight, group = self.evaluation, self.ensemble.weight, self.ensemble.group
        inputs, slopes, tangent = self.inputs(), evaluation.slopes[self.base.dim :], evaluation.tangent()

        def product(move: Tensor) -> Tensor:
            change = evaluation.gated(self.theta.T @ (move.view(len(inputs), -1).T @ inputs * slopes))
            change = change - tangent.push(self.factors(group.sum(tangent.pull((weight * change).T)))).T
            return group.sum(inputs @ (self.theta @ evaluation.gated(weight * change) * slopes).T).flatten()

        mean, square = group.sums(slopes @ weight, slopes**2 @ weight)
        return product, (square - mean**2).clamp(min=0) * self.theta.square().sum(1)
