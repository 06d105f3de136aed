"""The search for a large move by which one player gains, which no slope at a rest point can reveal."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_gamedyn.equilibria.field import BLUR, EPS, Field, sobol

_TRIALS = 512  # for a player with one strategy
_ROUNDS, _TRIALS_A_ROUND = 12, 16
_ENTRIES_A_PASS = 2**21
_MOST_NAMED = 8
# Of the range of the player's payoffs. Below it a gain may come from the error in the rest point itself.
_LEAST_GAIN = 1e-6


@dataclass(frozen=True, eq=False)
class Reply:
    """A move from a rest point by which one player gains, while the others stay.

    Attributes:
        player: The player, counted from 0.
        point: All strategies after the move, as ``(dim,)`` float64.
        gain: The rise in that player's payoff.
    """

    player: int
    point: Tensor
    gain: float

    def in_words(self, names: Sequence[str], origin: Tensor) -> str:
        """Return a clause on the move from the rest point ``origin``."""
        moved = (self.point != origin).nonzero()[:, 0].tolist()
        where = ", ".join(f"{names[i]} = {self.point[i].item() + 0.0:.4g}" for i in moved[:_MOST_NAMED])
        more = ", ..." * (len(moved) > _MOST_NAMED)
        return f"player {self.player + 1} gains {self.gain:.4g} by moving to {where}{more}"


def better_replies(field: Field, points: Tensor, is_guess: bool) -> list[Reply | None]:
    """Return for each of ``(k, dim)`` rest points the move that gains most, if one is found.

    Moves stay in the field's box, widened to hold the rest point and any wall. A box that ``is_guess`` shows
    only where play happens to be, so it is widened further: to twice the strategies, and to 0.
    """
    if is_guess:
        low = torch.where(field.low < 0, (2 * field.low).minimum(field.low - field.width), 0.0)
        high = (2 * field.high).maximum(field.high + field.width).clamp(min=0)
        with suppress(Exception):  # A user's payoffs may refuse points so far from play.
            return _replies_within(field, points, low, high)
    return _replies_within(field, points, field.low, field.high)


def _replies_within(field: Field, points: Tensor, low: Tensor, high: Tensor) -> list[Reply | None]:
    low, high = field.domain.to_walls(low, high)
    batches = points.split(max(1, _ENTRIES_A_PASS // (_TRIALS * points.shape[1])))
    replies: list[Reply | None] = [None] * len(points)
    for player in sorted(set(field.sde.drift.owners)):
        search = _Search(field, player, low, high)
        there, gains = map(torch.cat, zip(*map(search.best, batches), strict=True))
        for i in (gains > 0).nonzero()[:, 0].tolist():
            known = replies[i]
            if known is None or gains[i] > known.gain * (1 + _LEAST_GAIN):
                replies[i] = Reply(player, there[i].clone(), gains[i].item())
    return replies


class _Search:
    """One player's payoff as their own strategies vary. Trials are ``(k, trials, own strategies)``."""

    def __init__(self, field: Field, player: int, low: Tensor, high: Tensor) -> None:
        self.field, self.player = field, player
        self.own = torch.tensor(field.sde.drift.owners, device="cpu") == player
        self.low, self.high = low[self.own], high[self.own]
        self.cube = sobol(_TRIALS * min(len(self.low), 4), len(self.low))

    def best(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the best profile found from each point, and its gain, which is 0 if in doubt."""
        here = points[:, None, self.own]
        low, high = here.minimum(self.low), here.maximum(self.high)
        trials = self._first_trials(here, low, high)
        payoffs = self._payoffs(points, trials)
        finite = payoffs.masked_fill(payoffs.isinf(), torch.nan)
        spread = (finite - finite.nanmedian(1, keepdim=True).values).abs().nanmedian(1).values.nan_to_num(0.0)
        best = _best_of(trials, payoffs)
        for round_ in range(_ROUNDS):
            steps = (2 * self.cube[round_::_ROUNDS][:_TRIALS_A_ROUND] - 1) * (high - low)
            reach = len(self.cube) ** (-1 / len(self.low)) * 4 * 0.6**round_
            trials = torch.cat([best, (best + reach * steps).clamp(low, high)], dim=1)
            best = _best_of(trials, self._payoffs(points, trials))
        there = points.clone()
        there[:, self.own] = best[:, 0]

        # The gain must hold wherever nearby the true rest point lies.
        near = self.field.moved(points[:, None], BLUR * self.field.directions(3))
        near = torch.cat([points[:, None], near], dim=1)
        before = self._payoff_at(near, near)
        gains = self._payoff_at(near, torch.where(self.own, there[:, None], near)) - before
        wobble = (gains - gains[:, :1]).abs().nan_to_num(0.0, 0.0).amax(1)
        # A jump in the payoff is no doubt about the point, so the wobble counts only up to a small one.
        doubt = _LEAST_GAIN * spread + 64 * EPS * before[:, 0].abs() + (2 * wobble).minimum(0.01 * spread)
        return there, torch.where(gains[:, 0] > doubt, gains[:, 0], 0.0)

    def _first_trials(self, here: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Return trials all over the region, with more at its ends, at 0 and near the rest point."""
        count = len(self.cube) // 4
        even, skewed = self.cube[: 2 * count], self.cube[2 * count :]
        # Distances on every scale, since a wide region may hold a narrow peak.
        signed = (2 * skewed - 1).sign() * 1e-6 ** (2 * skewed - 1).abs()
        zero = torch.zeros_like(low).clamp(low, high)
        parts = [
            torch.lerp(low, high, even),
            torch.where(signed[:count] > 0, zero, high) + signed[:count] * (high - low),
            here + signed[count:] * (high - low),
            torch.where(even[:32] < 0.5, low, high),
            torch.where(even[:32] < 0.5, zero, here),
            zero,
        ]
        return torch.cat(parts, dim=1).clamp(low, high)

    def _payoffs(self, points: Tensor, trials: Tensor) -> Tensor:
        profiles = points[:, None].repeat(1, trials.shape[1], 1)
        profiles[:, :, self.own] = trials
        payoffs = self._payoff_at(points[:, None].expand_as(profiles), profiles)
        # A payoff that is undefined, or that has overflowed, is no offer.
        return payoffs.masked_fill(~payoffs.isfinite(), -torch.inf)

    def _payoff_at(self, origins: Tensor, profiles: Tensor) -> Tensor:
        drift = self.field.sde.drift
        payoffs = drift.payoffs_on_leaving(origins.flatten(0, 1), profiles.flatten(0, 1), self.field.t)
        return payoffs[:, self.player].double().reshape(profiles.shape[:2])


def _best_of(trials: Tensor, payoffs: Tensor) -> Tensor:
    return trials.take_along_dim(payoffs.argmax(1)[:, None, None], dim=1)
