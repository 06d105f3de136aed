"""Games whose payoffs are typed as text."""

import operator
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

from torch import Tensor

from lightning_gamedyn.arguments import Walls, check_limit, counted, is_list, shown, unwrapped, whole
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import setting
from lightning_gamedyn.games.game import Game
from lightning_gamedyn.games.language.compiler import parse_payoffs
from lightning_gamedyn.games.language.program import Program
from lightning_gamedyn.games.language.scope import Parameter, Scope, read_params
from lightning_gamedyn.games.population import Population
from lightning_gamedyn.games.user_code import plain


class _Compiled(NamedTuple):
    sources: list[Any]
    payoffs: Program
    drift: Program

    def __deepcopy__(self, memo: dict) -> "_Compiled":
        return self  # It never changes. A copied game finds that its lists and tensors are other objects.


class Formula(Game):
    """A game given by one formula a player, or one for all. The text is parsed, and never run as Python.

    >>> import torch
    >>> game = Formula(["(a - x1 - x2) * x1", "(a - x1 - x2) * x2"], sigma=0.5, params={"a": 16})
    >>> game.drift(torch.tensor([[1.0, 2.0]]), 0.0)
    tensor([[12., 11.]])
    >>> Formula("(16 - sum(q)) * q", sigma=0.5, strategies="q", players=3).drift(torch.ones(1, 3), 0.0)
    tensor([[12., 12., 12.]])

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

    _class_path = "lightning_gamedyn.games.Formula"

    def __init__(
        self,
        payoffs: Sequence[str | float] | str,
        sigma: setting.Sigma,
        params: dict[str, Parameter] | None = None,
        strategies: setting.Strategies | str = None,
        lower: Walls = None,
        upper: Walls = None,
        players: int | None = None,
        correlation: setting.Correlation = None,
    ) -> None:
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
        self.params: dict[str, Any] = read_params(params)
        super().__init__(count, sigma, lower, upper, strategies, correlation)
        self._compile()

    def _converted(self, name: str, value: Any) -> Any:
        if name == "params":
            return read_params(value)
        if name in getattr(self, "params", ()) and type(self) is Formula and not hasattr(self, name):
            raise InputError(f"{name} is a parameter. Change it with game.params[{name!r}] = {shown(value)}.")
        return super()._converted(name, value)

    def _current(self) -> _Compiled:
        """Return the programs, made anew if the user has changed what they were made from."""
        before, now = self._compiled.sources, self._sources()
        # By identity, since a tensor equals the number that it replaces.
        if len(now) != len(before) or not all(map(operator.is_, now, before)):
            self._compile()
        return self._compiled

    def _compile(self) -> None:
        params = self._formula_params()
        for name, value in params.items():
            # Only what has changed, for the user may be holding on to a list.
            if value is not self.params[name] and repr(value) != repr(self.params[name]):
                self.params[name] = value
        formulas = _texts(self.formulas)
        if len(formulas) != (1 if self._stems else self.players):
            raise InputError(
                f"payoffs has {counted(len(formulas), 'formula')}, but players is {self.players}. Give one "
                "for each player, or one for all together with players."
            )
        graph, *outputs = self._parse_once(parse_payoffs, formulas)
        programs = (Program(graph, nodes, params, bool(self._stems)) for nodes in outputs)
        self._compiled = _Compiled(self._sources(), *programs)

    def _sources(self) -> list[Any]:
        lists = (value for value in self.params.values() if type(value) is list)
        return list(chain(self.formulas, self.names, self.params, self.params.values(), *lists))

    def _formula_params(self) -> dict[str, Any]:
        return read_params(self.params)

    def _scope(self) -> Scope:
        return Scope(self.names, self._formula_params(), self._stems, _texts(self.formulas))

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
        params = read_params(plain(self.params))
        if self._stems:
            shared = {"payoffs": self.formulas[0], "players": self.players}
            return shared | {"params": params, "strategies": list(self._stems)}
        return {"payoffs": list(self.formulas), "params": params, "strategies": self._names_by_player()}

    def _describe_payoffs(self) -> list[str]:
        players = [f"Player {i}" for i in range(1, self.players + 1)]
        names = self._names_by_player()
        if self._stems:
            players, names = [f"Each of {counted(self.players, 'player')}"], [self._stems]
        entries = zip(players, names, self.formulas, strict=True)
        lines = [f"{who} chooses {', '.join(own)} and earns {text}" for who, own, text in entries]
        params = read_params(plain(self.params))
        lines += [f"Where {name} = {value}" for name, value in params.items() if isinstance(value, str)]
        return lines + setting.describe_constants({k: v for k, v in params.items() if not isinstance(v, str)})


def _stems(strategies: Any, players: int) -> list[str]:
    """Return the names of one player's strategies in a shared formula."""
    given = unwrapped("x" if strategies is None else strategies)
    stems = list(given) if is_list(given) else [given]
    remedy = "With players, give the name that each calls their own, as in q, or a list if each has several."
    for stem in stems or [stems]:
        if not isinstance(stem, str | bool) or str(stem)[-1:].isdigit():
            raise InputError(f"strategies is {shown(given)}. {remedy} The players' numbers are added to it.")
        setting.check_name("strategies", stem)
    check_limit("The game", players * len(stems), "strategies", setting.MAX_STRATEGIES, "Use fewer players.")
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
