"""Evaluation of a graph's outputs on a batch of strategies."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import carries_grad, tensor_of
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.language.expression import OVER_PLAYERS, Graph, Node, behind, evaluated, folded
from lightning_gamedyn.games.language.remedies import NOT_FINITE
from lightning_gamedyn.games.population import Population
from lightning_gamedyn.games.quadrature import Function
from lightning_gamedyn.placement import placed

# From this many variables on, a sum is quicker as a row of one matrix product than term by term.
_LONG_SUM = 6


class Program:
    """The nodes that some outputs need, in order, with each value freed after its last use.

    An output that has a value for each player gives a column for each. If ``by_player`` is set, all do.
    Columns run through the first player's outputs, then the second's.
    """

    @torch.inference_mode(False)  # Autograd refuses a tensor that was made in it.
    def __init__(
        self, graph: Graph, outputs: Sequence[int], params: Mapping[str, Any], by_player: bool = False
    ) -> None:
        self.graph = graph
        self.outputs = list(outputs)
        self.by_player = by_player or any(graph.by_player[output] for output in outputs)
        self.nodes = _operations(graph, outputs, params)
        nodes = {index: self.nodes[index] for index in behind(self.nodes, outputs) if not graph.primed[index]}
        self.tensors = {
            index: _tensor(graph, node, params)
            for index, node in nodes.items()
            if node.kind in ("parameter", "list", "is_player")
        }
        self.moments = {index: int(node.value) for index, node in nodes.items() if node.kind == "moment"}
        self.kernels = {i: _Kernel(graph, self.nodes, i) for i, node in nodes.items() if node.kind == "pair"}
        nodes |= {index: Node("pair", kernel.own) for index, kernel in self.kernels.items()}
        # What the means need of the population is a program too, which runs on its points.
        wanted = {*self.moments.values(), *(i for kernel in self.kernels.values() for i in kernel.wanted)}
        self.inner = Program(graph, sorted(wanted), params) if wanted else None
        self.carries_grad = carries_grad(params)
        self.reads_columns = any(node.kind == "variable" for node in nodes.values())
        self.reads_time: bool = graph.time in nodes or bool(self.inner and self.inner.reads_time)
        rows: list[list[float]] = []
        steps = [(index, *_split_long_sum(graph, node, rows)) for index, node in nodes.items()]
        self.matrix = torch.tensor(rows, dtype=torch.float64, device="cpu") if rows else None
        last_use = {operand: index for index, node, _ in steps for operand in node.operands}
        for output in outputs:
            last_use.pop(output, None)
        self.steps = [
            (index, node, row, {operand for operand in node.operands if last_use.get(operand) == index})
            for index, node, row in steps
        ]

    @property
    def reads_population(self) -> bool:
        return self.inner is not None

    def __call__(self, x: Tensor, t: float, population: Population | None = None) -> Tensor:
        """Return ``(n, outputs)`` values at ``(n, dim)`` strategies, laid out in memory as they are."""
        values = self._values(x, t, population)
        if self.by_player:
            rows = [values[output].expand(self.graph.players, len(x)) for output in self.outputs]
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
            if node.kind == "pair":
                values[index] = means[index]([values[operand] for operand in node.operands])
            elif row is not None:
                values[index] = evaluated(node, [values[i] for i in node.operands], long_sums[row])
            elif node.operands:
                values[index] = evaluated(node, [values[i] for i in node.operands])
            elif node.kind == "variable":
                values[index] = columns[int(node.value)]
            elif node.kind == "own":
                values[index] = by_variable[int(node.value) :: len(by_variable) // self.graph.players]
            elif node.kind in ("constant", "time"):
                values[index] = x.new_full((), node.value if node.kind == "constant" else float(t))
            elif node.kind == "zero":
                players = [self.graph.players] * self.graph.by_player[index]
                values[index] = x.new_zeros(*players, len(x) if self.graph.reads[index] else 1)
            elif node.kind == "moment":
                values[index] = placed(means[index], x)
            else:
                tensor = placed(tensor_of(self.tensors[index]), x)
                values[index] = tensor if node.kind == "parameter" else tensor[:, None]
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
        # A backward pass frees what the means have recorded, and an optimiser then changes them.
        if key not in population.memo or self.carries_grad:
            values = self.inner._values(population.points, t, population)
            means: dict[int, Any] = {i: population.average(values[a]) for i, a in self.moments.items()}
            population.memo[key] = means | {i: k.mean(values, population) for i, k in self.kernels.items()}
        return population.memo[key]


class _Kernel:
    """What stands in a mean over pairs: a function of some of the player's nodes, and of the draw's."""

    def __init__(self, graph: Graph, nodes: Mapping[int, Node], pair: int) -> None:
        (self.output,) = nodes[pair].operands
        self.players = graph.players * graph.by_player[pair]

        def is_derived(index: int) -> bool:
            is_input = nodes[index].kind in ("variable", "own", "zero", "pair", *OVER_PLAYERS)
            return graph.reads[index] != 0 and not is_input

        is_inner: Callable[[int], bool] = graph.is_paired
        own = [i for i in behind(nodes, [self.output], is_inner) if graph.reads[i] and not is_inner(i)]
        if len(own) > 1 and len(graph.inputs_of(pair)) == 1:
            is_inner = is_derived  # x and x^2 are one argument, for which a table serves.
        found = behind(nodes, [self.output], is_inner)
        self.steps = [(index, nodes[index]) for index in found if is_inner(index)]
        leaves = [index for index in found if not is_inner(index)]
        self.own = tuple(index for index in leaves if graph.reads[index])
        self.theirs = {index: int(graph.nodes[index].value) for index in leaves if graph.primed[index]}
        self.fixed = [index for index in leaves if not graph.reads[index] and not graph.primed[index]]
        self.wanted = [*self.own, *self.theirs.values(), *self.fixed]

    def mean(self, values: dict[int, Tensor], population: Population) -> Callable[[list[Tensor]], Tensor]:
        """Return the mean as a function of the player's nodes, given ``wanted`` on the population."""

        def of_player(player: int) -> Function:
            mine = {index: _row(values[index], player) for index in self.wanted}
            kernel = partial(self._evaluate, {index: mine[index] for index in self.fixed})
            theirs = [mine[index] for index in self.theirs.values()]
            return population.over_pairs(kernel, [mine[index] for index in self.own], theirs)

        means = [of_player(player) for player in range(self.players or 1)]
        if not self.players:
            return means[0]
        return lambda own: torch.stack([f([_row(a, i) for a in own]) for i, f in enumerate(means)])

    def _evaluate(self, fixed: dict[int, Tensor], own: Sequence[Tensor], theirs: Sequence[Tensor]) -> Tensor:
        values = {index: value.to(own[0]) for index, value in fixed.items()}
        values |= dict(zip((*self.own, *self.theirs), (*own, *theirs), strict=True))
        for index, node in self.steps:
            values[index] = evaluated(node, [values[operand] for operand in node.operands])
        return values[self.output]


def _operations(graph: Graph, outputs: Sequence[int], params: Mapping[str, Any]) -> dict[int, Node]:
    """Return for each node the quickest operation that gives its value, at these parameters.

    What reads only parameters without a grad is worked out here, once. The graph stays as it is.
    """
    nodes: dict[int, Node] = {}
    steep: set[int] = set()
    for index in behind(graph.nodes, outputs):
        node = folded(graph.nodes[index], nodes)
        operands = [nodes[operand] for operand in node.operands]
        if node.kind == "parameter" and not carries_grad(value := params[graph.parameters[int(node.value)]]):
            node = Node("constant", value=float(value))
        elif node.kind == "mul" and operands[0].kind == "constant":
            # A term that a parameter switches off is absent, also where it would be undefined.
            is_off = operands[0].value == 0 and not graph.primed[index] and not graph.fixed[index]
            node = Node("zero") if is_off else Node("sum", node.operands[1:], weights=(operands[0].value,))
        elif node.kind == "pow" and operands[1].kind == "constant":
            node = Node("power", node.operands[:1], operands[1].value)
        elif node.kind == "guarded" and node.operands[0] not in steep:
            node = Node("sum", node.operands[:1], weights=(1.0,))
        elif node.kind == "sum":
            node = _merged(node, operands)
        if not math.isfinite(node.value):
            read = (graph.nodes[i] for i in behind(graph.nodes, [index]))
            names = ", ".join(graph.parameters[int(each.value)] for each in read if each.kind == "parameter")
            raise InputError(f"With the value of {names} in params, {NOT_FINITE[0]}. {NOT_FINITE[1]}")
        if node.is_steep or not steep.isdisjoint(node.operands):
            steep.add(index)
        nodes[index] = node
    return nodes


def _merged(node: Node, operands: list[Node]) -> Node:
    """Return a sum with its operands' factors as weights. A weight of 1 comes first, and saves a pass."""
    constant = node.value
    weights: dict[int, float] = {}
    for weight, index, operand in zip(node.weights, node.operands, operands, strict=True):
        if operand.kind == "constant":
            constant += weight * operand.value
        else:
            factor, term = (operand.weights[0], operand.operands[0]) if operand.is_multiple else (1, index)
            weights[term] = weights.get(term, 0.0) + weight * factor
    terms = tuple(sorted(weights, key=lambda term: weights[term] != 1))
    return Node("sum", terms, constant, tuple(weights[term] for term in terms))


def _tensor(graph: Graph, node: Node, params: Mapping[str, Any]) -> Any:
    """Return a leaf's values. Those that carry a grad stay the user's own, and are read at every call."""
    if node.kind == "is_player":
        return (torch.arange(graph.players, device="cpu") == node.value).double()
    value = params[graph.parameters[int(node.value)]]
    return value if carries_grad(value) else tensor_of(value)


def _row(value: Tensor, player: int) -> Tensor:
    return value[player] if value.ndim == 2 else value


def _split_long_sum(graph: Graph, node: Node, rows: list[list[float]]) -> tuple[Node, int | None]:
    """Move a long sum's plain variables to a new entry of ``rows``. Return the rest, and its index."""
    if node.kind != "sum":
        return node, None
    terms = dict(zip(node.operands, node.weights, strict=True))
    variables = [term for term in terms if graph.nodes[term].kind == "variable"]
    if len(variables) < _LONG_SUM:
        return node, None
    rows.append([0.0] * graph.dim)
    for term in variables:
        rows[-1][int(graph.nodes[term].value)] = terms.pop(term)
    return node._replace(operands=tuple(terms), weights=tuple(terms.values())), len(rows) - 1
