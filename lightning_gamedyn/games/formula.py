"""Games whose payoffs are typed as text."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from lightning_gamedyn.arguments import Numbers, Walls, is_list, number, shown, unwrapped
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.derivative import derivative
from lightning_gamedyn.games.expression import Graph
from lightning_gamedyn.games.game import Game
from lightning_gamedyn.games.parser import FUNCTIONS, parse
from lightning_gamedyn.games.program import Program
from lightning_gamedyn.games.remedies import Vocabulary
from lightning_gamedyn.games.setting import Strategies, check_name


class _Compiled(NamedTuple):
    source: tuple[Any, ...]
    payoffs: Program
    drift: Program


class Formula(Game):
    """A game given by one formula a player. The text is parsed, and never run as Python.

    >>> import torch
    >>> game = Formula(["(a - x1 - x2) * x1", "(a - x1 - x2) * x2"], sigma=0.5, params={"a": 16})
    >>> game.drift(torch.tensor([[1.0, 2.0]]), 0.0)
    tensor([[12., 11.]])
    """

    _class_path = "lightning_gamedyn.games.Formula"

    def __init__(
        self,
        payoffs: Sequence[str | float],
        sigma: Numbers,
        params: dict[str, float] | None = None,
        strategies: Strategies = None,
        lower: Walls = None,
        upper: Walls = None,
    ) -> None:
        """Read the payoffs and differentiate them.

        Args:
            payoffs: One formula a player, in the strategies, the params and the time t.
            sigma: The strength of the noise: one number, or one for each strategy.
            params: Named constants.
            strategies: Each player's variable name, or list of names. By default x1, x2, ...
            lower: Reflecting walls below: one number, or a list with null where there is none.
            upper: Reflecting walls above, in the same form.
        """
        self.formulas = _texts(payoffs)
        super().__init__(len(self.formulas), sigma, lower, upper, strategies)
        self.params = _constants(params)
        self._compile()

    def _converted(self, name: str, value: Any) -> Any:
        if name == "params":
            return _constants(value)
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
        self.params.update(_constants(self.params))
        formulas = _texts(self.formulas)
        if len(formulas) != self.players:
            raise InputError(
                f"formulas is {shown(formulas)}, but the game has {self.players} players. Make a new game."
            )
        graph = Graph()
        symbols = self._symbols(graph)
        vocabulary = Vocabulary(symbols, self.names, texts=formulas)
        parsed: dict[str, int] = {}
        for player, text in enumerate(formulas, 1):
            if text not in parsed:
                parsed[text] = parse(text, graph, symbols, vocabulary, f"Player {player}'s entry in payoffs")
        outputs = [parsed[text] for text in formulas]
        slopes = [self._slope(graph, outputs[owner], column) for column, owner in enumerate(self.owners)]
        source = copy.deepcopy((self.formulas, self.params, self.names))
        self._compiled = _Compiled(
            source, Program(graph, outputs, self.dim), Program(graph, slopes, self.dim)
        )

    def _symbols(self, graph: Graph) -> dict[str, int]:
        for argument, names in (("strategies", self.names), ("params", list(self.params))):
            for name in names:
                if name == "t" or name in FUNCTIONS:
                    meaning = "time" if name == "t" else "a function"
                    raise InputError(
                        f"{argument} holds {name!r}, which stands for {meaning}. Choose another name."
                    )
        for name in self.params:
            if name in self.names:
                raise InputError(f"params holds {name!r}, which is also a strategy. Rename one of the two.")
        symbols = {name: graph.variable(column) for column, name in enumerate(self.names)}
        symbols |= {name: graph.constant(value) for name, value in self.params.items()}
        symbols["t"] = graph.time
        # To an economist pi is as likely inflation or profit, so the user's meaning wins.
        symbols.setdefault("pi", graph.constant(math.pi))
        symbols.setdefault("π", symbols["pi"])
        return symbols

    def _slope(self, graph: Graph, payoff: int, column: int) -> int:
        try:
            return derivative(graph, payoff, column)
        except ArithmeticError:
            raise InputError(
                f"Player {self.owners[column] + 1}'s entry in payoffs has a slope in {self.names[column]} "
                "that is too large to compute. Use units that make its constants smaller."
            ) from None

    def payoffs(self, x: Tensor, t: Any) -> Tensor:
        return self._current().payoffs(x, t)

    def drift(self, x: Tensor, t: float) -> Tensor:
        return self._current().drift(x, t)

    @property
    def autonomous(self) -> bool:
        return not self._current().drift.reads_time

    def _arguments(self) -> dict[str, Any]:
        return {
            "payoffs": list(self.formulas),
            "params": _constants(self.params),
            "strategies": self._names_by_player(),
        }

    def _describe_payoffs(self) -> list[str]:
        lines = [
            f"Player {player} chooses {', '.join(names)} and earns {text}"
            for player, (names, text) in enumerate(
                zip(self._names_by_player(), self.formulas, strict=True), 1
            )
        ]
        if self.params:
            lines.append(
                "Constants: "
                + ", ".join(f"{name} = {value:.12g}" for name, value in _constants(self.params).items())
            )
        return lines


def _texts(payoffs: Any) -> list[str]:
    payoffs = unwrapped(payoffs)
    if not is_list(payoffs) or len(payoffs) == 0:
        raise InputError(
            f'payoffs is {shown(payoffs)}. Give a list with one formula a player, as in ["-x1*x2", "x1*x2"].'
        )
    texts = []
    for player, payoff in enumerate(map(unwrapped, payoffs), 1):
        if isinstance(payoff, bool) or not isinstance(payoff, str | int | float):
            raise InputError(
                f"Player {player}'s entry in payoffs is {shown(payoff)}. Give a formula, in quotes."
            )
        texts.append(" ".join(str(payoff).split()))
    return texts


def _constants(params: Any) -> dict[str, float]:
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        raise InputError(f"params is {shown(params)}. Give names with their values, as in {{a: 16, c: 0.5}}.")
    for name in params:
        check_name("params", name)
    return {str(name): number(f"{name} in params", value) for name, value in params.items()}
