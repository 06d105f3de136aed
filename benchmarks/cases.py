"""The games that are measured. Each has its drift written out by hand, for the references and the peers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Start:
    """Independent coordinates: uniform on [0, 1], or normal if there is a mean."""

    mean: tuple[float, ...] | float | None = None
    std: float = 0.0

    def draw(self, dim: int, count: int, generator: torch.Generator) -> Tensor:
        if self.mean is None:
            return torch.rand(dim, count, generator=generator)
        return torch.tensor(self.mean).view(-1, 1) + self.std * torch.randn(dim, count, generator=generator)

    def below(self, x: Tensor) -> Tensor:
        """Return a coordinate's distribution function, for a start that treats all coordinates alike."""
        return x.clamp(0, 1) if self.mean is None else torch.special.ndtr((x - self.mean) / self.std)


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    dim: int
    drift: Callable[[Tensor, float], Tensor]  # on (dim, count) points, where a plain loop is fastest
    sigma: float
    start: Start
    t_end: float
    game: tuple[str, dict[str, Any]]  # the package's class, and its arguments other than sigma
    linear: bool = False
    factors: tuple["Case", ...] = ()  # independent games that make up this one. Only the references know.
    exact: Callable[[Tensor], Tensor] | None = None  # the log-density at t_end, on (dim, count) points
    step: float = 0.02  # at which Heun's bias is well below the errors of the peers that learn from paths
    walled: bool = False  # at 0

    @property
    def key(self) -> str:
        return f"{self.name} {self.start} {self.t_end}"


def duopoly(t_end: float) -> Case:
    return Case("Kopel duopoly", 2, _duopolies_drift, 0.1, Start(), t_end, ("Kopel", {"players": 2}))


def duopolies(count: int, t_end: float) -> Case:
    """Independent duopolies, which the package gets as one game with no hint of that."""
    one = duopoly(t_end)
    game = "Formula", {"payoffs": _duopolies_payoffs(count)}
    name = f"{count} duopolies" if count > 1 else one.name
    return replace(one, name=name, dim=2 * count, game=game, factors=(one,) * count)


def ring(players: int, t_end: float) -> Case:
    """Each player is drawn to the next one's strategy, and pushed away from the previous one's."""
    own = torch.eye(players, dtype=torch.float64)
    matrix = 0.9 * own.roll(1, 1) - 0.5 * own.roll(-1, 1) - own
    return _linear(f"Ring of {players}", matrix, 0.5, 0.3, Start(0.0, 0.3), t_end)


def rotation(t_end: float) -> Case:
    """A zero-sum game, whose law circles the equilibrium for ever."""
    matrix = torch.tensor([[0, -1], [1, 0]], dtype=torch.float64)
    return _linear("Rotation", matrix, 0.0, 0.1, Start((1.0, 0.0), 0.2), t_end)


def contest(players: int) -> Case:
    """A Tullock contest for a prize of 100. It is curved, and each player has a wall and meets all."""
    formula = {"payoffs": "100*x/sum(x) - x", "players": players, "lower": 0.0}
    game = "Formula", formula
    return Case(f"Contest of {players}", players, _contest_drift, 0.5, Start(), 5.0, game, walled=True)


def _linear(name: str, matrix: Tensor, offset: float, sigma: float, start: Start, t_end: float) -> Case:
    game = "Quadratic", {"matrix": matrix.tolist(), "offset": offset}
    return Case(name, len(matrix), partial(_linear_drift, matrix, offset), sigma, start, t_end, game, True)


def _duopolies_payoffs(count: int) -> list[str]:
    firms = [(f"x{2 * market + 1}", f"x{2 * market + 2}") for market in range(count)]
    return [
        f"{own} * (4 * {rival} * (1 - {rival}) - {own})"
        for pair in firms
        for own, rival in (pair, pair[::-1])
    ]


def _duopolies_drift(x: Tensor, t: float) -> Tensor:
    rival = x.unflatten(0, (-1, 2)).flip(1).flatten(0, 1)
    return 4 * rival * (1 - rival) - 2 * x


def _contest_drift(x: Tensor, t: float) -> Tensor:
    total = x.sum(0)
    return 100 * (total - x) / total**2 - 1


def _linear_drift(matrix: Tensor, offset: float, x: Tensor, t: float) -> Tensor:
    return matrix.to(x) @ x + offset
