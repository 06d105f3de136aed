"""The equilibria of a matrix game, on the whole simplex with its faces and corners.

Without exploration they are the mixes in which all actions that are played earn alike. Each face is then one
linear system, so the list is complete up to a limit on their number.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, groupby, islice, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.simplex import helmert, in_log_ratios
from lightning_gamedyn.equilibria.classify import Equilibrium, by_real_part, stability_of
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

Face = tuple[tuple[int, ...], ...]  # the actions that each population plays

MOST_FACES = 2**14  # all of them, for 14 actions in one population or 7 in each of two
_MOST_ENTRIES = 2**22  # of all their systems
_MOST_DEGENERATE = 256  # faces, each of which takes a few linear programs
_ZERO = SAME  # of the payoffs' range, and of a share
_STEPS = (-2 / 3, -1 / 3, 1 / 3, 2 / 3)  # of the way from the middle of a continuum to its edge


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


class _Solutions(NamedTuple):
    """The mixes that leave one population indifferent: ``mix`` plus any sum of the rows of ``free``."""

    mix: np.ndarray
    free: np.ndarray


def rest_points(matrices: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the points, which are isolated, and if that is all. A matrix has a row for each own action."""
    # A constant in a column is the same to every action.
    matrices = [matrix - matrix.mean(0) for matrix in matrices]
    matrices = [matrix / (np.abs(matrix).max() or 1.0) for matrix in matrices]
    sizes = [len(matrix) for matrix in matrices]
    most = min(MOST_FACES, _MOST_ENTRIES // sum(sizes))
    faces, whole = list(islice(_faces(sizes), most)), tuple(tuple(range(size)) for size in sizes)
    is_complete, points, degenerate = faces[-1] == whole, [], []
    for face, blocks in _solved(matrices, faces if is_complete else [*faces, whole]):
        if any(len(block.free) for block in blocks):
            degenerate.append((face, blocks))
        else:
            points.append(_placed(sizes, face, [block.mix for block in blocks]))
    continua = []
    for face, blocks in degenerate[::-1][:_MOST_DEGENERATE]:
        members = _members(matrices, face, blocks)
        points += [_placed(sizes, face, mixes) for mixes in members]
        continua += [face] * bool(members)
    found, isolated = np.stack(points), np.ones(len(points), dtype=bool)
    for face in continua:
        isolated &= ~_solves(matrices, face, found)
    return found, isolated, is_complete and len(degenerate) <= _MOST_DEGENERATE


def _faces(sizes: list[int]) -> Iterator[Face]:
    """Yield the smallest first."""
    for counts in sorted(product(*(range(1, size + 1) for size in sizes)), key=lambda c: (max(c), c)):
        first, *second = zip(map(range, sizes), counts, strict=True)
        for own in combinations(*first):
            yield from ((own, other) for other in combinations(*second[0])) if second else [(own,)]


def _solved(matrices: list[np.ndarray], faces: list[Face]) -> Iterator[tuple[Face, list[_Solutions]]]:
    """Yield the faces that may hold a rest point, with each population's mixes."""
    for _, group in groupby(faces, key=lambda face: list(map(len, face))):
        alike = list(group)
        played = [np.array(actions) for actions in zip(*alike, strict=True)]
        # A population's mix is fixed by the indifference of those who play against it.
        blocks = [
            _indifferent(matrix[rows[:, :, None], columns[:, None]])
            for matrix, rows, columns in zip(matrices[::-1], played[::-1], played, strict=True)
        ]
        for index in sorted(set(blocks[0]) & set(blocks[-1])):
            yield alike[index], [block[index] for block in blocks]


def _indifferent(payoffs: np.ndarray) -> dict[int, _Solutions]:
    """Return, for those of a batch of matrices that have any, the mixes at which all rows earn alike."""
    system = np.concatenate([np.ones_like(payoffs[:, :1]), payoffs[:, 1:] - payoffs[:, :1]], axis=1)
    left, values, right = np.linalg.svd(system)
    kept, k = values > _ZERO, values.shape[1]
    mixes = np.einsum("nk,nkc->nc", left[:, 0, :k] * kept / values.clip(_ZERO), right[:, :k])
    misses = np.einsum("nrc,nc->nr", system, mixes) - np.eye(system.shape[1])[0]
    ranks = kept.sum(1)
    possible = (np.abs(misses).max(1) <= _ZERO) & ((ranks < system.shape[2]) | (mixes > _ZERO).all(1))
    return {int(i): _Solutions(mixes[i], right[i, ranks[i] :]) for i in possible.nonzero()[0]}


def _members(matrices: list[np.ndarray], face: Face, blocks: list[_Solutions]) -> list[list[np.ndarray]]:
    """Return a few points inside a face's continuum. One is a Nash equilibrium if any is."""
    members = []
    for matrix, rows, columns, block in zip(matrices[::-1], face[::-1], face, blocks, strict=True):
        gains = (matrix - matrix[rows[0]])[:, columns]
        if (middle := _innermost(block, gains[:0])) is None:
            return []
        nash = _innermost(block, np.delete(gains, rows, axis=0))
        mixes = [middle, middle if nash is None else nash]
        for direction, step in product(block.free[:2], _STEPS):
            mixes.append(middle + step * direction / (-np.sign(step) * direction / middle).max())
        members.append(mixes)
    points = [[mixes[k % len(mixes)] for mixes in members] for k in range(max(map(len, members)))]
    return list({tuple(np.concatenate(mixes).round(9)): mixes for mixes in points}.values())


def _innermost(block: _Solutions, gains: np.ndarray) -> np.ndarray | None:
    """Return the mix whose least share is largest, among those at which no row of ``gains`` is positive."""
    from scipy.optimize import linprog

    bounds = np.concatenate([-np.eye(len(block.mix)), gains])
    least = np.arange(len(bounds)) < len(block.mix)
    cost, rows = np.r_[np.zeros(len(block.free)), -1], np.column_stack([bounds @ block.free.T, least])
    result = linprog(cost, rows, -bounds @ block.mix, bounds=(None, None))
    return block.mix + result.x[:-1] @ block.free if result.success and result.x[-1] > _ZERO else None


def _placed(sizes: list[int], face: Face, mixes: list[np.ndarray]) -> np.ndarray:
    parts = [np.zeros(size) for size in sizes]
    for part, actions, mix in zip(parts, face, mixes, strict=True):
        part[list(actions)] = mix / mix.sum()
    return np.concatenate(parts)


def _solves(matrices: list[np.ndarray], face: Face, points: np.ndarray) -> np.ndarray:
    """Return which points lie on a face, its edges included, and leave all its actions earning alike."""
    mixes, result = np.split(points, [len(matrices[0])][: len(matrices) - 1], axis=1), True
    for matrix, actions, own, other in zip(matrices, map(list, face), mixes, mixes[::-1], strict=True):
        result &= own[:, actions].sum(1) > 1 - _ZERO
        result &= np.ptp(other @ matrix[actions].T, axis=1) <= 10 * _ZERO
    return np.asarray(result)
