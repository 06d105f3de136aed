"""Projection pursuit: adding, replacing and turning oblique features where the velocity is ill fitted."""

import torch
from torch import Tensor

from lightning_gamedyn.placement import running_sum
from lightning_gamedyn.solver.linear import conjugate_gradient
from lightning_gamedyn.solver.regression import ObliqueRidges, Regression

_CANDIDATES = 4  # for each feature added. More find better ones, but turning them is cheaper.
_REPLACED = 0.1  # the share that a segment tries to replace, to escape from a local minimum
# Levenberg-Marquardt's rounds, tries in a round and first damping. Few do, as segments hand them on.
_ROUNDS, _RETRIES, _FIRST_DAMPING = 2, 3, 0.1
_ITERATIONS, _UNEXPLAINED = 6, 0.02


def pursue(fit: Regression, most: int, goal: float, generator: torch.Generator) -> Regression:
    """Improve the fit until its error meets the goal, or the work allowed is done."""
    if len(fit.ridges) >= most and fit.error > goal:
        count = max(1, round(_REPLACED * most))
        renewed = _grown(
            fit.with_ridges(fit.ridges[fit.usefulness().argsort(descending=True)[: most - count]]),
            count,
            generator,
        )
        fit = renewed if renewed.loss < fit.loss or len(fit.ridges) > most else fit
    while len(fit.ridges) < most and fit.error > goal:
        fit = _grown(fit, min(max(most // 4, 1), most - len(fit.ridges)), generator)
        fit = _turned(fit, goal)
    return _turned(fit, goal)


def _grown(fit: Regression, count: int, generator: torch.Generator) -> Regression:
    """Add the candidates that explain most of the residual, one by one."""
    candidates = _candidates(fit, max(_CANDIDATES * count, 64), generator)
    columns, overlap = fit.overlap(candidates)
    gram = fit.unexplained_gram(columns)
    gram.diagonal().add_(fit.aim.damping / candidates.widths)
    overlap = fit.ensemble.group.sum(overlap)
    free, chosen = torch.ones_like(candidates.widths), list[Tensor]()
    for _ in range(count):
        gain = overlap.square().sum(1) / gram.diagonal().clamp(min=1e-30)
        best = torch.where(free > 0, gain, -1.0).argmax(0, keepdim=True)
        share = (gram[best] / gram[best, best]).T
        overlap, gram = overlap - share * overlap[best], gram - share * gram[best]
        free, chosen = free.index_fill(0, best, 0), [*chosen, best]
    return fit.with_ridges(fit.ridges + candidates[torch.cat(chosen)])


def _candidates(fit: Regression, count: int, generator: torch.Generator) -> ObliqueRidges:
    """Return features at badly fitted samples: across the residual, or across a few axes, or at random."""
    ensemble, d = fit.ensemble, fit.base.dim
    weight, u, residual = ensemble.pilot(fit.inputs()[:-1].T, fit.residual)

    def random(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(u)

    blame = running_sum(weight * residual.norm(dim=1), 0)
    rows = torch.searchsorted(blame, random(count) * blame[-1]).clamp(max=len(u) - 1)
    normal = torch.special.ndtri(random(count, d).clamp(min=1e-12))
    # One of the few axes is the one along which the sample is worst fitted.
    priority = random(count, d).scatter(1, residual[rows].abs().argmax(1, keepdim=True), 2.0)
    few = priority >= priority.topk(min(2, d), dim=1).values[:, -1:]
    kind = torch.arange(count, device=u.device)[:, None] % 4
    normal = torch.where(
        kind == 0, residual[rows] + 1e-9 * normal, torch.where(kind == 1, normal, normal * few)
    )
    normal = normal / normal.norm(dim=1, keepdim=True)
    weights = torch.cat([normal, -(normal * u[rows]).sum(1, keepdim=True)], dim=1).T
    return ObliqueRidges(weights, 0.25 * 6 ** random(count))


def _turned(fit: Regression, goal: float) -> Regression:
    """Move the features by Levenberg-Marquardt, with the output weights solved out (variable projection)."""
    damping = _FIRST_DAMPING
    for _ in range(_ROUNDS):
        if fit.error <= goal or len(fit.ridges) == 0:
            break
        step = _step(fit, damping)
        for _ in range(_RETRIES):
            trial = fit.with_ridges(ObliqueRidges.normalised(fit.ridges.weights + step, fit.ridges.widths))
            if trial.loss < fit.loss:
                fit = trial
                break
            step, damping = step / 3, damping * 4
    return fit


def _step(fit: Regression, damping: float) -> Tensor:
    (product, scales), gradient = fit.gauss_newton(), fit.gradient()
    scales = (_UNEXPLAINED * scales + fit.unfitted + 1e-300).repeat(len(gradient))
    step = conjugate_gradient(
        lambda v: product(v) + damping * scales * v,
        gradient.flatten(),
        lambda r: r / scales,
        None,
        0,
        _ITERATIONS,
    )
    return step.value.view_as(gradient).nan_to_num(0, 0, 0)
