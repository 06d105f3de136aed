"""Evaluation of a graph's outputs on a batch of strategies."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.language.expression import OPERATIONS, OVER_PLAYERS, Graph, Node
from lightning_gamedyn.games.population import Population
from lightning_gamedyn.placement import placed

# From this many variables on, a sum is quicker as a row of one matrix product than term by term.
_LONG_SUM = 6
_LARGEST_MULTIPLIED_POWER = 16


class Program:
    """The nodes that some outputs need, in order, with each value freed after its last use.

    An output that has a value for each player gives a column for each. If ``by_player`` is set, all do.
    Columns run through the first player's outputs, then the second's.
    """

    def __init__(self, graph: Graph, outputs: Sequence[int], dim: int, by_player: bool = False) -> None:
        self.outputs, self.players = list(outputs), graph.players
        self.by_player = by_player or any(graph.by_player[output] for output in outputs)
        nodes = {index: graph.nodes[index] for index in graph.needed(outputs) if not graph.primed[index]}
        self.lists = {
            index: torch.tensor(node.weights, dtype=torch.float64, device="cpu")[:, None]
            for index, node in nodes.items()
            if node.kind == "list"
        }
        self.moments = {index: int(node.value) for index, node in nodes.items() if node.kind == "moment"}
        self.kernels = {index: _Kernel(graph, index) for index, node in nodes.items() if node.kind == "pair"}
        nodes |= {index: Node("pair", kernel.own) for index, kernel in self.kernels.items()}
        # What the means need of the population is a program too, which runs on its points.
        wanted = {*self.moments.values(), *(i for kernel in self.kernels.values() for i in kernel.wanted)}
        self.inner = Program(graph, sorted(wanted), dim) if wanted else None
        self.reads_columns = any(node.kind == "variable" for node in nodes.values())
        self.reads_time: bool = graph.time in nodes or bool(self.inner and self.inner.reads_time)
        rows: list[list[float]] = []
        steps = [(index, *_split_long_sum(graph, node, rows, dim)) for index, node in nodes.items()]
        self.matrix = torch.tensor(rows, dtype=torch.float64, device="cpu") if rows else None
        last_use = {operand: index for index, node, _ in steps for operand in node.operands}
        for output in outputs:
            last_use.pop(output, None)
        self.steps = [
            (index, node, row, {operand for operand in node.operands if last_use.get(operand) == index})
            for index, node, row in steps
        ]

    def __deepcopy__(self, memo: dict) -> "Program":
        return self  # It never changes, and may be large.

    @property
    def reads_population(self) -> bool:
        return self.inner is not None

    def __call__(self, x: Tensor, t: float, population: Population | None = None) -> Tensor:
        """Return ``(n, outputs)`` values at ``(n, dim)`` strategies, laid out in memory as they are."""
        values = self._values(x, t, population)
        if self.by_player:
            rows = [values[output].expand(self.players, len(x)) for output in self.outputs]
            result = torch.stack(rows, dim=1).flatten(0, 1).T
            return result if x.T.is_contiguous() else result.contiguous()
        results = [values[output].expand(len(x)) for output in self.outputs]
        return torch.stack(results).T if x.T.is_contiguous() else torch.stack(results, dim=1)

    def _values(self, x: Tensor, t: float, population: Population | None) -> dict[int, Tensor]:
        by_variable, means = x.T.contiguous(), self._means(t, population)
        columns = by_variable.unbind() if self.reads_columns else ()
        long_sums = () if self.matrix is None else (placed(self.matrix, x) @ by_variable).unbind()
        values: dict[int, Tensor] = {}
        for index, node, row, finished in self.steps:
            operands = [values[operand] for operand in node.operands]
            if node.kind == "variable":
                values[index] = columns[int(node.value)]
            elif node.kind == "own":
                values[index] = by_variable[int(node.value) :: len(by_variable) // self.players]
            elif node.kind in ("constant", "time"):
                values[index] = x.new_full((), node.value if node.kind == "constant" else float(t))
            elif node.kind in ("list", "moment"):
                values[index] = placed((self.lists if node.kind == "list" else means)[index], x)
            elif node.kind == "pair":
                values[index] = means[index](operands)
            elif row is not None:
                values[index] = _sum(node, operands, long_sums[row])
            else:
                values[index] = _apply(node, operands)
            for operand in finished:
                del values[operand]
        return values

    def _means(self, t: float, population: Population | None) -> dict[int, Any]:
        """Return each moment's value, and for each mean over pairs a function of the player's part."""
        if self.inner is None:
            return {}
        if population is None:
            raise InputError(
                "The formula holds E(...), so it needs the law. Pass population=gd.games.Population(draws)."
            )
        key = self, float(t) if self.inner.reads_time else None
        if key not in population.memo:
            values = self.inner._values(population.points, t, population)
            means: dict[int, Any] = {i: population.average(values[a]) for i, a in self.moments.items()}
            population.memo[key] = means | {i: k.mean(values, population) for i, k in self.kernels.items()}
        return population.memo[key]


class _Kernel:
    """What stands in a mean over pairs: a function of some of the player's nodes, and of the draw's."""

    def __init__(self, graph: Graph, pair: int) -> None:
        (self.output,), self.players = graph.nodes[pair].operands, graph.players * graph.by_player[pair]
        inner, leaves = _cut(graph, self.output, graph.is_paired)
        own = [index for index in leaves if graph.reads[index]]
        if len(own) > 1 and len(graph.inputs_of(pair)) == 1:
            # x and x^2 are one argument, for which a table serves.
            inner, leaves = _cut(
                graph,
                self.output,
                lambda i: (
                    graph.reads[i] != 0
                    and graph.nodes[i].kind not in ("variable", "own", "pair", *OVER_PLAYERS)
                ),
            )
        self.steps = [(index, graph.nodes[index]) for index in inner]
        self.own = tuple(index for index in leaves if graph.reads[index])
        self.theirs = {index: int(graph.nodes[index].value) for index in leaves if graph.primed[index]}
        self.fixed = [index for index in leaves if not graph.reads[index] and not graph.primed[index]]
        self.wanted = [*self.own, *self.theirs.values(), *self.fixed]

    def mean(self, values: dict[int, Tensor], population: Population) -> Callable[[list[Tensor]], Tensor]:
        """Return the mean as a function of the player's nodes, given ``wanted`` on the population."""

        def of_player(player: int) -> Callable[[Sequence[Tensor]], Tensor]:
            mine = {index: _row(values[index], player) for index in self.wanted}
            kernel = partial(self._evaluate, {index: mine[index] for index in self.fixed})
            return population.over_pairs(
                kernel, [mine[i] for i in self.own], [mine[i] for i in self.theirs.values()]
            )

        means = [of_player(player) for player in range(self.players or 1)]
        if not self.players:
            return means[0]
        return lambda own: torch.stack([f([_row(a, i) for a in own]) for i, f in enumerate(means)])

    def _evaluate(self, fixed: dict[int, Tensor], own: Sequence[Tensor], theirs: Sequence[Tensor]) -> Tensor:
        values = {index: value.to(own[0]) for index, value in fixed.items()}
        values |= dict(zip((*self.own, *self.theirs), (*own, *theirs), strict=True))
        for index, node in self.steps:
            values[index] = _apply(node, [values[operand] for operand in node.operands])
        return values[self.output]


def _cut(graph: Graph, output: int, is_inner: Callable[[int], bool]) -> tuple[list[int], list[int]]:
    """Return in order the inner nodes that lead to an output, and the nodes at which they end."""
    found, waiting = {output}, [output]
    while waiting:
        if is_inner(index := waiting.pop()):
            waiting += {*graph.nodes[index].operands} - found
            found.update(graph.nodes[index].operands)
    return sorted(filter(is_inner, found)), sorted(index for index in found if not is_inner(index))


def _row(value: Tensor, player: int) -> Tensor:
    return value[player] if value.ndim == 2 else value


def _apply(node: Node, operands: list[Tensor]) -> Tensor:
    if node.kind == "sum":
        return _sum(node, operands, None)
    if node.kind == "power":
        return _power(operands[0], node.value)
    return (OPERATIONS.get(node.kind) or OVER_PLAYERS[node.kind])(*operands)


def _split_long_sum(graph: Graph, node: Node, rows: list[list[float]], dim: int) -> tuple[Node, int | None]:
    """Move a long sum's plain variables to a new entry of ``rows``. Return the rest, and its index."""
    if node.kind != "sum":
        return node, None
    terms = dict(zip(node.operands, node.weights, strict=True))
    variables = [term for term in terms if graph.nodes[term].kind == "variable"]
    if len(variables) < _LONG_SUM:
        return node, None
    rows.append([0.0] * dim)
    for term in variables:
        rows[-1][int(graph.nodes[term].value)] = terms.pop(term)
    return node._replace(operands=tuple(terms), weights=tuple(terms.values())), len(rows) - 1


def _sum(node: Node, operands: list[Tensor], total: Tensor | None) -> Tensor:
    for weight, operand in zip(node.weights, operands, strict=True):
        if total is None:
            total = operand if weight == 1 else operand * weight
        else:
            total = torch.add(total, operand, alpha=weight)
    assert total is not None
    return total + node.value if node.value else total


def _power(base: Tensor, exponent: float) -> Tensor:
    # torch has quick kernels up to the cube. Beyond it, pow is many times slower than multiplying.
    if not (exponent.is_integer() and 3 < exponent <= _LARGEST_MULTIPLIED_POWER):
        return base**exponent
    square = _power(base, exponent // 2).square()
    return square * base if exponent % 2 else square
