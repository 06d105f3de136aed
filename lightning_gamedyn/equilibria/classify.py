"""Whether a rest point attracts, and whether it is a local Nash equilibrium.

A computed rest point is never exact, so a sign counts only if it is the same at several points within its
radius of uncertainty. That tells a slow mode of a stiff game from the zero eigenvalue of a multiple root.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from lightning_gamedyn.equilibria.field import BLUR, EPS, SAME, Field, seeded
from lightning_gamedyn.equilibria.replies import Reply

Stability = Literal["stable", "unstable", "degenerate"]

_MOVES = tuple(BLUR * factor for factor in (1, 10, 100, 1000, 5000))
_MOST_FACES = 256


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A point at which, without noise, nobody moves.

    Attributes:
        point: The strategies, as ``(dim,)`` float64.
        stability: "stable" or "unstable", or "degenerate" when the linearised drift does not decide.
        is_nash: Whether no player gains by a small move of their own.
        isolated: False if it is one of a continuum of rest points.
        eigenvalues: The Jacobian's, largest real part first, without the coordinates pressed against a wall.
        on_wall: Whether any coordinate lies on a wall.
        better_reply: The move of any size by which one player gains most, or None if none was found.
    """

    point: Tensor
    stability: Stability
    is_nash: bool
    isolated: bool
    eigenvalues: Tensor
    on_wall: bool
    better_reply: Reply | None = None


def stability_of(growth: float, doubt: float = 0.0) -> Stability:
    return "stable" if growth < -doubt else "unstable" if growth > doubt else "degenerate"


def by_real_part(eigenvalues: Tensor) -> Tensor:
    return eigenvalues[eigenvalues.real.argsort(descending=True, stable=True)]


class Neighbourhood:
    """The drift and its slopes at a rest point, and at a few points that could as well be the true one."""

    def __init__(self, field: Field, point: Tensor, radius: float) -> None:
        self.field, self.point = field, point
        self.near = torch.cat([point[None], field.moved(point, radius * field.directions(3))])
        self.drift, self.slopes = field.drift(self.near), field.slopes(self.near)
        self.inward = field.domain.inward(point)
        # A coordinate whose drift merely vanishes at its wall is not pressed, and can leave it.
        outward = -self.inward * self.drift
        self.pressed = (outward.amin(0) > 0) & (outward[0] > radius * self.slopes[0].abs().sum(1))

    def stability(self) -> tuple[Stability, Tensor]:
        """Return the verdict, and the eigenvalues for the coordinates that are not pressed to a wall."""
        free = ~self.pressed
        # Rows over widths make it the Jacobian in box units, which has the same eigenvalues.
        jacobians = (self.slopes / self.field.width[:, None])[:, free][:, :, free]
        growth = _growth(jacobians)
        if self.inward[free].any():
            growth = _growth_along_walls(jacobians, self.inward[free], growth)
        return stability_of(growth), by_real_part(torch.linalg.eigvals(jacobians[0]))

    def is_nash(self) -> bool:
        """Whether no small move gains. Slopes are compared, since payoffs would drown in their constants."""
        field = self.field
        moves = self._own_moves()
        rounding = self.slopes.abs().sum(2).amax(0) * field.resolution(self.point) + EPS * self.drift[0].abs()
        noise = 64 * rounding + 4 * field.noise(self.point[None])[0]
        for size in _MOVES:
            if len(moves) == 0:
                break
            there = field.moved(self.near[:, None], size * field.scale(self.point) * moves)
            taken = there - self.near[:, None]
            change = torch.where(taken == 0, 0.0, field.drift(there) - self.drift[:, None])
            gain, doubt = (change * taken).sum(2), taken.abs() @ noise
            if (gain > doubt).all(0).any():
                return False
            # Only where the payoff has looked flat so far is a larger move tried.
            moves = moves[~(gain < -doubt).all(0)]
        return True

    def _own_moves(self) -> Tensor:
        """Return steps that each change one player's strategies: along each axis, and each curvature's."""
        free = (~self.pressed).nonzero()[:, 0]
        owners = torch.tensor(self.field.sde.drift.owners, device="cpu")[free]
        axes = torch.eye(len(self.point), dtype=torch.float64, device="cpu")
        moves = [axes[free]]
        players, counts = owners.unique(return_counts=True)
        for player in players[counts > 1]:
            own = free[owners == player]
            hessian = (self.field.width[:, None] * self.slopes[0])[own][:, own]
            # A unit diagonal keeps a direction of slight curvature from being lost beside a steep one.
            size = hessian.diagonal().abs().sqrt()
            size = torch.where(size > 0, size, size.max().item() or 1.0)
            balanced = (hessian + hessian.T) / size / size[:, None]
            for face in _faces(self.inward[own] != 0):
                vectors = torch.linalg.eigh(balanced[face][:, face]).eigenvectors.T / size[face]
                moves.append(vectors @ axes[own[face]])
            moves.append(self.field.directions(8)[:8, own] @ axes[own])
        steps = torch.cat(moves)
        steps = steps / steps.abs().amax(1, keepdim=True)
        steps = torch.cat([steps, -steps])
        steps = steps.masked_fill(steps * self.inward < 0, 0)
        return steps[steps.abs().amax(1) > 1e-6]


def _growth(jacobians: Tensor) -> int:
    """Return the sign of the largest real part of an eigenvalue, or 0 if it cannot be told from 0."""
    if jacobians.shape[1] == 0:
        return -1
    # Rounding splits a defective zero eigenvalue far apart. Different roundings split it differently.
    shake = torch.randn(jacobians.shape, generator=seeded(), dtype=torch.float64, device="cpu")
    eigenvalues = torch.linalg.eigvals(jacobians * (1 + 16 * EPS * shake))
    top = eigenvalues.real.amax(1)
    floor = max(1e-13 * eigenvalues.abs().max().item(), 0.02 * top.abs().max().item())
    return int((top > floor).all()) - int((top < -floor).all())


def _faces(loose: Tensor) -> Iterator[Tensor]:
    """Yield which coordinates move, as each ``loose`` one stays on its wall or leaves it."""
    indices = loose.nonzero()[:, 0].tolist()
    subsets = (c for k in range(len(indices)) for c in itertools.combinations(indices, k))
    for leaving in [*itertools.islice(subsets, _MOST_FACES), indices]:
        face = ~loose
        face[list(leaving)] = True
        if face.any():
            yield face


def _growth_along_walls(jacobians: Tensor, inward: Tensor, unwalled: int) -> int:
    """Return the sign of growth when walls stop some directions, though nothing presses on them.

    The flow is then linear on each face of a cone. A mode counts if it stays on its face, within the walls.
    """
    jacobian, verdict = jacobians[0], -1
    for face in _faces(inward != 0):
        growth = unwalled if face.all() else _growth(jacobians[:, face][:, :, face])
        if growth < 0:
            continue
        values, vectors = torch.linalg.eig(jacobian[face][:, face])
        off_face, slack = jacobian[~face][:, face], 1e-6 * values.abs().max()
        for value, vector in zip(values, vectors.T, strict=True):
            if value.real < min(-slack, values.real.max() - slack):
                continue
            if spirals := value.imag.abs() > slack:
                # A spiral that needs no wall to stay on its face gets away. Any other runs into one.
                is_free = (inward[face] * vector).abs().max() + (off_face @ vector.abs()).abs().sum() <= SAME
            else:
                modes = torch.stack([vector.real, -vector.real])
                leaves = (inward[face] * modes >= -SAME).all(1)
                is_free = (leaves & (inward[~face] * (modes @ off_face.T) <= slack).all(1)).any()
            if is_free and growth > 0 and value.real > min(slack, values.real.max() / 2):
                return 1
            if is_free or spirals:
                verdict = 0
    return verdict
