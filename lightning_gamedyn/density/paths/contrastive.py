"""Noise-contrastive estimation of ``log ρ - log g``, for a known law g.

It is a logistic regression that tells points of ρ from points of g (Gutmann and Hyvärinen, 2010). The logit
is linear in ``log g`` and in features, so the problem is convex, and Newton's method solves it. Gradients
use all the points. The Hessian only steers, and is taken from a few.

Each rank holds some of the points, on its device. Their sums go to the CPU, where rank 0 decides.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from lightning_gamedyn.density.paths.features import ORDER, Basis, products
from lightning_gamedyn.density.paths.stepwise import select
from lightning_gamedyn.group import Group
from lightning_gamedyn.placement import batch_size, placed

_CHUNK = 1024  # points, whose features stay in the cache
_CANDIDATES = 300  # tried in a round. The Hessian's cost grows with their square.
_PLAIN = 160  # of those, offered for their plainness
_HESSIAN_POINTS = 24_000  # some tens for each feature and candidate
_THINNEST = 3.5  # a rare point is up to e^this times as likely as a usual one to be among those
_LEAST_CURVATURE = 0.003  # where the logit has saturated, a step must still not run wild
_FADING = 0.3  # but far on its right side a point must not pin the features that put it there
_PRIOR, _DAMPING, _ROUNDING = 0.1, 1.0, 2e-6  # precisions: of θ, of a step, and relative, against float32
_LEAST_COST = 3.0  # in χ². A feature that gains under 2 adds more noise than it removes bias.
_STEP_SIZES = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01)
_MOST_RETRIES, _INFLUENTIAL = 2, 1024  # of a step, each with so many more points in the Hessian
_QUADRATIC = 1.5  # how far the likelihood may bend along a step, over what the Hessian foresaw

Candidates = Literal["plain", "all", "half", None]


class Points(NamedTuple):
    x: Tensor  # (n, d), whitened, in float32
    log_g: Tensor  # less its mean over ρ, which keeps it apart from the constant feature

    def at(self, rows: Tensor | slice) -> "Points":
        return Points(self.x[rows], self.log_g[rows])


def _chunks(*columns: Tensor) -> Iterator[tuple[Tensor, ...]]:
    return zip(*(column.split(batch_size(column.device, _CHUNK)) for column in columns), strict=True)


@dataclass(frozen=True, eq=False)
class Logit:
    """``theta[0] log g + theta[1:] · features``."""

    basis: Basis
    features: Tensor
    theta: Tensor

    @cached_property
    def _needed(self) -> tuple[Tensor, Tensor]:
        return self.basis.needed(self.features)

    def values(self, x: Tensor) -> Tensor:
        """Return the ``(features, n)`` values."""
        waves, features = self._needed
        return products(self.basis(x, waves), features)

    def design(self, x: Tensor, log_g: Tensor) -> Tensor:
        return torch.cat([log_g[None], self.values(x)])

    def __call__(self, points: Points) -> Tensor:
        theta = placed(self.theta, points.x)
        parts = (theta[1:] @ self.values(x) for (x,) in _chunks(points.x))
        return theta[0] * points.log_g + torch.cat(list(parts))

    def keeping(self, used: Tensor) -> "Logit":
        """Return the logit with those entries of θ alone. The first always stays."""
        return Logit(
            self.basis, self.features[used[1:]], torch.cat([self.theta[:1], self.theta[1:][used[1:]]])
        )

    def widened(self, features: Tensor) -> "Logit":
        theta = torch.cat([self.theta, self.theta.new_zeros(len(features))])
        return Logit(self.basis, torch.cat([self.features, features]), theta)


@dataclass(frozen=True, eq=False)
class Contrast:
    """This rank's points of ρ and of g.

    Attributes:
        log_odds: The logarithm of the number of paths over that of draws from g, those beyond walls included.
        generator: Picks the Hessian's points.
    """

    paths: Points
    noise: Points
    log_odds: float
    generator: torch.Generator
    group: Group

    def part(self, start: float, end: float) -> "Contrast":
        """Return the points between two shares of each kind."""
        paths, noise = (
            points.at(slice(math.ceil(start * len(points.x)), math.ceil(end * len(points.x))))
            for points in (self.paths, self.noise)
        )
        return replace(self, paths=paths, noise=noise)

    def total(self, value: Tensor) -> Tensor:
        """Return the sum over the ranks, on the CPU."""
        return self.group.sum(value).cpu()

    def loss(self, logit: Logit) -> float:
        """Return minus the log-likelihood of telling the two apart."""
        wrong = softplus(-logit(self.paths) - self.log_odds), softplus(logit(self.noise) + self.log_odds)
        return float(self.total(wrong[0].sum() + wrong[1].sum()))


class Expansion:
    """The log-likelihood to second order around a logit, in its features and the most promising new ones.

    ``all`` picks the candidates on all points, and ``half`` on one half, so the other can test them.
    ``plain`` offers only a function of one direction, alone or times a linear one.
    """

    def __init__(self, logit: Logit, contrast: Contrast, candidates: Candidates) -> None:
        self.contrast, self.active = contrast, len(logit.theta)
        extended = logit.features[:, -1] == 0
        if candidates == "plain":
            extended = logit.basis.level[logit.features].sum(1) <= 1
        parents = extended.nonzero()[:, 0] if candidates else torch.zeros(0).long()
        self.halves, slopes, self.logits = self._gradients(logit, parents)
        self.points = Points(*map(torch.cat, zip(contrast.paths, contrast.noise, strict=True)))
        chance, count = self.logits.sigmoid(), len(contrast.paths.x)
        surprise = torch.cat([1 - chance[:count], chance[count:]])
        picked, weight = _thinned(self.points.log_g, surprise, contrast)
        self.few, self.chance = self.points.at(picked), chance[picked]
        floor = _LEAST_CURVATURE * surprise[picked] ** _FADING
        self.curvature = weight * (self.chance * (1 - self.chance) + floor)
        if candidates:
            factors = logit.features[parents]
            seen = slopes[0] if candidates == "half" else slopes.sum(0)
            worth = seen.square() / (self._sizes(logit.basis, factors) + _DAMPING)
            new, places = contrast.group.agreed(partial(_candidates, logit, factors, worth))
            logit = logit.widened(new)
            self.halves = torch.cat([self.halves, slopes.flatten(1)[:, places]], dim=1)
        self.logit = logit
        hessian = chance.new_zeros(len(logit.theta), len(logit.theta), dtype=torch.float64)
        for x, log_g, curvature in _chunks(*self.few, self.curvature):
            design = logit.design(x, log_g).mul_(curvature.sqrt())
            hessian += design @ design.T
        self.hessian = contrast.total(hessian)
        self.hessian.diagonal().mul_(1 + _ROUNDING).add_(_DAMPING)
        self.gradient = self.halves.sum(0) - _PRIOR * logit.theta

    def _gradients(self, logit: Logit, parents: Tensor) -> tuple[Tensor, ...]:
        """Return each half's slopes in θ and in each parent times each function, and every point's logit."""
        contrast, like, logits = self.contrast, self.contrast.paths.x, []
        theta, parents = logit.theta.to(like), parents.to(like.device)
        halves = like.new_zeros(2, len(theta), dtype=torch.float64)
        slopes = like.new_zeros(2, len(parents), len(logit.basis.level))
        for label, points in ((1, contrast.paths), (0, contrast.noise)):
            # Both halves must hold the two kinds of point in the same proportion.
            for half, part in enumerate(zip(*(column.chunk(2) for column in points), strict=True)):
                for x, log_g in _chunks(*part):
                    values = logit.basis(x) if len(parents) else None
                    design = logit.values(x) if values is None else products(values, logit.features)
                    logits.append(theta[0] * log_g + theta[1:] @ design + contrast.log_odds)
                    residual = label - logits[-1].sigmoid()
                    halves[half] += torch.cat([(log_g @ residual)[None], design @ residual])
                    if values is not None:
                        slopes[half].addmm_(design.index_select(0, parents).mul_(residual), values.T)
        return contrast.total(halves), contrast.total(slopes), torch.cat(logits)

    def _sizes(self, basis: Basis, factors: Tensor) -> Tensor:
        """Return the curvature of the likelihood along each parent times each function."""
        sizes = self.curvature.new_zeros(len(factors), len(basis.level))
        for x, curvature in _chunks(self.few.x, self.curvature):
            values = basis(x)
            sizes.addmm_(products(values, factors).square_().mul_(curvature), values.square().T)
        return self.contrast.total(sizes)

    def improved(self, kept: int, without_g: bool) -> Logit:
        """Return the logit after a Newton step, with features added and dropped if there are candidates.

        The first ``kept`` features always stay. ``without_g`` holds the weight of ``log g`` at -1, so that
        the features must describe the law alone.
        """
        logit, hessian, costs = self.logit, self.hessian.clone(), torch.zeros_like(self.gradient)
        gradient, group = self.gradient.clone(), self.contrast.group
        if without_g:
            pull = 100 * float(hessian[0, 0])
            hessian[0, 0] += pull
            gradient[0] -= pull * (1 + logit.theta[0])
        if len(costs) > self.active:
            costs[1 + kept :] = _costs(logit, self.active - 1)[kept:]

        def step() -> tuple[Tensor, float]:
            move = select(hessian, hessian @ logit.theta + gradient, costs, self.active) - logit.theta
            return move, float(move @ hessian @ move) / 2

        def is_quadratic(size: float) -> bool:
            return bool(group.sum(self._bends(size * change).sum()) < _QUADRATIC * size * foreseen)

        for retries in range(_MOST_RETRIES + 1):
            move, foreseen = group.agreed(step)
            change = Logit(logit.basis, logit.features, move).keeping(move != 0)(self.points).double()
            if retries == _MOST_RETRIES or is_quadratic(1.0):
                break
            # The Hessian's points missed a few that this step moves a long way.
            bends, rows = self._bends(change).topk(min(_INFLUENTIAL // group.size + 1, len(change)))
            design = logit.design(*self.points.at(rows)).double() * (2 * bends).sqrt() / change[rows].abs()
            hessian += self.contrast.total(design @ design.T)
        theta = logit.theta + next(filter(is_quadratic, _STEP_SIZES), 0.0) * move
        return Logit(logit.basis, logit.features, theta).keeping((theta != 0) | (costs == 0))

    def _bends(self, change: Tensor) -> Tensor:
        """Return how far each point's loss lies above its tangent, after a change in its logit."""
        at = self.logits.double()
        return softplus(at + change) - softplus(at) - change * at.sigmoid()

    def decrement(self) -> float:
        """Return the χ² that a Newton step in the present features would gain."""
        gradient = self.gradient[: self.active]
        return float(gradient @ torch.linalg.solve(self.hessian[: self.active, : self.active], gradient))

    def variance(self) -> float:
        """Return the mean square error in ``log ρ`` that the finite number of points leaves."""
        # To first order θ has covariance H⁻¹. A point's curvature is its share of ρ times g's share there.
        own = slice(self.active)
        factor = torch.linalg.cholesky(self.hessian[own, own]).inverse().to(self.curvature)
        total = factor.new_zeros(())
        for x, log_g, weight in _chunks(*self.few, self.curvature / (1 - self.chance).clamp(min=0.02)):
            total += (factor @ self.logit.design(x, log_g)[own]).square().sum(0) @ weight
        return float(self.contrast.total(total)) / (self.contrast.group.size * len(self.contrast.paths.x))

    def squared_bias(self) -> float:
        """Return the mean square error in ``log ρ`` that lies along the candidates, judged on both halves."""
        own, new = slice(self.active), slice(self.active, None)
        cross = torch.linalg.solve(self.hessian[own, own], self.hessian[own, new])
        unexplained = self.hessian[new, new] - self.hessian[new, own] @ cross
        first, second = 2 * (self.halves[:, new] - self.halves[:, own] @ cross)
        return float(
            first @ torch.linalg.solve(unexplained, second) / self.contrast.total(self.curvature.sum())
        )


def _candidates(logit: Logit, factors: Tensor, worth: Tensor) -> tuple[Tensor, Tensor]:
    """Return the products of a parent and one more function that gain most for their cost, and where."""
    basis = logit.basis
    worth = worth / (4 + factors.count_nonzero(1)[:, None] ** 2 + basis.level.clamp(min=1).log())
    # Functions of one direction are few, and overlap so much that their own slopes undersell them.
    worth[0] *= 30
    worth[(basis.direction[factors][:, :, None] == basis.direction).any(1)] = 0
    # So do the plainest ones, once others stand in for them. They are offered whatever their slopes.
    plain = _plainness(basis, factors)
    cut = plain.flatten().topk(min(_PLAIN, plain.numel()))[0][-1].clamp(min=1e-9)
    worth[(plain >= cut) & (worth > 0)] = torch.inf
    best, places = worth.flatten().topk(min(ORDER * _CANDIDATES, worth.numel()))
    places = places[best > 0]
    joined = torch.cat([factors[places // len(basis.level), :-1], places[:, None] % len(basis.level)], 1)
    new = dict(zip(map(tuple, joined.sort(1, descending=True).values.tolist()), places.tolist(), strict=True))
    for known in logit.features.tolist():
        new.pop(tuple(known), None)
    features = torch.tensor(list(new)[:_CANDIDATES], dtype=torch.int64).view(-1, ORDER)
    return features, torch.tensor(list(new.values())[:_CANDIDATES], dtype=torch.int64)


def _plainness(basis: Basis, factors: Tensor) -> Tensor:
    """Rank each parent times each function, if the parent is 1 or linear and those directions are in use."""
    levels, directions = basis.level[factors], basis.direction[factors]
    count = basis.directions.shape[1] + 1
    used = torch.zeros(count, count)
    curved = levels.sum(1) > 2
    used.index_put_((directions[curved, 0], directions[curved, 1]), torch.ones(()), accumulate=True)
    uses = (used + used.T)[directions[:, 0]][:, basis.direction]
    return (levels.sum(1) <= 1)[:, None] * uses.clamp(max=3) * (basis.level > 0) / basis.level.clamp(min=1)


def _thinned(log_g: Tensor, surprise: Tensor, contrast: Contrast) -> tuple[Tensor, Tensor]:
    """Pick points for the Hessian, rare and surprising ones more often. Return which, and their weights."""
    chance = (-log_g / 2).clamp(max=_THINNEST).exp() * (0.1 + surprise)
    chance = (chance * _HESSIAN_POINTS / contrast.group.sum(chance.sum())).clamp(max=1)
    picked = (torch.rand(len(chance), generator=contrast.generator, device=chance.device) < chance).nonzero()[
        :, 0
    ]
    return picked, 1 / chance[picked]


def _costs(logit: Logit, active: int) -> Tensor:
    """Return the χ² that each feature must gain: twice the logarithm of the odds against it.

    Smooth features are the more likely, and so are those on directions where others have proved useful.
    """
    basis, features = logit.basis, logit.features
    sets = [tuple(row) for row in basis.direction[features].sort(1).values.tolist()]
    proven, order = Counter(sets[:active]), features.count_nonzero(1)
    rivals = torch.tensor([math.comb(basis.directions.shape[1], k) or 1 for k in range(ORDER + 1)])[order]
    others = torch.tensor([proven[key] - (i < active) for i, key in enumerate(sets)])
    rank = basis.level[features].clamp(min=1).prod(1) * math.log(basis.levels) ** order
    return (2 * (rank / (others + 1 / rivals)).log() + _LEAST_COST).clamp(min=_LEAST_COST).double()
