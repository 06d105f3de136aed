"""Projection pursuit: adding, replacing and turning oblique features where the velocity is ill fitted."""

import torch
from torch import Tensor

from lightning_gamedyn.solver.regression import ObliqueRidges, Regression

_MOST_UNKNOWNS = 600  # in one Gauss-Newton system, whose cost grows with their square
_CANDIDATES = 4  # for each feature added. More find better ones, but turning them is cheaper.
_REPLACED = 0.1  # the share that a segment tries to replace, to escape from a local minimum
# Levenberg-Marquardt's rounds, tries in a round and first damping. Few do, as segments hand them on.
_ROUNDS, _RETRIES, _FIRST_DAMPING = 2, 3, 0.1


def pursue(fit: Regression, most: int, goal: float, generator: torch.Generator) -> Regression:
    """Improve the fit until its error meets the goal, or the work allowed is done."""
    if len(fit.ridges) >= most and fit.error > goal:
        count = max(1, round(_REPLACED * most))
        renewed = _grown(fit.with_ridges(_most_useful(fit, most - count)), count, generator)
        fit = renewed if renewed.loss < fit.loss else fit
    while len(fit.ridges) < most and fit.error > goal:
        fit = _grown(fit, min(max(most // 4, 1), most - len(fit.ridges)), generator)
        fit = _turned(fit, goal, generator)
    return _turned(fit, goal, generator)


def _most_useful(fit: Regression, count: int) -> ObliqueRidges:
    """Keep the features whose removal would raise the loss most."""
    own = slice(-len(fit.ridges), None)
    freedom = torch.cholesky_inverse(fit.factors.factors[-1]).diagonal()[own]
    return fit.ridges[(fit.theta[own].square().sum(1) / freedom).argsort(descending=True)[:count]]


def _grown(fit: Regression, count: int, generator: torch.Generator) -> Regression:
    """Add the candidates that explain most of the residual, one by one."""
    candidates = _candidates(fit, max(_CANDIDATES * count, 64), generator)
    columns, overlap = fit.overlap(candidates)
    gram = fit.unexplained_gram(columns)
    gram.diagonal().add_(fit.aim.damping / candidates.widths)
    overlap = fit.ensemble.group.sum(overlap)
    free, chosen = torch.ones_like(candidates.widths, dtype=torch.bool), []
    for _ in range(count):
        best = torch.where(free, overlap.square().sum(1) / gram.diagonal().clamp(min=1e-30), -1.0).argmax()
        share = gram[best] / gram[best, best]
        overlap, gram = overlap - share[:, None] * overlap[best], gram - share[:, None] * gram[best]
        free[best] = False
        chosen.append(best)
    return fit.with_ridges(fit.ridges + candidates[torch.stack(chosen)])


def _candidates(fit: Regression, count: int, generator: torch.Generator) -> ObliqueRidges:
    """Return features at badly fitted samples: across the residual, or across a few axes, or at random."""
    ensemble, d = fit.ensemble, fit.base.dim
    weight, u, residual = ensemble.pilot(fit.inputs()[:, :-1], fit.residual)

    def random(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(u)

    blame = (weight * residual.norm(dim=1)).cumsum(0)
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


def _turned(fit: Regression, goal: float, generator: torch.Generator) -> Regression:
    """Move the features by Levenberg-Marquardt, with the output weights solved out (variable projection)."""
    damping, size = _FIRST_DAMPING, fit.base.dim + 1
    for _ in range(_ROUNDS):
        if fit.error <= goal or len(fit.ridges) == 0:
            break
        # In many dimensions only some features move in a round, which bounds the size of the system.
        order = torch.randperm(len(fit.ridges), generator=generator, device="cpu").to(fit.theta.device)
        moving = order[: max(1, _MOST_UNKNOWNS // size)]
        matrix, gradient = fit.gauss_newton(moving)
        stiffness = (
            matrix.diagonal().view(-1, size).mean(1).repeat_interleave(size).clamp(min=0) + fit.unfitted
        )
        for _ in range(_RETRIES):
            factor = torch.linalg.cholesky_ex(matrix + torch.diag(damping * stiffness))[0]
            step = torch.cholesky_solve(gradient, factor).view(-1, size).T.nan_to_num(0, 0, 0)
            moved = fit.ridges.weights.index_add(1, moving, step)
            trial = fit.with_ridges(ObliqueRidges.normalised(moved, fit.ridges.widths))
            if trial.loss < fit.loss:
                fit, damping = trial, damping / 3
                break
            damping *= 6
    return fit
