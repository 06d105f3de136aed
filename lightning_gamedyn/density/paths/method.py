"""The method ``paths``: a mixture of normal laws, times the exponential of features, fitted to SDE paths."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, softplus

from lightning_gamedyn.density.method import BlockMethod, Factor
from lightning_gamedyn.density.mixture import NormalMixture, fit_groups, fit_mixture
from lightning_gamedyn.density.paths.contrastive import Candidates, Contrast, Expansion, Logit, Points
from lightning_gamedyn.density.paths.ends import FEWEST_PATHS, PathEnds
from lightning_gamedyn.density.paths.features import Basis, directions
from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.density.two_sample import cell_distance
from lightning_gamedyn.dynamics import Box
from lightning_gamedyn.games.game import is_built_in
from lightning_gamedyn.group import ALONE, Group
from lightning_gamedyn.placement import placed
from lightning_gamedyn.simulate.time_grid import TV_PER_RMS
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE
from lightning_gamedyn.threads import by_chunks, pooled

_FIRST_PATHS = 100_000  # at the usual tolerance, enough for a law that is nearly normal
_ENTROPY_PATHS = 2**18
_MOST_COMPONENTS, _PATHS_A_PARAMETER = 32, 40
_PATHS_A_ROW, _MOST_ROWS = 100, 2000  # for a start's rows to get a component each
_TAIL_SHARE = 0.03  # of the noise, spread wide, so that the fit sees where the law is not
_MOST_NOISE = 16  # draws for each one that is kept inside the walls
_FUNCTIONS, _FEWEST_LEVELS, _MOST_LEVELS = 320, 8, 36  # the basis's size sets the cost of a round
_MOST_CROSSED = 24  # strategies, up to which the search starts from every quadratic term and every power
# Each round's share of the points, and its candidates. A few points find the large features. Polynomials are
# solved for first and plain features next, since intricate ones that get in early are hard to get out.
_Rounds = list[tuple[float, Candidates]]
_FIRST_ROUNDS: _Rounds = [(0.04, None)] * 5
_EARLY_ROUNDS: _Rounds = [(0.08, "plain"), (0.08, "plain"), (0.08, "plain"), (0.16, "plain"), (0.16, "plain")]
_LATE_ROUNDS: _Rounds = [(0.16, "all"), (0.16, "all"), (0.33, "all"), (0.5, "all"), (1.0, "all")]
_MOST_NEWTON_STEPS, _SOLVED = 5, 0.15  # solved: what is left to gain, in χ² for each feature
_CAP_QUANTILE, _CAP_MARGIN = 0.9995, 2.0
# Features too weak to be chosen leave a bias of the order of the noise. On laws that are known, the whole
# error is 1.3 to 2 times the noise.
_UNSEEN = 1.6


class FromPaths(BlockMethod):
    name = "paths"

    def objection_to(self, problem: DensityProblem, block: list[int]) -> str | None:
        return "the game has no noise" if problem.sde.diffusion.vanishes else None

    def factor(self, problem: DensityProblem, block: list[int]) -> Factor | None:
        """Fit a few paths, and then as many more as the goal needs and the work allows."""
        # Torch's own threads would slow the small steps in between, but a user's code has no others.
        with pooled(problem.device) if is_built_in(type(problem.sde.drift.game)) else nullcontext():
            ends, goal = problem.once(PathEnds), problem.goal(block)
            count = int(_FIRST_PATHS * min(DEFAULT_TOLERANCE / problem.tolerance, 1))
            count = min(max(count, FEWEST_PATHS), ends.most)
            factor = _fitted(ends, block, count)
            if factor is None or factor.error <= goal:
                return factor
            rivals = sum(len(other) > 2 for other in self.blocks(problem)) or 1
            # More paths also bear more features, so the error falls a little slower than their square root.
            more = min(int(count * (factor.error / goal) ** 2.5), int(ends.most / rivals**0.5))
            return (_fitted(ends, block, more) if more > 1.5 * count else None) or factor


def _fitted(ends: PathEnds, block: list[int], count: int) -> Factor | None:
    whole, group = ends.problem.sde.domain, ends.problem.group
    x, rows = ends.first(count)
    kept, share = x.isfinite().all(1), len(block) / whole.dim
    if kept.sum() < FEWEST_PATHS / 2:
        return None
    x, mass = x[kept][:, block], float(kept.double().mean()) ** share
    rows = None if rows is None else rows[kept]
    try:
        with pooled(x.device):
            density, error = fit_paths(x, rows, mass, whole.restricted(block), ends.generator, group)
            log_prob = group.by_rows(density.log_prob, x[:_ENTROPY_PATHS].double())
    except torch.linalg.LinAlgError:  # the ends lie on a surface, or all but
        return None
    entropy = math.log(mass) - float(log_prob.mean())
    error = group.agreed(lambda: math.hypot(error, ends.plan.error * math.sqrt(share)))
    is_finite = math.isfinite(error + entropy)
    return Factor(FromPaths.name, block, density, min(error, 1.0), entropy) if is_finite else None


@dataclass(frozen=True, eq=False)
class TiltedMixture:
    """``g(u) exp(tilt(u) + constant)``, in the whitened ``u = (x - centre) @ whitening``.

    The tilt levels off at ``cap``. So the density is integrable, and its tails are at most the mixture's.
    """

    centre: Tensor
    whitening: Tensor
    mixture: NormalMixture
    mean_log_g: float
    logit: Logit
    cap: float
    constant: float

    @property
    def size(self) -> int:
        return self.mixture.size + self.logit.features.numel()

    def log_prob(self, x: Tensor) -> Tensor:
        # Features overflow long before the mixture does, and that far out the tilt is of no account.
        u = (x - placed(self.centre, x)) @ placed(self.whitening, x)
        log_g = self.mixture.log_prob(u)
        near = u.clamp(-1e6, 1e6)
        return log_g + _capped(self.logit(Points(near, log_g - self.mean_log_g)), self.cap) + self.constant


def fit_paths(
    x: Tensor, rows: Tensor | None, mass: float, domain: Box, generator: torch.Generator, group: Group = ALONE
) -> tuple[TiltedMixture, float]:
    """Return a density for ``(n, d)`` independent points, and an estimate of its total variation error.

    The density integrates to ``mass``. For a start from a table, ``rows`` tells where each path began.
    Every rank holds all of x, and draws its own noise.
    """
    centre, whitening = group.agreed(lambda: _whitening(x))
    colouring = torch.linalg.inv(whitening)

    def inside(v: Tensor) -> Tensor:
        return domain.contains(v.double() @ colouring.to(v.device) + centre.to(v.device))

    u = by_chunks(lambda x: ((x - centre.to(x.device)) @ whitening.to(x.device)).float(), 2**16, x)
    mixture, mixture_variance = group.agreed(lambda: _mixture(u, rows))
    along = group.agreed(lambda: directions(u, normalize(colouring, dim=0).float(), generator))
    own = u[group.rows(len(u))]
    v, drawn = _noise(mixture, len(own), inside, generator)
    drawn, log_g = int(group.sum(torch.tensor(drawn))), mixture.log_prob(own)
    mean_log_g = float(group.sum(log_g.sum())) / len(u)
    paths, noise = Points(own, log_g - mean_log_g), Points(v, mixture.log_prob(v) - mean_log_g)
    contrast = Contrast(paths, noise, math.log(len(u) / drawn), generator, group)
    logit, last = _regression(along, contrast)

    cap = float(group.gather(logit(contrast.part(0, 0.1).paths)).quantile(_CAP_QUANTILE)) + _CAP_MARGIN
    weights = group.gather(_capped(logit(noise), cap).double().exp())
    constant = math.log(mass * drawn / weights.sum()) + float(torch.linalg.slogdet(whitening)[1])
    variance = last.variance() + (1 + float(logit.theta[0])) ** 2 * mixture_variance
    bias = TV_PER_RMS * math.sqrt(max(last.squared_bias(), 0)), cell_distance(u, group.gather(v), weights)
    error = math.hypot(_UNSEEN * TV_PER_RMS * math.sqrt(variance), max(bias))
    return TiltedMixture(centre, whitening, mixture, mean_log_g, logit, cap, constant), error


def _capped(tilt: Tensor, cap: float) -> Tensor:
    return cap - softplus(cap - tilt, beta=3)


def _whitening(x: Tensor) -> tuple[Tensor, Tensor]:
    centre = x.mean(0, dtype=torch.float64)
    gaps = x - centre
    scale = gaps.std(0).clamp(min=1e-300)
    correlation = torch.atleast_2d(torch.cov((gaps / scale).T)).cpu() + 1e-10 * torch.eye(len(scale))
    return centre.cpu(), torch.linalg.inv(torch.linalg.cholesky(correlation)).T / scale.cpu()[:, None]


def _mixture(u: Tensor, rows: Tensor | None) -> tuple[NormalMixture, float]:
    """Return the likelier of an EM fit and one bump a row, with the mean square of its sampling error."""
    n, d = u.shape
    size, held = (d + 1) * (d + 2) // 2, min(n // 10, 16_384)
    choices = [fit_mixture(u[held:], min(max(n // (_PATHS_A_PARAMETER * size), 1), _MOST_COMPONENTS))]
    if rows is not None and int(rows.max()) < min(n // _PATHS_A_ROW, _MOST_ROWS):
        choices.append(fit_groups(u[held:], rows[held:]))
    widened = [choice.with_tails(_TAIL_SHARE, 1 + 1.5 / d**0.5) for choice in choices]
    best = max(widened, key=lambda mixture: float(mixture.log_prob(u[:held]).mean()))
    # Components that overlap share their errors, which then largely cancel.
    apart = float(best.responsibilities(u[:1024]).square().sum(0).mean())
    return best, apart * size * (len(best.weights) - 1) / n


def _noise(
    mixture: NormalMixture, count: int, inside: Callable[[Tensor], Tensor], generator: torch.Generator
) -> tuple[Tensor, int]:
    """Return about ``count`` draws inside the walls, and how many were drawn for that."""
    share = float(inside(mixture.draw(4096, generator)).double().mean())
    share = max(share, 1 / _MOST_NOISE)
    drawn, batches = math.ceil(count / share), math.ceil(0.5 / share)
    parts = (mixture.draw(drawn // batches, generator) for _ in range(batches))
    return torch.cat([by_chunks(lambda v: v[inside(v)], 2**16, v) for v in parts]), drawn // batches * batches


def _regression(along: Tensor, contrast: Contrast) -> tuple[Logit, Expansion]:
    """Grow the features and solve. Return the logit, and the expansion from which to judge it."""
    d = len(along)
    kept = 1 + 2 * d

    def grown(logit: Logit, rounds: _Rounds, without_g: bool) -> Logit:
        for share, candidates in rounds:
            logit = Expansion(logit, contrast.part(0, share), candidates).improved(kept, without_g)
        return logit

    # Oblique directions can lure the search from a law that is simple along the axes, so both are tried.
    # At first g is left out. Else its bumps, which features cannot undo one by one, would stay.
    rivals, is_crossed = [], d <= _MOST_CROSSED
    for count in sorted({d, along.shape[1]}):
        basis = Basis(along[:, :count], min(max(_FUNCTIONS // count, _FEWEST_LEVELS), _MOST_LEVELS))
        features = basis.polynomial(d, is_crossed)
        start = Logit(basis, features, torch.zeros(len(features) + 1, dtype=torch.float64))
        rivals.append(grown(start, _FIRST_ROUNDS + _EARLY_ROUNDS, without_g=is_crossed))
    logit = grown(min(rivals, key=contrast.part(0.75, 1).loss), _LATE_ROUNDS, without_g=False)
    for _ in range(_MOST_NEWTON_STEPS):
        expansion = Expansion(logit, contrast, None)
        logit = expansion.improved(kept, without_g=False)
        if contrast.group.agreed(expansion.decrement) < _SOLVED * len(logit.theta):
            break
    return logit, Expansion(logit, contrast, "half")
