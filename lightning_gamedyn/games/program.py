"""Evaluation of a graph's outputs on a batch of strategies."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_gamedyn.games.expression import OPERATIONS, OVER_PLAYERS, Graph, Node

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
        order = graph.needed(outputs)
        self.lists = {
            index: torch.tensor(graph.nodes[index].weights, dtype=torch.float64, device="cpu")[:, None]
            for index in order
            if graph.nodes[index].kind == "list"
        }
        self.reads_columns = any(graph.nodes[index].kind == "variable" for index in order)
        self.reads_time = graph.time in order
        rows: list[list[float]] = []
        steps = [(index, *_split_long_sum(graph, graph.nodes[index], rows, dim)) for index in order]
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

    def __call__(self, x: Tensor, t: float) -> Tensor:
        """Return ``(n, outputs)`` values at ``(n, dim)`` strategies, laid out in memory as they are."""
        by_variable = x.T.contiguous()
        columns = by_variable.unbind() if self.reads_columns else ()
        long_sums = () if self.matrix is None else (self.matrix.to(x) @ by_variable).unbind()
        values: dict[int, Tensor] = {}
        for index, node, row, finished in self.steps:
            operands = [values[operand] for operand in node.operands]
            if node.kind == "variable":
                values[index] = columns[int(node.value)]
            elif node.kind == "own":
                values[index] = by_variable[int(node.value) :: len(by_variable) // self.players]
            elif node.kind == "list":
                values[index] = self.lists[index].to(x)
            elif node.kind in OVER_PLAYERS:
                values[index] = OVER_PLAYERS[node.kind](*operands)
            elif node.kind == "sum":
                values[index] = _sum(node, operands, None if row is None else long_sums[row])
            elif node.kind == "power":
                values[index] = _power(operands[0], node.value)
            elif node.kind in ("constant", "time"):
                values[index] = x.new_full((), node.value if node.kind == "constant" else float(t))
            else:
                values[index] = OPERATIONS[node.kind](*operands)
            for operand in finished:
                del values[operand]
        if self.by_player:
            rows = [values[output].expand(self.players, len(x)) for output in self.outputs]
            result = torch.stack(rows, dim=1).flatten(0, 1).T
            return result if x.T.is_contiguous() else result.contiguous()
        results = [values[output].expand(len(x)) for output in self.outputs]
        return torch.stack(results).T if x.T.is_contiguous() else torch.stack(results, dim=1)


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
