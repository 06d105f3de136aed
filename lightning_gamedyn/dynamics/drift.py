"""The drift: gradient play against the other players, and against the population if the payoffs read it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from lightning_gamedyn.autodiff import row_jacobians
from lightning_gamedyn.games.game import Game, against, reads_population, run, wants_slopes
from lightning_gamedyn.games.population import Population, Unanimous
from lightning_gamedyn.group import Group

_JACOBIAN_ENTRIES_A_PASS = 2**17
# Of a strategy's size: a step to either side of the population, well above rounding and below any tolerance.
_ASIDE = 1e-10


def play_of(game: Game) -> "GradientPlay":
    return InteractingPlay(game) if reads_population(game) else GradientPlay(game)


@dataclass(frozen=True, eq=False)
class GradientPlay:
    """The drift of players who each climb their own payoff. Points are ``(n, dim)``.

    The last five methods say which population the payoffs face. Here they read none, so nothing changes.
    """

    game: Game
    reads_population: ClassVar[bool] = False
    interacting: ClassVar[bool] = False  # whether the rows of a batch are the population

    def __call__(self, x: Tensor, t: float) -> Tensor:
        """Return the ``(n, dim)`` drift, in the precision of x."""
        return run(self._facing(x, t), "drift", x, t).to(x.dtype)

    def jacobian(self, x: Tensor, t: float) -> Tensor:
        """Return ``(n, dim, dim)``: entry ``[k, i, j]`` is the slope of drift i in strategy j."""
        return run(self._facing(x, t), "jacobian", x, t).to(x.dtype)

    def rates(self, x: Tensor, t: float) -> Tensor:
        """Return the Jacobian's complex eigenvalues, a row for each point where it is finite.

        Among interacting points, those of a move by all stand beside those of one player's move.
        """
        plays = [self, self.unanimous()] if self.interacting else [self]
        jacobians = torch.stack([play.jacobian(x, t) for play in plays], dim=1)
        jacobians = jacobians[jacobians[:, 0].isfinite().flatten(1).all(1)].nan_to_num(0.0, 0.0, 0.0)
        return torch.linalg.eigvals(jacobians).flatten(1)

    @cached_property
    def autonomous(self) -> bool:
        """Whether the drift is known not to depend on time."""
        return self.game.autonomous

    def payoffs(self, x: Tensor, t: float) -> Tensor:
        """Return the ``(n, players)`` payoffs, of which the drift holds the slopes."""
        return self._facing(x, t).checked_payoffs(x, t)

    def undefined(self, x: Tensor, t: float) -> Tensor:
        """Return at which finite points a payoff is NaN. Its slope may be finite there, as for log(x)."""
        result = x.isfinite().all(1)
        if len(rows := result.nonzero()[:, 0]):
            result[rows] = self.payoffs(x[rows].double(), t).isnan().any(1)
        return result

    @property
    def owners(self) -> list[int]:
        """The player of each strategy."""
        return self.game.owners

    def among(self, x: Tensor, weight: Tensor | None = None, group: Group | None = None) -> "GradientPlay":
        """Return the drift against the points. In a group, each rank gives the rows dealt to it in turn."""
        return self

    def following(self, course: Callable[[float], Population]) -> "GradientPlay":
        """Return the drift against a population that is known at every time."""
        return self

    def unanimous(self) -> "GradientPlay":
        """Return the drift at each point when the whole population plays that point."""
        return self

    def payoffs_on_leaving(self, origins: Tensor, x: Tensor, t: float) -> Tensor:
        """Return the payoffs of players who have moved to x, while the population stays at ``origins``."""
        return self.payoffs(x, t)

    def _facing(self, x: Tensor, t: float) -> Game:
        return self.game


class InteractingPlay(GradientPlay):
    """The drift of McKean and Vlasov, which reads the law. The rows of each batch are the population."""

    reads_population = True
    interacting = True

    def _facing(self, x: Tensor, t: float) -> Game:
        return against(self.game, Population(x))

    @cached_property
    def autonomous(self) -> bool:
        anywhere = torch.ones(1, self.game.dim, dtype=torch.float64, device="cpu")
        return self.among(anywhere.clamp(self.game.lower, self.game.upper)).autonomous

    def among(self, x: Tensor, weight: Tensor | None = None, group: Group | None = None) -> GradientPlay:
        if group is not None and weight is not None and group.size > 1:
            turns = torch.arange(len(x), device=x.device) * group.size + group.rank
            table = group.gather(torch.column_stack([turns, weight, x]))
            table = table[table[:, 0].argsort()]
            weight, x = table[:, 1], table[:, 2:]
        return GradientPlay(against(self.game, Population(x, weight)))

    def following(self, course: Callable[[float], Population]) -> GradientPlay:
        return _FollowingPlay(self.game, course)

    def unanimous(self) -> GradientPlay:
        return _UnanimousPlay(self.game)

    def payoffs_on_leaving(self, origins: Tensor, x: Tensor, t: float) -> Tensor:
        return against(self.game, Unanimous(origins)).checked_payoffs(x, t)


@dataclass(frozen=True, eq=False)
class _FollowingPlay(InteractingPlay):
    course: Callable[[float], Population]
    interacting = False
    autonomous = False

    def _facing(self, x: Tensor, t: float) -> Game:
        return against(self.game, self.course(t).to(x.device))


class _UnanimousPlay(InteractingPlay):
    interacting = False

    def _facing(self, x: Tensor, t: float) -> Game:
        return against(self.game, Unanimous(x))

    def __call__(self, x: Tensor, t: float) -> Tensor:
        """Where a payoff has a kink at the population's own strategy, as ``min(x, x')`` has, play rests if a
        step to either side loses. Otherwise it takes the side that gains more."""
        steps = x.new_tensor([0, -1, 1, -8, 8])[:, None, None] * (_ASIDE * x.detach().abs() + _ASIDE**2)
        drifts = GradientPlay(self._facing(x.repeat(5, 1), t))((x + steps).flatten(0, 1), t)
        here, left, right, far_left, far_right = drifts.reshape(5, *x.shape)
        # Over a shorter step a smooth drift changes less, and a jump does not.
        jumps = (left - right).abs() > (far_left - far_right).abs() / 2 + 1e-6 * here.abs()
        up, down = right.clamp(min=0), left.clamp(max=0)
        return torch.where(jumps, torch.where(up >= -down, up, down), here)

    def jacobian(self, x: Tensor, t: float) -> Tensor:
        return row_jacobians(lambda y: self(y, t), x, _JACOBIAN_ENTRIES_A_PASS, wants_slopes(self.game))
