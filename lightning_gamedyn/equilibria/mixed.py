"""The equilibria of a matrix game, on the whole simplex with its faces and corners."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.log_ratios import in_log_ratios
from lightning_gamedyn.dynamics.simplex import helmert
from lightning_gamedyn.equilibria.classify import Equilibrium, by_real_part, stability_of
from lightning_gamedyn.equilibria.faces import rest_points
from lightning_gamedyn.equilibria.field import SAME, Field
from lightning_gamedyn.equilibria.newton import search
from lightning_gamedyn.equilibria.replies import Reply
from lightning_gamedyn.equilibria.roots import DriftSize, distinct_roots
from lightning_gamedyn.equilibria.starts import scattered
from lightning_gamedyn.games import Replicator

TOO_MANY_FACES = (
    "The game has too many mixes of actions to try them all. Those of few actions, and the one of all, were "
    "tried, so there may be more equilibria."
)

# Of the payoffs' range. A double eigenvalue at 0 is found only to the root of the rounding error.
_NO_GAIN, _NO_RATE = 10 * SAME, 100 * SAME
_BOX = 3.0  # log-ratios within which the shares change most


def mixed_equilibria(game: Replicator, starts: int | None) -> tuple[list[Equilibrium], bool]:
    """Return the rest points, and whether every face was tried."""
    own = [game.matrices[0], *(matrix.T for matrix in game.matrices[1:])]
    points, isolated, is_complete = rest_points([matrix.numpy() for matrix in own])
    shares, flags = torch.from_numpy(points), isolated.tolist()
    if game.exploration:
        shares = _logit_equilibria(game, shares, starts)
        flags, is_complete = [True] * len(shares), True
    table = game.table
    scale = max(float((matrix - matrix.mean(0)).abs().max()) for matrix in own)
    return [_judged(game, table, scale, *pair) for pair in zip(shares, flags, strict=True)], is_complete


def _logit_equilibria(game: Replicator, limits: Tensor, starts: int | None) -> Tensor:
    """Return the mixes that are the softmax of their own payoffs over the exploration.

    With little exploration they lie in narrow basins, beside the rest points that there are without it.
    """
    play, noise, domain = in_log_ratios(game)
    quiet = replace(play, variances=0 * play.variances)
    corner = limits.new_full((domain.dim,), _BOX)
    field = Field(SDE(quiet, noise, domain), 0.0, -corner, corner)
    count = starts or field.usual_starts
    spread, limits = scattered(field, count), limits[:count]
    gains = limits @ game.table.T
    gains -= domain.totals(limits * gains)
    beside = torch.where(limits > 0, limits.log(), gains / game.exploration - _BOX)
    replies = domain.to_strategies(spread[: count // 4]) @ game.table.T / game.exploration
    ends, converged = search(field, torch.cat([spread, torch.cat([beside, replies]) @ domain.contrasts.T]))
    size = DriftSize.of(field.drift(spread), field.drift(ends[~converged]))
    return domain.to_strategies(distinct_roots(field, ends[converged], size).points)


def _judged(game: Replicator, table: Tensor, scale: float, x: Tensor, isolated: bool) -> Equilibrium:
    owners = torch.tensor(game.owners, device="cpu")
    together = (owners == owners[:, None]).double()
    gains = table @ x - together @ (x * (table @ x))
    played = x > 0
    # Within the face, in log-ratios. An action outside it grows at the rate of its gain.
    basis = helmert(owners[played].bincount().tolist())
    response = (table @ (x.diag() - together * x.outer(x)))[played][:, played]
    within = torch.linalg.eigvals(basis @ response @ basis.T) - game.exploration
    eigenvalues = by_real_part(torch.cat([within, gains[~played]]))
    stability = stability_of(float(eigenvalues[0].real), _NO_RATE * (game.exploration or scale))
    best, reply = int(gains.argmax()), None
    if gains[best] > _NO_GAIN * scale + 1e-14 * table.abs().max():
        point = x.masked_fill(owners == owners[best], 0.0)
        point[best] = 1.0
        reply = Reply(game.owners[best], point, float(gains[best]))
    return Equilibrium(x.clone(), stability, reply is None, isolated, eigenvalues, not played.all(), reply)
