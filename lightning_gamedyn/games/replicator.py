"""Matrix games, in which a population's strategy is its mix of actions."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import check_limit, counted, is_list, number, parameter, table, tensor_of
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.game import Game
from lightning_gamedyn.games.setting import Correlation, Sigma, Strategies, is_formula
from lightning_gamedyn.placement import placed
from lightning_gamedyn.quoting import shown, unwrapped

MAX_ACTIONS = 1000

_MOST_ENTRIES_DESCRIBED = 100
_FORMS = (
    "Give a square list of rows for one population, as in [[0, 3], [1, 2]], or two matrices [A, B] for two."
)


class Replicator(Game):
    """The stochastic replicator of Fudenberg and Harris. With exploration it is smooth Q-learning.

    A population's shares are ``softmax(y)``, with ``dyᵢ = (payoffᵢ − σᵢ²/2 − exploration·yᵢ) dt + σᵢ dWᵢ``.
    Points have a column for every action, the first population's first. A population counts as one player.

    >>> hawk_dove = Replicator([[0, 3], [1, 2]], sigma=0.2)
    >>> hawk_dove.drift(torch.tensor([[0.25, 0.75]]), 0.0)
    tensor([[ 0.0938, -0.0938]])

    Args:
        payoffs: A square matrix for one population, or [A, B] for two. Both are indexed by the first
            one's action and then the second's.
        sigma: The strength of the shocks to the payoffs: one number or formula, or one for each action.
        exploration: The pull towards the even mix.
        strategies: The actions' names, as a list for each population. By default x1, x2, ...
        correlation: That of the shocks: one number for every pair, or a matrix.
    """

    _class_path = "lightning_gamedyn.games.Replicator"
    autonomous = True

    def __init__(
        self,
        payoffs: Sequence[Any],
        sigma: Sigma,
        exploration: float = 0,
        strategies: Strategies = None,
        correlation: Correlation = None,
    ) -> None:
        if (type(self).payoffs, type(self).drift) != (Replicator.payoffs, Replicator.drift):
            raise InputError(
                f"{type(self).__name__} has its own payoffs or drift, but a Replicator follows its matrices. "
                "Pass them as payoffs, or subclass Game."
            )
        self.matrices = _matrices(payoffs)
        sizes = tensor_of(self.matrices[0]).shape[: len(self.matrices)]
        super().__init__(len(sizes), sigma, 0, 1, _names(strategies, sizes), correlation)
        self.exploration = exploration

    def _converted(self, name: str, value: Any) -> Any:
        if name == "exploration":
            return parameter(name, value, _exploration)
        if name == "matrices":
            matrices = _matrices(value[0] if is_list(value) and len(value) == 1 else value)
            if [tensor_of(a).shape for a in matrices] != [tensor_of(a).shape for a in self.matrices]:
                raise InputError("The number of actions cannot be changed. Make a new game.")
            return matrices
        value = super()._converted(name, value)
        has_formula = name == "sigma" and is_list(value) and any(map(is_formula, value))
        if has_formula and len(set(zip(self.owners, value, strict=True))) > self.players:
            raise InputError(
                f"sigma is {shown(value)}. With a formula, give all actions of a population the same entry: "
                "otherwise the correlation of their log-ratios would change as play goes on."
            )
        if name in ("lower", "upper") and (value != (name == "upper")).any():
            raise InputError(f"A Replicator takes no {name}: its shares always lie between 0 and 1.")
        return value

    @property
    def sizes(self) -> list[int]:
        """The number of actions in each population."""
        return [self.owners.count(player) for player in range(self.players)]

    @property
    def table(self) -> Tensor:
        """The ``(dim, dim)`` matrix that turns all the shares into every action's payoff."""
        return self._table(self.lower)

    def _table(self, like: Tensor) -> Tensor:
        first, *second = (placed(tensor_of(matrix), like) for matrix in self.matrices)
        return torch.block_diag(first, second[0].T).roll(len(first), dims=1) if second else first

    def payoffs(self, x: Tensor, t: Any) -> Tensor:
        return self._totals(x * (x @ self._table(x).T))

    def _totals(self, values: Tensor) -> Tensor:
        return torch.stack([part.sum(1) for part in values.split(self.sizes, dim=1)], dim=1)

    def drift(self, x: Tensor, t: float) -> Tensor:
        """Return how the shares move without noise."""
        # Normalised, or else a step that rounds off the simplex could be carried away from it.
        x = x / self._totals(x)[:, self.owners]
        logs = x.clamp(min=torch.finfo(x.dtype).tiny).log()
        growth = x * (x @ self._table(x).T - self.exploration * logs)
        return growth - x * self._totals(growth)[:, self.owners]

    def _noise_and_walls(self) -> dict[str, Any]:
        return {name: v for name, v in super()._noise_and_walls().items() if name not in ("lower", "upper")}

    def _arguments(self) -> dict[str, Any]:
        matrices = [tensor_of(matrix).tolist() for matrix in self.matrices]
        return {
            "payoffs": matrices if self.players == 2 else matrices[0],
            "exploration": unwrapped(self.exploration),
            "strategies": self._names_by_player(),
        }

    def _describe_payoffs(self) -> list[str]:
        lines = [f"The replicator dynamics of {counted(self.players, 'population')}"]
        pairs = zip(self._names_by_player(), map(tensor_of, self.matrices), strict=True)
        for player, (names, matrix) in enumerate(pairs, 1):
            whose = f" of population {player}" * (self.players == 2)
            lines.append(f"Shares{whose}: {', '.join(names)}")
            if matrix.numel() <= _MOST_ENTRIES_DESCRIBED:
                rows = (", ".join(f"{entry:.6g}" for entry in row) for row in matrix.tolist())
                lines.append(f"Payoffs{whose}: [[{'], ['.join(rows)}]]")
        return lines + [f"Exploration: {unwrapped(self.exploration):.6g}"] * bool(self.exploration)


def _matrices(payoffs: Any) -> list[Any]:
    entry, depth = unwrapped(payoffs), 0
    while is_list(entry) and len(entry) and depth <= 3:
        entry, depth = unwrapped(entry[0]), depth + 1
    if depth not in (2, 3) or (depth == 3 and len(payoffs) != 2):
        raise InputError(f"payoffs is {shown(payoffs)}. {_FORMS}")
    given = {"payoffs": payoffs} if depth == 2 else {f"matrix {i + 1} of payoffs": payoffs[i] for i in (0, 1)}
    matrices = [parameter(name, matrix, _matrix) for name, matrix in given.items()]
    sizes = [tensor_of(matrix).shape for matrix in matrices]
    shapes = " and ".join(f"{rows} by {columns}" for rows, columns in dict.fromkeys(sizes))
    if depth == 2 and len(set(sizes[0])) > 1:
        raise InputError(f"payoffs is {shapes}. {_FORMS}")
    if len(set(sizes)) > 1:
        raise InputError(
            f"The matrices of payoffs are {shapes}. Give both a row for each action of the first population, "
            "and a column for each of the second."
        )
    if min(sizes[0]) < 2:
        raise InputError(f"payoffs is {shapes}. Give every population at least 2 actions.")
    return matrices


def _matrix(name: str, value: Any) -> Tensor:
    matrix = table(name, value, "Give lists of numbers, all of one length.")
    check_limit(name, max(matrix.shape), "actions", MAX_ACTIONS)
    return matrix


def _names(strategies: Any, sizes: Sequence[int]) -> list[list[str]]:
    names: Any = [f"x{i + 1}" for i in range(sum(sizes))] if strategies is None else unwrapped(strategies)
    if is_list(names) and len(names) == sum(sizes):
        names = [names[a:b] for a, b in pairwise([0, *accumulate(sizes)])]
    if not is_list(names) or [is_list(group) and len(group) for group in names] != list(sizes):
        wanted = " and ".join(map(str, sizes))
        raise InputError(f"strategies is {shown(strategies)}. Give a name for each of the {wanted} actions.")
    return names


def _exploration(name: str, value: Any) -> float:
    if (rate := number(name, value)) < 0:
        raise InputError(f"exploration must not be negative, but is {shown(value)}. Use 0 for none.")
    return rate
