"""What is reported of a rest point."""

from dataclasses import dataclass

from torch import Tensor

from lightning_gamedyn.equilibria.classify import Stability
from lightning_gamedyn.equilibria.replies import Reply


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
