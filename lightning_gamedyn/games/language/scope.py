"""The names that a game's formulas share: its strategies, its parameters and the time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from lightning_gamedyn.arguments import counted, is_list, numbers, parameter, shown, unwrapped
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.language.expression import Graph
from lightning_gamedyn.games.language.parser import FUNCTIONS, check_length, parse
from lightning_gamedyn.games.language.program import Program
from lightning_gamedyn.games.language.remedies import Vocabulary
from lightning_gamedyn.games.language.tokens import tokenize
from lightning_gamedyn.games.setting import check_name, is_formula

Parameter = float | list[float] | str


class Scope:
    """Reads formulas into one graph, and turns its nodes into programs.

    >>> import torch
    >>> scope = Scope(["p", "q"], {"revenue": "p*q", "cost": 1.0})
    >>> scope.program([scope.parse("revenue - cost", "The profit")])(torch.tensor([[2.0, 3.0]]), 0.0)
    tensor([[5.]])

    Args:
        names: The strategies, in the order of the columns.
        params: Numbers, lists with a number for each player, and formulas.
        stems: What each player calls their own strategies, if one formula serves them all.
        payoffs: The game's formulas, if it is being defined by them.
    """

    def __init__(
        self,
        names: Sequence[str],
        params: Mapping[str, Parameter] | None = None,
        stems: Sequence[str] = (),
        payoffs: Sequence[str] = (),
    ) -> None:
        self.names = names
        self.stems = stems
        self.params = params = params or {}
        if payoffs:
            _check_names([*names, *stems], list(params))
        self.graph = graph = Graph(len(names), len(names) // len(stems) if stems else 1)
        self.symbols = {name: graph.leaf("variable", column) for column, name in enumerate(names)}
        self.symbols |= {stem: graph.leaf("own", slot) for slot, stem in enumerate(stems)}
        formulas = {name: value for name, value in params.items() if isinstance(value, str)}
        for name, value in params.items():
            if by_player := is_list(unwrapped(value)):
                self._check_list(name, value)
            # A formula holds its place from the start, so that every message knows all the names.
            self.symbols[name] = graph.zero if name in formulas else graph.parameter(name, by_player)
        self.symbols.setdefault("t", graph.time)
        # To an economist pi is as likely inflation or profit, so the user's meaning wins.
        is_pi_defined = "pi" in self.symbols
        self.symbols.setdefault("pi", graph.constant(math.pi))
        has_alias = "π" not in self.symbols
        self.symbols.setdefault("π", self.symbols["pi"])
        texts = [*payoffs, *formulas.values()]
        self._vocabulary = Vocabulary(self.symbols, names, bool(payoffs), texts, shared=bool(stems))
        for name in _in_order(formulas, {"π": "pi"} if has_alias and is_pi_defined else {}):
            self.symbols[name] = self.parse(formulas[name], f"{name} in params")
            if name == "pi" and has_alias:
                self.symbols["π"] = self.symbols[name]

    def parse(self, text: str, label: str) -> int:
        """Return the node of a formula. ``label`` says in errors whose it is."""
        return parse(text, self.graph, self._vocabulary, label)

    def question(self, text: str, label: str) -> int:
        """Return the node of a formula that may hold conditions, and is never differentiated."""
        vocabulary = replace(self._vocabulary, definable=False, conditions=True)
        return parse(text, self.graph, vocabulary, label)

    def program(self, nodes: Sequence[int]) -> Program:
        return Program(self.graph, nodes, self.params)

    def _check_list(self, name: str, values: Any) -> None:
        if not self.stems:
            raise InputError(
                f"{name} in params is {shown(values)}. Give a number or a formula. A list has a value for "
                "each player, and needs players and one payoff for them all."
            )
        if len(values) != self.graph.players:
            raise InputError(
                f"{name} in params has {counted(len(values), 'value')}, but players is {self.graph.players}. "
                "Give one number, or one for each player."
            )


def read_params(params: Any) -> dict[str, Any]:
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        raise InputError(f"params is {shown(params)}. Give names with their values, as in {{a: 16, c: 0.5}}.")
    for name in params:
        check_name("params", name)
    return {str(name): parameter(f"{name} in params", value, _entry) for name, value in params.items()}


def _entry(label: str, value: Any) -> Parameter:
    if is_formula(value := unwrapped(value)):
        return " ".join(value.split())
    return numbers(label, value).tolist()


def layout(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return all that a graph holds of the params: their formulas, and the lengths of their lists."""
    entries = {name: unwrapped(value) for name, value in params.items()}
    return {name: v if isinstance(v, str) else is_list(v) and len(v) for name, v in entries.items()}


def _check_names(strategies: list[str], params: list[str]) -> None:
    for name in sorted({*strategies, *params} & {"t", *FUNCTIONS}):
        argument = "strategies" if name in strategies else "params"
        meaning = "time" if name == "t" else "a function"
        raise InputError(f"{argument} holds {name!r}, which stands for {meaning}. Choose another name.")
    for name in sorted({*params} & {*strategies}):
        raise InputError(f"params holds {name!r}, which is also a strategy. Rename one of the two.")


def _in_order(formulas: Mapping[str, str], aliases: Mapping[str, str]) -> list[str]:
    """Return the names, each after those that its formula uses."""
    uses = {}
    for name, text in formulas.items():
        check_length(text, f"{name} in params")
        words = (aliases.get(token, token) for token in tokenize(text)[0])
        uses[name] = [word for word in words if word in formulas]
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(
            f"{circle[0]} in params is defined by itself: {' uses '.join(circle[:12])}"
            f"{' ...' * (len(circle) > 12)}. Give one of these a value of its own."
        ) from None
