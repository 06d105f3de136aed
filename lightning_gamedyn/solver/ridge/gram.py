"""A ridge segment's metric, which is one Gram matrix of the features for each output.

Arrays of such matrices are ``(outputs, rows, rows)``. Where all outputs share one, it stands alone.
A feature, like a weight, is a row with an entry for each sample.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_gamedyn.flow.ridges import RidgeEvaluation, RidgeSegment
from lightning_gamedyn.group import Group
from lightning_gamedyn.solver.integrators import Modes

Parts = Iterable[tuple[RidgeEvaluation, Tensor]]  # chunks of samples, with their weights

_AFFINE_DAMPING = 1e-11  # all but none, which keeps normal laws exact
_ROUNDING = {torch.float64: 1e-13, torch.float32: 4e-6}  # bounds a Gram matrix's error, beside its diagonal
# Weighted rows in one matrix product. Fewer skip more of a symmetric result, and multiply less efficiently.
_ROWS, _FEWEST_FEATURES = 64, 8


class GramFactors:
    """The Cholesky factors of the damped metric.

    Large ones are shared out among the ranks by output, and then each use is a collective.
    """

    def __init__(self, segment: RidgeSegment, parts: Parts, damping: float, group: Group) -> None:
        self.segment, self.group, ridges, d = segment, group, segment.ridges, segment.dim
        self._count = d if ridges.knots.numel() or segment.frame.walled else 1
        self._holders = group.sharing(self._count, segment.size**2 / d)
        self._mine = self._holders.rows(self._count)
        # Outputs without a wall all have the gate 1, so the shared features' sums are taken once for them.
        walled, free = segment.frame.walled, sorted(set(range(d)) - set(segment.frame.walled))
        places = [walled.index(i) if i in walled else len(walled) for i in range(d)][self._mine]
        self._distinct = walled + free[:1] if walled and free else slice(None)
        self._places = places if walled and free else self._mine
        affine = ridges.widths.new_tensor([0] + [_AFFINE_DAMPING] * d)
        shared = torch.cat([affine, damping / ridges.widths])[:, None].expand(-1, d)
        self.damping = torch.cat([shared, damping / ridges.knot_widths.T]).flatten()
        self.rounding = 0.0  # the share of the diagonal that rounding may have taken
        common, cross, own = self._expected(parts, self._values)
        grams = _assembled(self._whole(common, len(shared)), cross[self._mine], own[self._mine])
        # The relative term keeps the factorisation alive where rounding exceeds the damping.
        diagonal = grams.diagonal(dim1=1, dim2=2)
        diagonal += self.damping.view(-1, d).T[self._mine] + self.rounding * diagonal + 1e-30
        self._factors = torch.linalg.cholesky_ex(grams)[0]

    def __call__(self, b: Tensor) -> Tensor:
        factors = self._factors
        columns = b.view(-1, self.segment.dim).T.reshape(self._count, -1, factors.shape[1])[self._mine].mT
        half = torch.linalg.solve_triangular(factors, columns.double(), upper=False)
        solved = torch.linalg.solve_triangular(factors.mT, half, upper=True)
        return self._holders.gather(solved.mT).flatten(0, 1).T.flatten().to(b.dtype)

    def inverse_diagonal(self) -> Tensor:
        """Return the diagonal of Ĝ⁻¹, with a column for each matrix."""
        return self._holders.gather(self._inverse_factors().square().sum(1)).T

    def modes(self, parts: Parts, diffusion: Tensor) -> Modes:
        """Return the modes in which noise relaxes θ.

        They solve ``A v = rate · Ĝ v``, where ``A = E[∇φᵀ (D/2) ∇φ]`` bounds the entropy's second derivative.
        """
        stiffness, whiten = self._stiffness(parts, diffusion), self._inverse_factors()
        rates, axes = torch.linalg.eigh((whiten @ stiffness @ whiten.mT).nan_to_num(0, 0, 0))
        is_noisy = diffusion.diagonal()[self._holders.rows(self.segment.dim), None] > 0
        rates = rates.clamp(min=0) * is_noisy
        return Modes(rates, axes.mT @ self._factors.mT, whiten.mT @ axes, self._holders)

    def _inverse_factors(self) -> Tensor:
        eye = torch.eye(self._factors.shape[1], dtype=self._factors.dtype, device=self._factors.device)
        return torch.linalg.solve_triangular(self._factors, eye, upper=False)

    def _expected(self, parts: Parts, terms: Callable[..., list[Tensor]]) -> list[Tensor]:
        """Return the sums of some terms over all the ranks' samples."""
        totals: list[Tensor] = []
        for evaluation, weight in parts:
            sums = [part.double() for part in terms(evaluation, weight)]
            self.rounding = _ROUNDING[weight.dtype]
            totals = [a.add_(b) for a, b in zip(totals, sums, strict=True)] if totals else sums
        return self.group.sums(*totals)

    def _my_outputs(self, sums: Tensor) -> Tensor:
        """Return each output's entry, or the one for all, given one for each distinct gate."""
        return sums[self._places] if len(sums) > 1 else sums

    def _whole(self, halves: Tensor, size: int) -> Tensor:
        return whole_grams(self._my_outputs(halves), size, len(halves))

    def _values(self, evaluation: RidgeEvaluation, weight: Tensor) -> list[Tensor]:
        """Return Ĝ's blocks: shared by shared features, axial by shared, and axial by axial."""
        weights = evaluation.gated(evaluation.gated(weight[None]))
        axial = evaluation.axial * weights[:, None]
        common = half_grams(evaluation.shared, weights[self._distinct])
        return [common, axial @ evaluation.shared.T, axial @ evaluation.axial.mT]

    def _slopes(self, evaluation: RidgeEvaluation, weight: Tensor) -> list[Tensor]:
        """Return the sums in A, where the gradient of a gated ridge is ``g φ′ normal + g′ φ axis``."""
        slopes, distinct = evaluation.slopes[self.segment.dim - 1 :], self._distinct
        own, gated = evaluation.axial_slopes, evaluation.gated(weight[None])
        if evaluation.gate is not None:
            rise = evaluation.gate_derivatives[0]
            own = torch.addcmul(own * evaluation.gate[:, None], evaluation.axial, rise[:, None])
        common = half_grams(slopes, evaluation.gated(gated)[distinct])
        sums = [common, own * gated[:, None] @ slopes.T, own * weight @ own.mT]
        if evaluation.gate is None:
            return sums
        mixed = products(slopes, evaluation.shared, (gated * rise)[distinct])
        values = half_grams(evaluation.shared, (weight * rise**2)[distinct])
        return [*sums, mixed, values, own * (weight * rise)[:, None] @ evaluation.shared.T]

    def _stiffness(self, parts: Parts, diffusion: Tensor) -> Tensor:
        common, cross, own, *of_gates = self._expected(parts, self._slopes)
        mine, normals = self._mine, pad(self.segment.directions, (1, 0))  # the first feature is constant
        size, d = normals.shape[1], self.segment.dim
        # The linear features all have the first slope, which is 1.
        slope = (torch.arange(size, device=normals.device) - d).clamp(min=0)
        with_axes, on_axis = diffusion @ normals, diffusion.diagonal()[mine, None, None]
        common = self._whole(common, size - d)[:, slope][:, :, slope] * (normals.T @ with_axes)
        cross = cross[mine][:, :, slope] * with_axes[mine, None]
        if of_gates:
            mixed, values, with_values = of_gates
            mixed = self._my_outputs(mixed)[:, slope] * with_axes[mine, :, None]
            common = common + mixed + mixed.mT + on_axis * self._whole(values, size)
            cross = cross + on_axis * with_values[mine]
        return _assembled(common, cross, on_axis * own[mine])


def products(left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    """Return ``left · diag(w) · rightᵀ`` for each row w of the weights."""
    parts = left.split(_height(len(weights)))
    return torch.cat([weights[:, None] * part @ right.T for part in parts], dim=1)


def half_grams(rows: Tensor, weights: Tensor) -> Tensor:
    """Return little more than one triangle of ``products(rows, rows, weights)``, flat for each weight."""
    height = _height(len(weights))
    ends = range(height, len(rows) + height, height)
    blocks = (weights[:, None] * rows[end - height : end] @ rows[:end].T for end in ends)
    return torch.cat([block.flatten(1) for block in blocks], dim=1)


def whole_grams(halves: Tensor, size: int, count: int) -> Tensor:
    """Return the matrices for any of the ``half_grams`` of ``size`` features under ``count`` weights."""
    height, line = _height(count), torch.arange(size, device=halves.device)
    first = line - line % height
    starts = first * (first + height) // 2 + (line - first) * (first + height).clamp(max=size)
    places = starts[:, None] + line
    places = torch.where(line[:, None] >= line, places, places.T)
    return halves.index_select(1, places.flatten()).view(-1, size, size)


def _height(count: int) -> int:
    return max(_ROWS // count, _FEWEST_FEATURES)


def _assembled(common: Tensor, cross: Tensor, own: Tensor) -> Tensor:
    p, grams = common.shape[1], common.new_empty(len(own), *[sum(cross.shape[1:])] * 2)
    grams[:, :p, :p], grams[:, :p, p:], grams[:, p:, :p], grams[:, p:, p:] = common, cross.mT, cross, own
    return grams
