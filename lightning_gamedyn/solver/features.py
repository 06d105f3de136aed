"""Placing the hidden layer of a new segment where the law's velocity bends.

At θ = 0 the segment is the identity whatever its hidden layer, so this changes which motions the map can
make next, and never the law.
"""

import torch
from torch import Tensor
from torch.special import ndtr

from lightning_gamedyn.flow.ridges import Ridges
from lightning_gamedyn.solver.regression import Planes, Regression
from lightning_gamedyn.solver.survey import quantiles

_KNOT_SPAN = 2.8  # as a normal quantile
_MOST_UNKNOWNS = 600
_CANDIDATES = 4  # for each plane added
_REPLACED = 0.1  # the share of the planes that each new segment tries to replace
_ROUNDS, _RETRIES, _FIRST_DAMPING = 2, 3, 0.1


def axial_ridges(s: Tensor, weight: Tensor, knots: int, finest: float) -> Ridges:
    """Return kinks at each coordinate's quantiles, as wide as the gaps between them, and no others."""
    levels = ndtr(torch.linspace(-_KNOT_SPAN, _KNOT_SPAN, knots + 2, dtype=s.dtype, device=s.device))
    places = quantiles(s, weight, levels).T
    gaps = places.diff(dim=1)
    widths = (gaps[:, 1:] * gaps[:, :-1]).sqrt().clamp(min=finest)
    return Ridges(
        places[:, 1:-1].contiguous(), widths, s.new_zeros(s.shape[1], 0), s.new_zeros(0), s.new_zeros(0)
    )


def learn(fit: Regression, most: int, goal: float, generator: torch.Generator) -> Regression:
    """Add, replace and turn planes until the fit's error meets the goal, or the work allowed is done."""
    if len(fit.planes) >= most and fit.error > goal:
        count = max(1, round(_REPLACED * most))
        renewed = _grown(fit.with_planes(_most_useful(fit, most - count)), count, generator)
        fit = renewed if renewed.loss < fit.loss else fit
    while len(fit.planes) < most and fit.error > goal:
        fit = _grown(fit, min(max(most // 4, 1), most - len(fit.planes)), generator)
        fit = _turned(fit, goal, generator)
    return _turned(fit, goal, generator)


def _most_useful(fit: Regression, count: int) -> Planes:
    """Keep the planes whose removal would raise the loss most."""
    own = slice(-len(fit.planes), None)
    freedom = torch.cholesky_inverse(fit.factors.factors[-1]).diagonal()[own]
    return fit.planes[(fit.theta[own].square().sum(1) / freedom).argsort(descending=True)[:count]]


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
    return fit.with_planes(fit.planes + candidates[torch.stack(chosen)])


def _candidates(fit: Regression, count: int, generator: torch.Generator) -> Planes:
    """Return planes through badly fitted samples: across the residual, or across a few axes, or at random."""
    ensemble, d = fit.ensemble, fit.base.dim
    u, residual, weight = ensemble.pilot(fit.inputs()[:, :-1], fit.residual, ensemble.weight[:, None])

    def random(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(u)

    blame = (weight[:, 0] * residual.norm(dim=1)).cumsum(0)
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
    return Planes(weights, 0.25 * 6 ** random(count))


def _turned(fit: Regression, goal: float, generator: torch.Generator) -> Regression:
    """Move the planes by Levenberg-Marquardt, with the output weights solved out (variable projection)."""
    damping, size = _FIRST_DAMPING, fit.base.dim + 1
    for _ in range(_ROUNDS):
        if fit.error <= goal or len(fit.planes) == 0:
            break
        # In many dimensions only some planes move in a round, which bounds the size of the system.
        order = torch.randperm(len(fit.planes), generator=generator, device="cpu").to(fit.theta.device)
        moving = order[: max(1, _MOST_UNKNOWNS // size)]
        matrix, gradient = fit.gauss_newton(moving)
        stiffness = (
            matrix.diagonal().view(-1, size).mean(1).repeat_interleave(size).clamp(min=0) + fit.unfitted
        )
        for _ in range(_RETRIES):
            factor = torch.linalg.cholesky_ex(matrix + torch.diag(damping * stiffness))[0]
            step = torch.cholesky_solve(gradient, factor).view(-1, size).T.nan_to_num(0, 0, 0)
            moved = fit.planes.weights.index_add(1, moving, step)
            trial = fit.with_planes(Planes.normalised(moved, fit.planes.widths))
            if trial.loss < fit.loss:
                fit, damping = trial, damping / 3
                break
            damping *= 6
    return fit
