"""A game's payoffs and noise, from text to nodes. The result serves any values of the parameters."""

from collections.abc import Sequence
from typing import NamedTuple

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.language.aggregates import own_slope
from lightning_gamedyn.games.language.derivative import derivative
from lightning_gamedyn.games.language.expression import Graph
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


def _each_once(texts: Sequence[str], scope: Scope, labels: Sequence[str]) -> list[int]:
    nodes: dict[str, int] = {}
    for text, label in zip(texts, labels, strict=True):
        if text not in nodes:
            nodes[text] = scope.parse(text, label)
    return [nodes[text] for text in texts]
