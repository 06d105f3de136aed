"""Projection pursuit: adding, replacing and turning oblique features where the velocity is ill fitted."""

import torch
from torch import Generator, Tensor

from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.placement import running_sum
from lightning_gamedyn.solver.linear import conjugate_gradient
from lightning_gamedyn.solver.ridge.regression import ObliqueRidges, Regression

_CANDIDATES = 4  # for each feature added. More find better ones, but turning them is cheaper.
_REPLACED = 0.15  # the share that a renewal tries to replace, to escape from a local minimum
# In a Levenberg-Marquardt step: the lengths tried, the damping, the limit on conjugate gradient, and
# about the share of a feature's motion that the other features cannot make.
_TRIES, _DAMPING, _LIMIT, _UNEXPLAINED = 2, 0.1, 6, 0.02
_LEAST_CORRELATION = 0.15  # partial. Sampling alone gives about 0.01.
_OFFSET = _WIDTH = 0.7  # in spreads: two such bends make a rough square and a rough cube


def pursue(fit: Regression, most: int, goal: float, rng: Generator, renew: bool, rounds: int) -> Regression:
    """Replace the least useful features, add some up to ``most``, and turn them, until the goal is met."""
    if len(fit.ridges) and fit.is_noisy:
        useful = fit.significant(fit.usefulness())
        fit = fit if useful.all() else fit.with_ridges(fit.ridges[useful])
    if fit.error > goal and (len(fit.ridges) > most or (len(fit.ridges) == most and renew)):
        count = max(1, round(_REPLACED * most))
        kept = fit.usefulness().sum(1).argsort(descending=True)[: most - count]
        renewed = _grown(fit.with_ridges(fit.ridges[kept]), count, rng)
        fit = renewed if renewed.loss < fit.loss or len(fit.ridges) > most else fit
    while len(fit.ridges) < most and fit.error > goal:
        wanted = min(len(fit.ridges) + max(most // 3, 1), most)
        fit = _grown(fit, wanted - len(fit.ridges), rng)
        if len(fit.ridges) < wanted:
            break
        fit = _turned(fit, goal)
    for _ in range(rounds):
        fit = _turned(fit, goal)
    return fit


def pair_ridges(frame: Frame) -> ObliqueRidges:
    """Return bends across the sum, the difference and both members of up to one pair for each dimension.

    These strategies depend on each other directly. In many dimensions each such feature explains too little
    for a search to tell it from sampling noise. Yet their errors add up, in slow modes that players share.
    """
    precision, eye = frame.whitening @ frame.whitening, torch.ones_like(frame.scale).diag()
    root = precision.diagonal().rsqrt()
    strength, index = (precision * root * root[:, None]).abs().triu(1).flatten().topk(len(eye))
    index = index[strength > _LEAST_CORRELATION].sort().values
    first, second = eye[index // len(eye)], eye[index % len(eye)]
    normals = torch.cat([eye[(first + second).sum(0) > 0], first + second, first - second]).T
    normals = torch.linalg.solve_ex(frame.whitening, normals)[0]
    normals = normals / normals.norm(dim=0)
    ones = torch.ones_like(normals[:1])
    weights = torch.cat([torch.cat([normals, side * _OFFSET * ones]) for side in (-1, 1)], dim=1)
    return ObliqueRidges(weights, torch.full_like(weights[0], _WIDTH))


def _grown(fit: Regression, count: int, rng: Generator) -> Regression:
    """Add up to ``count`` candidates, one by one, that explain most of the residual."""
    candidates = _candidates(fit, max(_CANDIDATES * count, 64), rng)
    columns, overlap = fit.overlap(candidates)
    gram = fit.unexplained_gram(columns)
    gram.diagonal().add_(fit.objective.damping / candidates.widths)
    overlap = fit.ensemble.group.sum(overlap.double())
    free, chosen = torch.ones_like(candidates.widths), list[Tensor]()
    gains = []
    for _ in range(count):
        gain = overlap.square().sum(1) / gram.diagonal().clamp(min=1e-30)
        best = torch.where(free > 0, gain, -1.0).argmax(0, keepdim=True)
        gains.append(overlap[best] ** 2 / gram[best, best])
        share = (gram[best] / gram[best, best]).T
        overlap, gram = overlap - share * overlap[best], gram - share * gram[best]
        free, chosen = free.index_fill(0, best, 0), [*chosen, best]
    added = torch.cat(chosen)
    added = added[fit.significant(torch.cat(gains))] if fit.is_noisy else added
    return fit.with_ridges(fit.ridges + candidates[added]) if len(added) else fit


def _candidates(fit: Regression, count: int, rng: Generator) -> ObliqueRidges:
    """Return features at badly fitted samples: across the residual, one or two axes, or at random."""
    ensemble, d = fit.ensemble, fit.base.dim
    weight, u, residual = ensemble.pilot(fit.inputs()[:-1].T, fit.residual)

    def random(*shape: int) -> Tensor:
        return torch.rand(shape, generator=rng, dtype=torch.float64, device="cpu").to(u)

    blame = running_sum(weight * residual.norm(dim=1), 0)
    rows = torch.searchsorted(blame, random(count) * blame[-1]).clamp(max=len(u) - 1)
    normal = torch.special.ndtri(random(count, d).clamp(min=1e-12))
    # One of the two axes is the one along which the sample is worst fitted, and a lone axis is any.
    priority = random(count, d)
    lone = priority >= priority.amax(1, keepdim=True)
    priority = priority.scatter(1, residual[rows].abs().argmax(1, keepdim=True), 2.0)
    pair = priority >= priority.topk(min(2, d), dim=1).values[:, -1:]
    kind = torch.arange(count, device=u.device)[:, None] % 4
    # Whitening mixes the coordinates, so the axes are taken before it.
    axes = normal * torch.where(kind == 2, pair, lone)
    axes = torch.linalg.solve_ex(fit.base.frame.whitening, axes.T)[0].T
    normal = torch.where(kind == 0, residual[rows] + 1e-9 * normal, torch.where(kind == 1, normal, axes))
    normal = normal / normal.norm(dim=1, keepdim=True)
    weights = torch.cat([normal, -(normal * u[rows]).sum(1, keepdim=True)], dim=1).T
    return ObliqueRidges(weights, 0.25 * 6 ** random(count))


def _turned(fit: Regression, goal: float) -> Regression:
    """Move the features by Levenberg-Marquardt, with the output weights solved out (variable projection)."""
    if fit.error <= goal or len(fit.ridges) == 0:
        return fit
    (product, scales), gradient = fit.gauss_newton(), fit.gradient()
    scales = (_UNEXPLAINED * scales + fit.unfitted + torch.finfo(scales.dtype).tiny).repeat(len(gradient))
    b, damping = gradient.flatten(), _DAMPING * scales
    solve = conjugate_gradient(lambda v: product(v) + damping * v, b, lambda r: r / scales, None, 0, _LIMIT)
    step = solve.value.view_as(gradient).nan_to_num(0, 0, 0)
    for _ in range(_TRIES):
        trial = fit.with_ridges(ObliqueRidges.normalised(fit.ridges.weights + step, fit.ridges.widths))
        if trial.loss < fit.loss:
            return trial
        step = step / 4
    return fit
