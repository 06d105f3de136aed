"""Games whose payoffs are typed as text."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from lightning_gamedyn.arguments import (
    Walls,
    counted,
    is_list,
    number,
    numbers,
    shown,
    unwrapped,
    whole,
)
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.game import Game
from lightning_gamedyn.games.language.aggregates import own_slope
from lightning_gamedyn.games.language.derivative import derivative
from lightning_gamedyn.games.language.program import Program
from lightning_gamedyn.games.language.scope import Parameter, Scope
from lightning_gamedyn.games.noise import Correlation, Sigma
from lightning_gamedyn.games.population import Population
from lightning_gamedyn.games.setting import MAX_STRATEGIES, Strategies, check_name


class _Compiled(NamedTuple):
    source: tuple[Any, ...]
    payoffs: Program
    drift: Program


class Formula(Game):
    """A game given by one formula a player, or one for all. The text is parsed, and never run as Python.

    >>> import torch
    >>> game = Formula(["(a - x1 - x2) * x1", "(a - x1 - x2) * x2"], sigma=0.5, params={"a": 16})
    >>> game.drift(torch.tensor([[1.0, 2.0]]), 0.0)
    tensor([[12., 11.]])
    >>> Formula("(16 - sum(q)) * q", sigma=0.5, strategies="q", players=3).drift(torch.ones(1, 3), 0.0)
    tensor([[12., 12., 12.]])
    """

    _class_path = "lightning_gamedyn.games.Formula"

    def __init__(
        self,
        payoffs: Sequence[str | float] | str,
        sigma: Sigma,
        params: dict[str, Parameter] | None = None,
        strategies: Strategies | str = None,
        lower: Walls = None,
        upper: Walls = None,
        players: int | None = None,
        correlation: Correlation = None,
    ) -> None:
        """Read the payoffs and differentiate them.

        Args:
            payoffs: One formula a player, in the strategies, the params and the time t. With players, one
                formula for all.
            sigma: The strength of the noise: one number or formula, or one for each strategy.
            params: Named constants or formulas. With players, a list has a value for each player.
            strategies: Each player's variable name, or list of names. By default x1, x2, ... With players,
                the name that each calls their own, by default x.
            lower: Reflecting walls below: one number, or a list with null where there is none.
            upper: Reflecting walls above, in the same form.
            players: The number of players who share the one payoff formula.
            correlation: That of the noises: one number for every pair, or a matrix.
        """
        self.formulas = _texts([payoffs] if players is not None and isinstance(payoffs, str) else payoffs)
        count = len(self.formulas) if players is None else whole("players", players)
        if players is None and count == 1 and isinstance(strategies, str):
            raise InputError(
                f"strategies is {shown(strategies)}, which names each player's own in a payoff that they "
                "share. Give their number as players. For a single player, put the name in a list."
            )
        self._stems = _stems(strategies, count) if players is not None and len(self.formulas) == 1 else []
        if self._stems:
            strategies = [[f"{stem}{i}" for stem in self._stems] for i in range(1, count + 1)]
        self.params: dict[str, Any] = _parameters(params)
        super().__init__(count, sigma, lower, upper, strategies, correlation)
        self._compile()

    def _converted(self, name: str, value: Any) -> Any:
        if name == "params":
            return _parameters(value)
        if name in getattr(self, "params", ()) and type(self) is Formula and not hasattr(self, name):
            raise InputError(f"{name} is a parameter. Change it with game.params[{name!r}] = {shown(value)}.")
        return super()._converted(name, value)

    def _current(self) -> "_Compiled":
        """Return the programs, compiled anew if the user has changed what they were made from."""
        try:
            is_stale = self._compiled.source != (self.formulas, self.params, self.names)
        except (RuntimeError, ValueError):  # An array has no single truth value.
            is_stale = True
        if is_stale:
            self._compile()
        return self._compiled

    def _compile(self) -> None:
        # In place, for the user may be holding on to them.
        self.params.update(
            {k: v for k, v in _parameters(self.params).items() if repr(v) != repr(self.params[k])}
        )
        formulas = _texts(self.formulas)
        if len(formulas) != (1 if self._stems else self.players):
            raise InputError(
                f"payoffs has {counted(len(formulas), 'formula')}, but players is {self.players}. Give one "
                "for each player, or one for all together with players."
            )
        scope = self._scope()
        slopes = self._shared_slopes(scope) if self._stems else self._slopes(scope)
        source = copy.deepcopy((self.formulas, self.params, self.names))
        self._compiled = _Compiled(source, *(scope.program(nodes, bool(self._stems)) for nodes in slopes))

    def _scope(self) -> Scope:
        return Scope(self.names, _parameters(self.params), self._stems, _texts(self.formulas))

    def _slopes(self, scope: Scope) -> tuple[list[int], list[int]]:
        """Return the nodes of the payoffs and of the drift."""
        formulas, parsed = _texts(self.formulas), {}
        for player, text in enumerate(formulas, 1):
            if text not in parsed:
                parsed[text] = scope.parse(text, f"Player {player}'s entry in payoffs")
        outputs, slopes = [parsed[text] for text in formulas], []
        for name, owner in zip(self.names, self.owners, strict=True):
            with _finite_slope(f"Player {owner + 1}'s entry in payoffs", name):
                slopes.append(derivative(scope.graph, outputs[owner], scope.symbols[name]))
        return outputs, slopes

    def _shared_slopes(self, scope: Scope) -> tuple[list[int], list[int]]:
        payoff, slopes = scope.parse(_texts(self.formulas)[0], "payoffs"), []
        for slot, stem in enumerate(self._stems):
            with _finite_slope("payoffs", stem):
                slopes.append(own_slope(scope.graph, payoff, slot, len(self._stems)))
        return [payoff], slopes

    def payoffs(self, x: Tensor, t: Any, population: Population | None = None) -> Tensor:
        return self._current().payoffs(x, t, population)

    def drift(self, x: Tensor, t: float, population: Population | None = None) -> Tensor:
        return self._current().drift(x, t, population)

    def _reads_population(self) -> bool:
        return self._current().payoffs.reads_population or super()._reads_population()

    @property
    def autonomous(self) -> bool:
        return not self._current().drift.reads_time

    def _arguments(self) -> dict[str, Any]:
        params = _parameters(self.params)
        if self._stems:
            shared = {"payoffs": self.formulas[0], "players": self.players}
            return shared | {"params": params, "strategies": list(self._stems)}
        return {"payoffs": list(self.formulas), "params": params, "strategies": self._names_by_player()}

    def _describe_payoffs(self) -> list[str]:
        if self._stems:
            chosen = ", ".join(self._stems)
            lines = [
                f"Each of {counted(self.players, 'player')} chooses {chosen} and earns {self.formulas[0]}"
            ]
        else:
            entries = enumerate(zip(self._names_by_player(), self.formulas, strict=True), 1)
            lines = [
                f"Player {i} chooses {', '.join(names)} and earns {text}" for i, (names, text) in entries
            ]
        params = _parameters(self.params)
        lines += [f"Where {name} = {value}" for name, value in params.items() if isinstance(value, str)]
        constants = [
            f"{name} = {shown(value) if isinstance(value, list) else format(value, '.12g')}"
            for name, value in params.items()
            if not isinstance(value, str)
        ]
        return lines + [f"Constants: {', '.join(constants)}"] * bool(constants)


@contextmanager
def _finite_slope(label: str, name: str) -> Iterator[None]:
    try:
        yield
    except ArithmeticError:
        raise InputError(
            f"{label} has a slope in {name} that is too large to compute. Use units that make its constants "
            "smaller."
        ) from None


def _stems(strategies: Any, players: int) -> list[str]:
    """Return the names of one player's strategies in a shared formula."""
    given = unwrapped("x" if strategies is None else strategies)
    stems = list(given) if is_list(given) else [given]
    remedy = "With players, give the name that each calls their own, as in q, or a list if each has several."
    for stem in stems or [stems]:
        if not isinstance(stem, str | bool) or str(stem)[-1:].isdigit():
            raise InputError(f"strategies is {shown(given)}. {remedy} The players' numbers are added to it.")
        check_name("strategies", stem)
    if players * len(stems) > MAX_STRATEGIES:
        raise InputError(
            f"players is {players}, which makes {players * len(stems):,} strategies, above the limit of "
            f"{MAX_STRATEGIES:,}. Use fewer."
        )
    return [str(stem) for stem in stems]


def _texts(payoffs: Any) -> list[str]:
    payoffs = unwrapped(payoffs)
    if not is_list(payoffs) or len(payoffs) == 0:
        raise InputError(
            f'payoffs is {shown(payoffs)}. Give a list with one formula a player, as in ["-x1*x2", "x1*x2"], '
            "or one formula for all together with players."
        )
    texts = []
    for player, payoff in enumerate(map(unwrapped, payoffs), 1):
        if isinstance(payoff, bool) or not isinstance(payoff, str | int | float):
            raise InputError(
                f"Player {player}'s entry in payoffs is {shown(payoff)}. Give a formula, in quotes."
                + " For a payoff matrix, use Replicator." * is_list(payoff)
            )
        texts.append(" ".join(str(payoff).split()))
    return texts


def _parameters(params: Any) -> dict[str, Parameter]:
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        raise InputError(f"params is {shown(params)}. Give names with their values, as in {{a: 16, c: 0.5}}.")
    for name in params:
        check_name("params", name)
    return {str(name): _parameter(f"{name} in params", value) for name, value in params.items()}


def _parameter(label: str, value: Any) -> Parameter:
    value = unwrapped(value)
    if is_list(value):
        return numbers(label, value).tolist()
    if isinstance(value, str):
        try:
            float(value)
        except ValueError:
            return " ".join(value.split())
    return number(label, value)
