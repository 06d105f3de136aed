"""A ridge segment's metric, which is one Gram matrix of the features for each output.

Arrays of such matrices are ``(outputs, rows, rows)``. Where all outputs share one, it stands alone.
"""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_gamedyn.flow.ridges import RidgePatch, RidgeSegment
from lightning_gamedyn.group import Group

Parts = Iterable[tuple[RidgePatch, Tensor]]  # chunks of samples, with their weights

_AFFINE_DAMPING = 1e-11  # all but none, which keeps normal laws exact
_MOST_EXACT_WALLS = 8  # beyond it, a few more iterations cost less than a whole Gram matrix for each wall
_ROUNDING = {torch.float64: 1e-13, torch.float32: 4e-6}  # bounds a Gram matrix's error, beside its diagonal
_MOST_UNSHARED = 5e4  # entries in all the matrices. Fewer cost less to factorise than to exchange.
_BLOCK = 64  # rows of a symmetric product taken at once. Smaller blocks skip more of it, less efficiently.


class GramFactors:
    """The Cholesky factors of the damped metric. They are exact unless there are many walls.

    Large ones are shared out among the ranks by output, and then each use is a collective.
    """

    def __init__(self, segment: RidgeSegment, parts: Parts, damping: float, group: Group) -> None:
        self.segment, self.group, ridges, d = segment, group, segment.ridges, segment.dim
        self.exact = len(segment.frame.walled) <= _MOST_EXACT_WALLS
        self._count = d if ridges.knots.numel() or segment.frame.walled else 1
        is_large = self._count >= group.size and segment.size**2 / d > _MOST_UNSHARED
        self._holders = group if is_large else Group(device=group.device)
        self._mine = self._holders.rows(self._count)
        affine = ridges.widths.new_tensor([0] + [_AFFINE_DAMPING] * d)
        shared = torch.cat([affine, damping / ridges.widths])[:, None].expand(-1, d)
        self.damping = torch.cat([shared, damping / ridges.knot_widths.T]).flatten()
        self._on_axial: Tensor | None = None
        self.rounding = 0.0  # the share of the diagonal that rounding may have taken
        grams = self._expected(parts, _values, _axial_values)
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

    def modes(self, parts: Parts, diffusion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rates at which noise relaxes θ, and the matrices into and out of those modes.

        They solve ``A v = rate · Ĝ v``, where ``A = E[∇φᵀ (D/2) ∇φ]`` bounds the entropy's second derivative.
        """
        stiffness = self._expected(
            parts, partial(_slopes, diffusion=diffusion), partial(_axial_slopes, diffusion=diffusion)
        )
        whiten, whole = self._inverse_factors(), self._holders.gather
        rates, axes = torch.linalg.eigh((whiten @ stiffness @ whiten.mT).nan_to_num(0, 0, 0))
        return whole(rates.clamp(min=0)), whole(axes.mT @ self._factors.mT), whole(whiten.mT @ axes)

    def _inverse_factors(self) -> Tensor:
        eye = torch.eye(self._factors.shape[1], dtype=self._factors.dtype, device=self._factors.device)
        return torch.linalg.solve_triangular(self._factors, eye, upper=False)

    def _expected(
        self, parts: Parts, whole: Callable[..., list[Tensor]], axial: Callable[..., Tensor]
    ) -> Tensor:
        """Sum ``whole`` over the samples, and return this rank's matrices, each under its output's gate."""
        walled, mine = self.segment.frame.walled if self.exact else [], self._mine
        totals = None
        for patch, weight in parts:
            sums = whole(patch, weight, walled)
            if patch.gate is not None and not self.exact:
                sums += [axial(patch, weight), patch.gate**2 @ weight]
            sums, self.rounding = [part.double() for part in sums], _ROUNDING[weight.dtype]
            totals = sums if totals is None else [a + b for a, b in zip(totals, sums, strict=True)]
        assert totals is not None
        totals = self.group.sums(*totals)
        if len(walled) == self.segment.dim:
            return torch.stack(totals[mine])
        common, cross, own, *gated = totals[len(walled) :]
        grams = _assembled(common, cross[mine], own[mine])
        for i, matrix in zip(walled, totals, strict=False):
            if mine.start <= i < mine.stop:
                grams[i - mine.start] = matrix
        return self._gated(grams, gated[0][mine], gated[1][mine]) if gated else grams

    def _gated(self, grams: Tensor, axial: Tensor, mean_gate: Tensor) -> Tensor:
        """Gate exactly what a coordinate's own features explain, and take the rest as independent of it."""
        k, grams = axial.shape[1], grams.mul_(mean_gate[:, None, None])
        own = grams[:, -k:, -k:]
        if self._on_axial is None:
            ridge = torch.diag_embed(10 * self.rounding * own.diagonal(dim1=1, dim2=2) + 1e-30)
            self._on_axial = torch.linalg.solve_ex(own + ridge, grams[:, -k:])[0]
        half = (own + axial) @ self._on_axial / 2 - grams[:, -k:]
        return grams.baddbmm_(torch.cat([half, self._on_axial], 1).mT, torch.cat([self._on_axial, half], 1))


def gram(rows: Tensor, weight: Tensor) -> Tensor:
    """Return ``rows · diag(weight) · rowsᵀ``."""
    return _squared(rows * weight.sqrt())


def _squared(rows: Tensor) -> Tensor:
    """Return ``rows · rowsᵀ``, computing little more than one triangle."""
    if len(rows) < 2 * _BLOCK:
        return rows @ rows.T
    lower = rows.new_zeros(len(rows), len(rows))
    for first in range(0, len(rows), _BLOCK):
        last = first + _BLOCK
        lower[first:last, :last] = rows[first:last] @ rows[:last].T
    return lower.tril() + lower.tril(-1).T


def _ungated(shared: Tensor, axial: Tensor, weight: Tensor) -> list[Tensor]:
    """Return the Gram matrices' blocks, for ``(p, n)`` shared rows and each output's own ``(d, k, n)``."""
    weighted = axial * weight
    cross = (weighted.flatten(0, 1) @ shared.T).view(*axial.shape[:2], len(shared))
    return [gram(shared, weight), cross, weighted @ axial.mT]


def _assembled(common: Tensor, cross: Tensor, own: Tensor) -> Tensor:
    p, grams = len(common), common.new_empty(len(own), *[sum(cross.shape[1:])] * 2)
    grams[:, :p, :p], grams[:, :p, p:], grams[:, p:, :p], grams[:, p:, p:] = common, cross.mT, cross, own
    return grams


def _features(patch: RidgePatch, output: int, factor: Tensor) -> Tensor:
    """Return an output's features times a factor for each sample, in one pass over the memory."""
    shared, axial = patch.shared, patch.axial[output]
    rows = shared.new_empty(len(shared) + len(axial), len(factor))
    torch.mul(shared, factor, out=rows[: len(shared)])
    torch.mul(axial, factor, out=rows[len(shared) :])
    return rows


def _values(patch: RidgePatch, weight: Tensor, walled: list[int]) -> list[Tensor]:
    """Return this chunk's Gram matrix for each walled output, and then the blocks of the others'."""
    gates = () if patch.gate is None else patch.gate * weight.sqrt()
    gated = [_squared(_features(patch, i, gates[i])) for i in walled]
    return gated if len(walled) == patch.segment.dim else gated + _ungated(patch.shared, patch.axial, weight)


def _slopes(patch: RidgePatch, weight: Tensor, walled: list[int], diffusion: Tensor) -> list[Tensor]:
    """Return the same parts of A. A ridge's gradient is its slope times its direction."""
    diffusion, directions, root = diffusion.to(weight.dtype), patch.segment.directions, weight.sqrt()
    with_axes, sloped = diffusion @ directions, slice(1, len(patch.shared))  # the first feature is constant
    overlaps, sums = directions.T @ with_axes, []
    for i in walled:
        assert patch.gate is not None
        a, gate = diffusion[i, i], root * patch.gate[i]
        normal = (with_axes[i] / a.clamp(min=torch.finfo(a.dtype).tiny))[:, None]
        # Each gradient has a part towards the wall, where the gate varies, and a part along it.
        slopes, towards = patch.slopes * gate, _features(patch, i, root * patch.gate_derivatives[0][i])
        towards[sloped].addcmul_(slopes, normal)
        towards[sloped.stop :].addcmul_(patch.axial_slopes[i], gate)
        sums.append(a * _squared(towards))
        sums[-1][sloped, sloped] += _squared(slopes) * (overlaps - a * normal * normal.T)
    if len(walled) == patch.segment.dim:
        return sums
    common, cross, own = _ungated(patch.slopes, patch.axial_slopes, weight)
    common, cross = pad(common * overlaps, (1, 0, 1, 0)), pad(cross * with_axes[:, None], (1, 0))
    return [*sums, common, cross, own * diffusion.diagonal()[:, None, None]]


def _axial_values(patch: RidgePatch, weight: Tensor) -> Tensor:
    return patch.axial * patch.gated(patch.gated(weight))[:, None] @ patch.axial.mT


def _axial_slopes(patch: RidgePatch, weight: Tensor, diffusion: Tensor) -> Tensor:
    assert patch.gate is not None
    slopes = patch.axial_slopes * patch.gate[:, None] + patch.axial * patch.gate_derivatives[0][:, None]
    return slopes * weight @ slopes.mT * diffusion.diagonal()[:, None, None]
