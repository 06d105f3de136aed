"""The method ``gibbs``: at rest in a potential game ``log ρ`` has the slopes ``2 μᵢ / σᵢ²``."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_gamedyn.density.method import BlockMethod, Factor
from lightning_gamedyn.density.mixture import NormalMixture, fit_mixture
from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.placement import batch_size, placed

_MOST_STRATEGIES = 50  # a point costs a call of the payoffs for each
_LINES, _NODES = 64, 512  # at a kink the midpoint rule errs by about 1 / nodes
_DRAWS, _REFITTED, _ROUNDS, _CHUNK = 2**17, 2**14, 2, 2**13
_POINTS_A_PARAMETER, _MOST_COMPONENTS = 20, 16
_TAIL_SHARE, _TAIL_SPREAD = 0.05, 1.5
_CAP_MARGIN = 10.0  # in the logarithm, over the highest that was seen beside the proposal
_LEFT = 0.25  # of the law's last change: about what it still lacks of rest


@dataclass(frozen=True, eq=False)
class Potential:
    """The sum of what each strategy's owner gains, as the block's strategies move in turn from ``origin``."""

    sde: SDE
    block: list[int]
    origin: Tensor
    t: float

    @classmethod
    def of(cls, problem: DensityProblem, block: list[int]) -> "Potential":
        return cls(problem.sde, block, problem.snapshots[-1].x[0].cpu(), problem.t)

    @property
    def weights(self) -> Tensor:
        return 2 / self.sde.diffusion.strength(self.origin[None], self.t).flatten()[self.block] ** 2

    def __call__(self, x: Tensor) -> Tensor:
        drift, point, total = self.sde.drift, placed(self.origin, x).expand(len(x), -1), x.new_zeros(len(x))
        before = drift.payoffs(point[:1], self.t)
        for j, column, weight in zip(self.block, x.T, self.weights.tolist(), strict=True):
            point = torch.cat([point[:, :j], column[:, None], point[:, j + 1 :]], dim=1)
            after = drift.payoffs(point, self.t)
            total, before = total + weight * (after - before)[:, drift.owners[j]], after
        return total


@dataclass(frozen=True, eq=False)
class GibbsDensity:
    """Far out it is held under a multiple of the proposal, since a game may hold its mass only locally."""

    potential: Potential
    proposal: NormalMixture
    log_total: float
    cap: float

    @property
    def size(self) -> int:
        return self.proposal.size + 8 * self.potential.sde.dim * len(self.potential.block)

    def log_prob(self, x: Tensor) -> Tensor:
        return self.potential(x).minimum(self.proposal.log_prob(x) + self.cap) - self.log_total


class Gibbs(BlockMethod):
    name = "gibbs"

    def objection_to(self, problem: DensityProblem, block: list[int]) -> str | None:
        noise = problem.sde.diffusion
        if problem.last_change is None:
            return "it needs the law at rest, from a fit to t_end=inf of a game that a checkpoint can hold"
        if len(block) > _MOST_STRATEGIES:
            return f"{len(block)} strategies depend on each other, and it takes up to {_MOST_STRATEGIES}"
        if problem.sde.drift.reads_population:
            return "the payoffs read the population"
        if noise.read or not (noise.is_independent and noise.noisy[block].all()):
            return "it needs independent noise on every strategy, whose strength does not depend on them"
        is_gradient = problem.once(_mismatch, block) < problem.tolerance
        return None if is_gradient else "the players share no potential, or a payoff jumps"

    def factor(self, problem: DensityProblem, block: list[int]) -> Factor | None:
        potential, generator = Potential.of(problem, block), problem.generator()
        points, domain = problem.snapshots[-1].x[:, block], problem.sde.domain.restricted(block)
        for _ in range(_ROUNDS):
            try:
                proposal, draws = _proposed(points, generator)
            except torch.linalg.LinAlgError:
                return None
            draws = draws[domain.contains(draws)]
            values = torch.cat([potential(part) for part in draws.split(batch_size(draws.device, _CHUNK))])
            values = values.nan_to_num(-1e300, -1e300, -1e300)
            excess = values - proposal.log_prob(draws)
            shares = excess.softmax(0)
            points = draws[torch.multinomial(shares, _REFITTED, replacement=True, generator=generator)]
        log_total = float(excess.logsumexp(0)) - math.log(_DRAWS)
        chance = math.sqrt(max(float(shares @ shares) - 1 / _DRAWS, 0))
        density = GibbsDensity(potential, proposal, log_total, float(excess.max()) + _CAP_MARGIN)
        error = math.hypot(chance, problem.once(_mismatch, block) / 2, _LEFT * (problem.last_change or 0))
        return Factor(self.name, block, density, error, log_total - float(shares @ values))


def _mismatch(problem: DensityProblem, block: list[int]) -> float:
    """Return how far the potential's rise along lines between draws is from the integral of its slopes.

    That shows a game with no potential, and also a jump in a payoff, which the players do not feel.
    """
    potential = Potential.of(problem, block)
    a, b = problem.snapshots[-1].x[: 2 * _LINES, block].chunk(2)
    along = (torch.arange(_NODES).to(a)[:, None, None] + 0.5) / _NODES
    drift = problem.sde.drift(problem.embedded(a.lerp(b, along).flatten(0, 1), block), problem.t)[:, block]
    integral = (drift.view(_NODES, _LINES, -1).mean(0) * (b - a)) @ potential.weights.to(a)
    return float((potential(b) - potential(a) - integral).abs().mean())


def _proposed(x: Tensor, generator: torch.Generator) -> tuple[NormalMixture, Tensor]:
    """Return a mixture that covers the points, with wide tails, and draws from it."""
    (n, d), centre = x.shape, x.mean(0)
    root = torch.linalg.cholesky(torch.atleast_2d(torch.cov(x.T)))
    u = torch.linalg.solve_triangular(root, (x - centre).T, upper=False).T
    count = min(max(n // (_POINTS_A_PARAMETER * (d + 1) * (d + 2) // 2), 1), _MOST_COMPONENTS)
    white = fit_mixture(u.float(), count).with_tails(_TAIL_SHARE, _TAIL_SPREAD)
    draws = centre + white.draw(_DRAWS, generator).double() @ root.T
    centre, root = centre.cpu(), root.cpu()
    means, covariances = centre + white.means @ root.T, root @ white.covariances @ root.T
    return NormalMixture(white.weights, means, covariances), draws
