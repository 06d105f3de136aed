"""A ridge segment's metric, which is one Gram matrix of the features for each output.

Arrays of such matrices are ``(outputs, rows, rows)``. Where all outputs share one, it stands alone.
"""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from lightning_gamedyn.flow.ridges import RidgePatch, RidgeSegment
from lightning_gamedyn.group import Group

Parts = Iterable[tuple[RidgePatch, Tensor]]  # chunks of samples, with their weights

_AFFINE_DAMPING = 1e-11  # all but none, which keeps normal laws exact
_MOST_EXACT_WALLS = 8  # beyond it, a few more iterations cost less than a whole Gram matrix for each wall
_ROUNDING = {torch.float64: 1e-13, torch.float32: 4e-6}  # bounds a Gram matrix's error, beside its diagonal
_BLOCK = 64  # rows of a symmetric product taken at once. Smaller blocks skip more of it, less efficiently.


class GramFactors:
    """The Cholesky factors of the damped metric. They are exact unless there are many walls."""

    def __init__(self, segment: RidgeSegment, parts: Parts, damping: float, group: Group) -> None:
        self.segment, self.group, ridges, d = segment, group, segment.ridges, segment.dim
        self.exact = len(segment.frame.walled) <= _MOST_EXACT_WALLS
        affine = ridges.widths.new_tensor([0] + [_AFFINE_DAMPING] * d)
        shared = torch.cat([affine, damping / ridges.widths])[:, None].expand(-1, d)
        self.damping = torch.cat([shared, damping / ridges.knot_widths.T]).flatten()
        self._on_axial: Tensor | None = None
        self.rounding = 0.0  # the share of the diagonal that rounding may have taken
        grams = self._expected(parts, _values, _axial_values)
        # The relative term keeps the factorisation alive where rounding exceeds the damping.
        diagonal = grams.diagonal(dim1=1, dim2=2)
        diagonal += self.damping.view(-1, d).T[: len(grams)] + self.rounding * diagonal + 1e-30
        self.factors = torch.linalg.cholesky_ex(grams)[0]

    def __call__(self, b: Tensor) -> Tensor:
        columns = b.view(-1, self.segment.dim).T.reshape(len(self.factors), -1, self.factors.shape[1]).mT
        half = torch.linalg.solve_triangular(self.factors, columns.double(), upper=False)
        solved = torch.linalg.solve_triangular(self.factors.mT, half, upper=True)
        return solved.mT.flatten(0, 1).T.flatten().to(b.dtype)

    def modes(self, parts: Parts, diffusion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rates at which noise relaxes θ, and the matrices into and out of those modes.

        They solve ``A v = rate · Ĝ v``, where ``A = E[∇φᵀ (D/2) ∇φ]`` bounds the entropy's second derivative.
        """
        stiffness = self._expected(
            parts, partial(_slopes, diffusion=diffusion), partial(_axial_slopes, diffusion=diffusion)
        )
        eye = torch.eye(self.factors.shape[1], dtype=diffusion.dtype, device=diffusion.device)
        whiten = torch.linalg.solve_triangular(self.factors, eye, upper=False)
        rates, axes = torch.linalg.eigh((whiten @ stiffness @ whiten.mT).nan_to_num(0, 0, 0))
        return rates.clamp(min=0), (self.factors @ axes).mT, whiten.mT @ axes

    def _expected(self, parts: Parts, whole: Callable[..., Tensor], axial: Callable[..., Tensor]) -> Tensor:
        """Sum ``whole`` over the samples, under each output's gate."""
        walled = self.segment.frame.walled if self.exact else []
        totals = None
        for patch, weight in parts:
            sums = [whole(patch, weight, walled)]
            if patch.gate is not None and not self.exact:
                sums += [axial(patch, weight), patch.gate**2 @ weight]
            sums, self.rounding = [part.double() for part in sums], _ROUNDING[weight.dtype]
            totals = sums if totals is None else [a + b for a, b in zip(totals, sums, strict=True)]
        assert totals is not None
        grams, *gated = self.group.sums(*totals)
        return self._with_gates(grams, *gated) if gated else grams

    def _with_gates(self, grams: Tensor, axial: Tensor, mean_gate: Tensor) -> Tensor:
        """Gate exactly what a coordinate's own features explain, and take the rest as independent of it."""
        k, grams = axial.shape[1], grams * mean_gate[:, None, None]
        if self._on_axial is None:
            own = grams[:, -k:, -k:]
            ridge = torch.diag_embed(10 * self.rounding * own.diagonal(dim1=1, dim2=2) + 1e-30)
            self._on_axial = torch.linalg.solve_ex(own + ridge, grams[:, -k:])[0]
        explained = grams[:, :, -k:] @ self._on_axial
        return (
            grams
            - explained
            - explained.mT
            + self._on_axial.mT @ (grams[:, -k:, -k:] + axial) @ self._on_axial
        )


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


def _ungated(shared: Tensor, axial: Tensor, weight: Tensor) -> Tensor:
    """Return each output's Gram matrix of ``(p, n)`` shared rows and its own of ``(d, k, n)``."""
    common, (d, k, _) = gram(shared, weight), axial.shape
    if k == 0:
        return common[None]
    weighted = axial * weight
    cross = (weighted.flatten(0, 1) @ shared.T).view(d, k, -1)
    upper = torch.cat([common.expand(d, -1, -1), cross.mT], dim=2)
    return torch.cat([upper, torch.cat([cross, weighted @ axial.mT], dim=2)], dim=1)


def _by_output(
    patch: RidgePatch, walled: list[int], free: Callable[[], Tensor], gated: Callable[[int], Tensor]
) -> Tensor:
    if not walled:
        return free()
    d = patch.segment.dim
    others = free().expand(d, -1, -1).unbind() if len(walled) < d else ()
    return torch.stack([gated(i) if i in walled else others[i] for i in range(d)])


def _features(patch: RidgePatch, output: int, factor: Tensor) -> Tensor:
    """Return an output's features times a factor for each sample, in one pass over the memory."""
    shared, axial = patch.shared, patch.axial[output]
    rows = shared.new_empty(len(shared) + len(axial), len(factor))
    torch.mul(shared, factor, out=rows[: len(shared)])
    torch.mul(axial, factor, out=rows[len(shared) :])
    return rows


def _values(patch: RidgePatch, weight: Tensor, walled: list[int]) -> Tensor:
    def gated(i: int) -> Tensor:
        assert patch.gate is not None
        return _squared(_features(patch, i, weight.sqrt() * patch.gate[i]))

    return _by_output(patch, walled, lambda: _ungated(patch.shared, patch.axial, weight), gated)


def _slopes(patch: RidgePatch, weight: Tensor, walled: list[int], diffusion: Tensor) -> Tensor:
    """Return this chunk's part of A. A ridge's gradient is its slope times its direction."""
    (d, k, _), sloped = patch.axial.shape, slice(1, len(patch.shared))  # the first feature is constant
    own = torch.eye(d, dtype=weight.dtype, device=weight.device)[:, :, None].expand(-1, -1, k)
    directions = torch.nn.functional.pad(patch.segment.directions, (1, 0)).expand(d, -1, -1)
    directions = torch.cat([directions, own], dim=2)
    diffusion = diffusion.to(weight.dtype)
    overlaps = directions.mT @ diffusion @ directions

    def gated(i: int) -> Tensor:
        assert patch.gate is not None
        root, a = weight.sqrt(), diffusion[i, i]
        normal = (diffusion[i] @ patch.segment.directions / a.clamp(min=torch.finfo(a.dtype).tiny))[:, None]
        # Each gradient has a part towards the wall, where the gate varies, and a part along it.
        slopes = patch.slopes * (root * patch.gate[i])
        towards = _features(patch, i, root * patch.gate_derivatives[0][i])
        towards[sloped].addcmul_(slopes, normal)
        towards[sloped.stop :].addcmul_(patch.axial_slopes[i], root * patch.gate[i])
        total = a * _squared(towards)
        total[sloped, sloped] += _squared(slopes) * (overlaps[i, sloped, sloped] - a * normal * normal.T)
        return total

    def free() -> Tensor:
        shared = torch.nn.functional.pad(patch.slopes, (0, 0, 1, 0))
        return _ungated(shared, patch.axial_slopes, weight) * overlaps

    return _by_output(patch, walled, free, gated)


def _axial_values(patch: RidgePatch, weight: Tensor) -> Tensor:
    return patch.axial * patch.gated(patch.gated(weight))[:, None] @ patch.axial.mT


def _axial_slopes(patch: RidgePatch, weight: Tensor, diffusion: Tensor) -> Tensor:
    assert patch.gate is not None
    slopes = patch.axial_slopes * patch.gate[:, None] + patch.axial * patch.gate_derivatives[0][:, None]
    return slopes * weight @ slopes.mT * diffusion.diagonal()[:, None, None]
