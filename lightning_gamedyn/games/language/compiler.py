"""A game's payoffs and noise, from text to nodes, which serve any values of the parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.language.aggregates import own_slope
from lightning_gamedyn.games.language.derivative import derivative
from lightning_gamedyn.games.language.expression import OVER_PLAYERS, Graph, behind
from lightning_gamedyn.games.language.program import Program
from lightning_gamedyn.games.language.scope import Scope


class Parsed(NamedTuple):
    graph: Graph
    nodes: list[int]  # of the texts
    slopes: list[int]


def parse_payoffs(texts: Sequence[str], scope: Scope, owners: Sequence[int]) -> Parsed:
    """Return the payoffs and each one's slopes in its own strategies. Shared ones have one player's."""
    labels = ["payoffs"] if scope.stems else [f"Player {i + 1}'s entry in payoffs" for i in range(len(texts))]
    payoffs = _each_once(texts, scope, labels)
    slopes = []
    for column, (name, owner) in enumerate(zip(scope.stems or scope.names, owners, strict=False)):
        try:
            if scope.stems:
                slopes.append(own_slope(scope.graph, payoffs[0], column, len(scope.stems)))
            else:
                slopes.append(derivative(scope.graph, payoffs[owner], scope.symbols[name]))
        except ArithmeticError:
            raise InputError(
                f"{labels[owner]} has a slope in {name} that is too large to compute. Use units that make "
                "its constants smaller."
            ) from None
    return Parsed(scope.graph, payoffs, slopes)


def parse_sigma(entries: Sequence[float | str], scope: Scope, owners: Sequence[int]) -> Parsed:
    label = "Entry {} of sigma" if len(set(entries)) > 1 else "sigma"
    labels = [label.format(i + 1) for i in range(len(entries))]
    return Parsed(scope.graph, _each_once(list(map(str, entries)), scope, labels), [])


class SigmaFormulas:
    """The entries of ``sigma``, at given parameters.

    Attributes:
        read: The strategies that any entry reads.
        is_local: Whether each strategy's entry reads no other strategy.
        noisy: For each strategy, whether its entry is anything but 0.
        at_origin: The ``(dim,)`` strengths where the strategies and the time are 0.
    """

    def __init__(self, parsed: Parsed, params: Mapping[str, Any], owners: Sequence[int]) -> None:
        graph, entries, _ = parsed
        places = {entry: place for place, entry in enumerate(dict.fromkeys(entries))}
        self._program = program = Program(graph, list(places), params)
        if program.reads_population:
            raise InputError(
                "sigma holds E(...), but only the payoffs may read the population. Write sigma in the "
                "strategies and t."
            )
        stride = len(places) * program.by_player
        self._columns = [owner * stride + places[entry] for owner, entry in zip(owners, entries, strict=True)]
        self.reads_time = program.reads_time
        inputs = {entry: [program.nodes[i] for i in behind(program.nodes, [entry])] for entry in places}
        varies = [any(n.kind in ("variable", "own", "time") for n in inputs[entry]) for entry in entries]
        self.at_origin = self(torch.zeros(1, graph.dim, dtype=torch.float64, device="cpu"), 0.0)[0]
        self.noisy = torch.tensor(varies, device="cpu") | (self.at_origin != 0)
        self.is_local = True
        read: set[int] = set()
        slots = graph.dim // graph.players
        for column, entry in enumerate(entries):
            mine = {int(node.value) for node in inputs[entry] if node.kind == "variable"}
            mine |= {column - column % slots + int(n.value) for n in inputs[entry] if n.kind == "own"}
            if mine and any(node.kind in OVER_PLAYERS for node in inputs[entry]):
                read, self.is_local = set(range(graph.dim)), False
                break
            read |= mine
            self.is_local &= mine <= {column}
        self.read = sorted(read)

    def __call__(self, x: Tensor, t: float) -> Tensor:
        """Return the ``(n, dim)`` strengths."""
        return self._program(x, t).T[self._columns].T


def _each_once(texts: Sequence[str], scope: Scope, labels: Sequence[str]) -> list[int]:
    nodes: dict[str, int] = {}
    for text, label in zip(texts, labels, strict=True):
        if text not in nodes:
            nodes[text] = scope.parse(text, label)
    return [nodes[text] for text in texts]
