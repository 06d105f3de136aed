"""Noise-contrastive estimation of ``log ρ - log g``, for a known law g.

It is a logistic regression that tells points of ρ from points of g (Gutmann and Hyvärinen, 2010). The logit
is linear in ``log g`` and in features, so the problem is convex, and Newton's method solves it. Gradients
use all the points. The Hessian only steers, and is taken from a few.

Each rank holds some of the points, on its device. Their sums go to the CPU, where rank 0 decides.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from lightning_gamedyn.density.paths.features import ORDER, Basis, products
from lightning_gamedyn.density.paths.stepwise import select
from lightning_gamedyn.group import Group
from lightning_gamedyn.placement import placed
from lightning_gamedyn.threads import by_chunks, summed

# In a chunk of points and features. With fewer, threads wait for each other, and more leave the cache.
_ENTRIES = 2**21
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


@dataclass(frozen=True, eq=False)
class Logit:
    """``theta[0] log g + theta[1:] · features``."""

    basis: Basis
    features: Tensor
    theta: Tensor

    @cached_property
    def _needed(self) -> tuple[Tensor, Tensor]:
        return self.basis.needed(self.features)

    @property
    def rows(self) -> int:
        """How many points make a chunk."""
        return _ENTRIES // (len(self.theta) + self.basis.first_wave)

    def values(self, x: Tensor) -> Tensor:
        """Return the ``(features, n)`` values."""
        waves, features = self._needed
        return products(self.basis(x, waves), features)

    def design(self, x: Tensor, log_g: Tensor) -> Tensor:
        return torch.cat([log_g[None], self.values(x)])

    def __call__(self, points: Points) -> Tensor:
        theta = placed(self.theta, points.x)
        return by_chunks(lambda x, log_g: theta[0] * log_g + theta[1:] @ self.values(x), self.rows, *points)

    def keeping(self, used: Tensor) -> "Logit":
        """Return the logit with those entries of θ alone. The first always stays."""
        theta = torch.cat([self.theta[:1], self.theta[1:][used[1:]]])
        return Logit(self.basis, self.features[used[1:]], theta)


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
        kinds = self.paths, self.noise
        paths, noise = (p.at(slice(math.ceil(start * len(p.x)), math.ceil(end * len(p.x)))) for p in kinds)
        return replace(self, paths=paths, noise=noise)

    def sums(self, work: Callable[..., Sequence[Tensor]], rows: int, *columns: Tensor) -> list[Tensor]:
        """Return, on the CPU, the sums of what ``work`` makes of each chunk of every rank's columns."""
        return [total.cpu() for total in self.group.sums(*summed(work, rows, *columns))]

    def loss(self, logit: Logit) -> float:
        """Return minus the log-likelihood of telling the two apart."""
        wrong = softplus(-logit(self.paths) - self.log_odds), softplus(logit(self.noise) + self.log_odds)
        return float(self.group.sum(wrong[0].sum() + wrong[1].sum()))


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
        # Both halves must hold the two kinds of point in the same proportion.
        parts = [contrast.part(0, 0.5), contrast.part(0.5, 1)] if candidates == "half" else [contrast]
        kinds = [points for part in parts for points in (part.paths, part.noise)]
        self.points = Points(*map(torch.cat, zip(*kinds, strict=True)))
        labels = torch.cat([torch.full_like(points.log_g, 1 - k % 2) for k, points in enumerate(kinds)])
        self.logits = torch.empty_like(labels)
        sizes = [len(part.paths.x) + len(part.noise.x) for part in parts]
        columns = zip(*(column.split(sizes) for column in (*self.points, labels, self.logits)), strict=True)
        sums = [self._gradients(logit, parents, *part) for part in columns]
        self.halves, slopes = map(torch.stack, zip(*sums, strict=True))
        picked, weight = _thinned(contrast, self.points.log_g, labels, self.logits)
        self.few, self.chance = self.points.at(picked), self.logits[picked].sigmoid()
        floor = _LEAST_CURVATURE * (labels[picked] - self.chance).abs() ** _FADING
        self.curvature = weight * (self.chance * (1 - self.chance) + floor)
        if candidates:
            factors = logit.features[parents]
            worth = slopes[0].square() / (self._sizes(logit.basis, factors) + _DAMPING)
            new, places = contrast.group.agreed(partial(_candidates, logit, factors, worth))
            theta = torch.cat([logit.theta, logit.theta.new_zeros(len(new))])
            logit = Logit(logit.basis, torch.cat([logit.features, new]), theta)
            self.halves = torch.cat([self.halves, slopes.flatten(1)[:, places]], dim=1)
        self.logit = logit
        self.hessian = self._curvatures(self.few, self.curvature)
        self.hessian.diagonal().mul_(1 + _ROUNDING).add_(_DAMPING)
        self.gradient = self.halves.sum(0) - _PRIOR * logit.theta

    def _gradients(self, logit: Logit, parents: Tensor, *columns: Tensor) -> list[Tensor]:
        """Return the slopes in θ and in each parent times each function, and fill in the points' logits."""
        theta, parents = logit.theta.to(self.logits), parents.to(self.logits.device)

        def terms(x: Tensor, log_g: Tensor, label: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
            values = logit.basis(x) if len(parents) else x.new_zeros(0, len(x))
            design = products(values, logit.features) if len(parents) else logit.values(x)
            logits.copy_(theta[0] * log_g + theta[1:] @ design + self.contrast.log_odds)
            residual = label - logits.sigmoid()
            in_theta = torch.cat([(log_g @ residual)[None], design @ residual])
            return in_theta, design.index_select(0, parents).mul_(residual) @ values.T

        rows = _ENTRIES // (len(theta) + len(logit.basis.level)) if len(parents) else logit.rows
        return self.contrast.sums(terms, rows, *columns)

    def _sizes(self, basis: Basis, factors: Tensor) -> Tensor:
        """Return the curvature of the likelihood along each parent times each function."""

        def terms(x: Tensor, curvature: Tensor) -> list[Tensor]:
            values = basis(x)
            return [products(values, factors).square_().mul_(curvature) @ values.square().T]

        return self.contrast.sums(terms, _ENTRIES // len(basis.level), self.few.x, self.curvature)[0]

    def _curvatures(self, points: Points, curvature: Tensor) -> Tensor:
        """Return these points' part of the Hessian."""

        def terms(x: Tensor, log_g: Tensor, curvature: Tensor) -> list[Tensor]:
            design = self.logit.design(x, log_g).mul_(curvature.sqrt())
            return [design @ design.T]

        return self.contrast.sums(terms, self.logit.rows, *points, curvature)[0]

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
            change = Logit(logit.basis, logit.features, move).keeping(move != 0)(self.points)
            if retries == _MOST_RETRIES or is_quadratic(1.0):
                break
            # The Hessian's points missed a few that this step moves a long way.
            bends, rows = self._bends(change).topk(min(_INFLUENTIAL // group.size + 1, len(change)))
            missed = (2 * bends / change[rows].square()).nan_to_num(0).clamp(min=0)
            hessian += self._curvatures(self.points.at(rows), missed)
        theta = logit.theta + next(filter(is_quadratic, _STEP_SIZES), 0.0) * move
        return Logit(logit.basis, logit.features, theta).keeping((theta != 0) | (costs == 0))

    def _bends(self, change: Tensor) -> Tensor:
        """Return how far each point's loss lies above its tangent, after a change in its logit."""

        def bend(at: Tensor, change: Tensor) -> Tensor:
            at = at.double()
            return softplus(at + change) - softplus(at) - change * at.sigmoid()

        return by_chunks(bend, _ENTRIES // 32, self.logits, change)

    def decrement(self) -> float:
        """Return the χ² that a Newton step in the present features would gain."""
        gradient = self.gradient[: self.active]
        return float(gradient @ torch.linalg.solve(self.hessian[: self.active, : self.active], gradient))

    def variance(self) -> float:
        """Return the mean square error in ``log ρ`` that the finite number of points leaves."""
        # To first order θ has covariance H⁻¹. A point's curvature is its share of ρ times g's share there.
        own = slice(self.active)
        factor = torch.linalg.cholesky(self.hessian[own, own]).inverse().to(self.curvature)

        def terms(x: Tensor, log_g: Tensor, weight: Tensor) -> list[Tensor]:
            return [(factor @ self.logit.design(x, log_g)[own]).square().sum(0) @ weight]

        weight = self.curvature / (1 - self.chance).clamp(min=0.02)
        (total,) = self.contrast.sums(terms, self.logit.rows, *self.few, weight)
        return float(total) / (self.contrast.group.size * len(self.contrast.paths.x))

    def squared_bias(self) -> float:
        """Return the mean square error in ``log ρ`` that lies along the candidates, judged on both halves."""
        own, new = slice(self.active), slice(self.active, None)
        cross = torch.linalg.solve(self.hessian[own, own], self.hessian[own, new])
        unexplained = self.hessian[new, new] - self.hessian[new, own] @ cross
        first, second = 2 * (self.halves[:, new] - self.halves[:, own] @ cross)
        total = float(self.contrast.group.sum(self.curvature.sum()))
        return float(first @ torch.linalg.solve(unexplained, second) / total)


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


def _thinned(contrast: Contrast, *columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Hessian's points and their weights. Rare and surprising points tell it more."""

    def interest_of(log_g: Tensor, label: Tensor, logit: Tensor) -> Tensor:
        return (-log_g / 2).clamp(max=_THINNEST).exp() * (0.1 + (label - logit.sigmoid()).abs())

    interest = by_chunks(interest_of, _ENTRIES // 16, *columns)
    unit = contrast.group.sum(interest.sum()) / _HESSIAN_POINTS
    bars = torch.empty_like(interest).uniform_(generator=contrast.generator).mul_(unit)
    picked = (bars < interest).nonzero()[:, 0]
    return picked, (unit / interest[picked]).clamp(min=1)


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
