"""Approximate inverses of the metric, from its Kronecker factors."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.flow.network import NetworkSegment
from lightning_gamedyn.flow.ridges import RidgePatch, RidgeSegment
from lightning_gamedyn.group import Group

_AFFINE_DAMPING = 1e-11
_MOST_WALL_FACTORS = 12
_KFAC_DAMPING = 3e-3


def ridge_damping(segment: RidgeSegment, strength: float) -> Tensor:
    """Return each feature's damping. The affine part is all but free, which keeps normal laws exact."""
    damping = segment.frame.centre.new_full((segment.width,), strength)
    widths = torch.cat([segment.ridges.knot_widths.flatten(), segment.ridges.widths])
    damping[1 + segment.dim :] /= widths
    damping[0], damping[1 : 1 + segment.dim] = 0, _AFFINE_DAMPING
    return damping


class RidgeFactors:
    """The metric of a ridge segment is one Gram matrix of the features for each output.

    Outputs with no wall share theirs, and the inverse is exact. With many walls, all share one Gram
    matrix under the mean gate, and conjugate gradient makes up the difference.
    """

    def __init__(
        self, segment: RidgeSegment, parts: Iterable[tuple[RidgePatch, Tensor]], damping: float, group: Group
    ) -> None:
        walled, self.dim = segment.frame.walled, segment.dim
        free = [i for i in range(self.dim) if i not in walled]
        families = [[i] for i in walled] if len(walled) <= _MOST_WALL_FACTORS else [walled]
        self.families = [torch.tensor(f, device=segment.frame.centre.device) for f in [*families, free] if f]
        self.damping = ridge_damping(segment, damping)
        grams = self.damping.new_zeros(len(self.families), segment.width, segment.width)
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
        if len(self.families) == 1:
            return _solve(self.factors[0], columns).flatten()
        result = torch.empty_like(columns)
        for factor, family in zip(self.factors, self.families, strict=True):
            result[:, family] = _solve(factor, columns[:, family])
        return result.flatten()


def _solve(factor: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(
        factor.T, torch.linalg.solve_triangular(factor, b, upper=False), upper=True
    )


class LayerFactors:
    """K-FAC: a linear layer's block is its inputs' covariance times that of the output's slopes in it.

    Weights outside linear layers are left as they are.
    """

    def __init__(
        self, segment: NetworkSegment, theta: Tensor, s: Tensor, weight: Tensor, group: Group
    ) -> None:
        self.network = network = segment.network
        layers = {
            f"{name}.".lstrip("."): layer
            for name, layer in network.module.named_modules()
            if isinstance(layer, nn.Linear) and f"{name}.weight".lstrip(".") in network.weights
        }
        seen: dict[nn.Module, tuple[Tensor, Tensor]] = {}
        hooks = [
            layer.register_forward_hook(lambda m, i, o: seen.update({m: (i[0], o)}))
            for layer in layers.values()
        ]
        self.inverses: dict[str, list[Tensor]] = {}
        with recording():
            try:
                output = network.evaluate(s.new_tensor(0.5), s.clone(), theta.clone().requires_grad_()).sum(0)
            finally:
                for hook in hooks:
                    hook.remove()
            for prefix, layer in layers.items():
                if layer not in seen or seen[layer][0].shape[:-1] != (len(s),):
                    continue
                inputs, result = seen[layer]
                slopes = [
                    torch.autograd.grad(y, result, retain_graph=True, materialize_grads=True)[0]
                    for y in output
                ]
                if f"{prefix}bias" in network.weights:
                    inputs = nn.functional.pad(inputs, (0, 1), value=1.0)
                moments = [
                    sum(a.detach().T @ (weight[:, None] * a.detach()) for a in part)
                    for part in ([inputs], slopes)
                ]
                self.inverses[prefix] = [_damped_inverse(m) for m in group.sums(*moments)]  # type: ignore[arg-type]

    def __call__(self, b: Tensor) -> Tensor:
        pieces = zip(self.network.weights.items(), b.split(self.network.sizes), strict=True)
        parts = {name: piece.view_as(weight) for (name, weight), piece in pieces}
        for prefix, (inputs, outputs) in self.inverses.items():
            names = [name for name in (f"{prefix}weight", f"{prefix}bias") if name in parts]
            blocks = [parts[name].view(len(outputs), -1) for name in names]
            solved = outputs @ torch.cat(blocks, dim=1) @ inputs
            parts.update(zip(names, solved.split([block.shape[1] for block in blocks], dim=1), strict=True))
        return torch.cat([part.flatten() for part in parts.values()])


def _damped_inverse(moment: Tensor) -> Tensor:
    identity = torch.eye(len(moment), dtype=moment.dtype, device=moment.device)
    return torch.linalg.inv_ex(moment + _KFAC_DAMPING * identity)[0]
