"""The law of play as a payoff sees it: something to take means over, which no one player moves."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import quadrature
from lightning_gamedyn.games.quadrature import Function, Values

Kernel = Callable[[Values, Values], Tensor]

# Of the mass, where a payoff or a mean's terms may be NaN. With none allowed, a far tail would stop a fit.
NEGLIGIBLE_SHARE = 0.002
_PAIRS_A_PASS = 2**19  # few enough to stay in the cache
# The draws that stand for the law in a mean over pairs: when each point meets them all, and when only the
# nodes of a table do.
_PARTNERS, _PARTNERS_OF_A_TABLE = 512, 2048


class Population:
    """The law of the strategies at one time, for ``Game.payoffs(x, t, population)``.

    >>> population = Population(torch.tensor([[1.0], [3.0]]))
    >>> population.mean.item(), population.expect(lambda y: torch.minimum(torch.tensor([[2.0]]), y)).item()
    (2.0, 1.5)
    """

    def __init__(self, points: Tensor, weights: Tensor | None = None) -> None:
        """Take ``(m, dim)`` draws, of which any leading part is a fair sample, and their ``(m,)`` weights."""
        points = points.detach().double()
        weights = points.new_ones(len(points)) if weights is None else weights.detach().to(points)
        if not (points.sum().isfinite() and weights.all()):
            kept = points.isfinite().all(1) & (weights > 0)
            # If all are lost, every mean is NaN.
            points, weights = (points[kept], weights[kept]) if kept.any() else (points[:1], weights[:1])
        self.points, self.weights = points.T.contiguous().T, weights / weights.sum()
        self.memo: dict[Any, Any] = {}  # what a formula has worked out, for its next batch

    @property
    def mean(self) -> Tensor:
        """The mean strategies, as ``(1, dim)``."""
        return self.average(self.points.T).T

    def expect(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the mean of ``f(y)`` over the first axis, for independent draws y of shape ``(m, 1, dim)``.

        That shape broadcasts against the players' own ``(n, dim)`` strategies. So the result has one row, or
        n if f uses those too.
        """
        trial = _applied(f, self.points[:2, None])
        points, weights = (self.points, self.weights) if trial.shape[1] == 1 else self._partners
        rows = max(1, _PAIRS_A_PASS // max(1, trial[0].numel()))
        parts = zip(points[:, None].split(rows), weights.split(rows), strict=True)
        return torch.stack([torch.tensordot(w, _applied(f, y).double(), 1) for y, w in parts]).sum(0)

    @cached_property
    def _partners(self) -> tuple[Tensor, Tensor]:
        values, weights = quadrature.condensed(self.points.T, self.weights, _PARTNERS)
        return values.T, weights

    def to(self, device: torch.device) -> "Population":
        return self if self.points.device == device else Population(self.points.to(device), self.weights)

    def average(self, values: Tensor) -> Tensor:
        """Return the ``(..., 1)`` mean of values that have an entry for each point."""
        return _average(values, self.weights)[..., None]

    def over_pairs(self, kernel: Kernel, own: Values, theirs: Values) -> Function:
        """Return the function from a player's arguments of a kernel to its mean over a draw's arguments.

        ``own`` and ``theirs`` are the values of both at the points. With up to two arguments of the player's,
        the mean is tabulated where the law lies, and then costs the same however many points there are.
        """
        is_tabulated = len(self.points) > quadrature.WORTH_A_TABLE.get(len(own), math.inf)
        most = _PARTNERS_OF_A_TABLE if is_tabulated and len(own) == 1 else _PARTNERS
        defined = torch.stack([*own, *theirs]).isfinite().all(0)
        if self.weights @ defined.double() < 1 - NEGLIGIBLE_SHARE:
            defined, is_tabulated = slice(None), False  # type: ignore[assignment]
        weights = self.weights[defined] / self.weights[defined].sum()
        partners, weights = quadrature.condensed(torch.stack(list(theirs))[:, defined], weights, most)
        direct = partial(_over_partners, kernel, partners, weights)
        return quadrature.tabulated(direct, torch.stack(list(own))[:, defined]) if is_tabulated else direct


class Unanimous(Population):
    """For each of ``(n, dim)`` points, the population that all plays that point. Gradients do reach it."""

    def __init__(self, points: Tensor) -> None:
        self.points, self.memo = points, {}

    def expect(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        return _applied(f, self.points[None])[0].double()

    def average(self, values: Tensor) -> Tensor:
        return values

    def over_pairs(self, kernel: Kernel, own: Values, theirs: Values) -> Function:
        return lambda arguments: kernel(arguments, theirs)


def _over_partners(kernel: Kernel, partners: Tensor, weights: Tensor, own: Values) -> Tensor:
    """Return a kernel's mean, by meeting every one of the ``(arguments, m)`` partners."""
    theirs, weights = partners.to(own[0]).unbind(), weights.to(own[0])
    parts = torch.stack(list(own))[..., None].split(max(1, _PAIRS_A_PASS // len(weights)), dim=1)
    return torch.cat([_average(kernel(part.unbind(), theirs), weights) for part in parts])


def _average(values: Tensor, weights: Tensor) -> Tensor:
    mean = values @ weights
    if not mean.sum().isnan():
        return mean
    defined = ~values.isnan()
    share = defined.to(weights) @ weights
    return (values.where(defined, 0.0) @ weights / share).where(share >= 1 - NEGLIGIBLE_SHARE, torch.nan)


def _applied(f: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    values = f(y)
    if not isinstance(values, Tensor) or values.ndim < 2 or len(values) != len(y):
        got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else shown(values)
        raise InputError(
            f"The function given to population.expect returned {got} for y of shape {tuple(y.shape)}. Keep "
            "y's first two axes: pick a strategy as y[..., 0], and reduce over axis -1."
        )
    return values
