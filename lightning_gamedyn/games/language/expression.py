"""Payoffs as one graph of operations, in which equal subexpressions are a single node.

A parameter is a node too, so the graph holds no parameter's value and serves them all.

A node is its index in a list, and its operands always come before it. So every pass over the graph is a
loop, and no formula can overflow the stack. Nothing is multiplied out: ``(x - 1e6)^2`` would lose its digits.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.placement import running_sum

_LARGEST_MULTIPLIED_POWER = 16


def _guarded(steep: Tensor, other: Tensor) -> Tensor:
    """Return ``steep``, but 0 where it is infinite and is about to be multiplied by 0."""
    return torch.where(steep.isinf() & (other == 0), 0.0, steep)


def _pow(base: Tensor, exponent: Tensor) -> Tensor:
    if not exponent.requires_grad:
        return base**exponent
    # At an exponent of 0, torch takes the slope in the base for a constant, and so loses the next slope.
    is_raised = (exponent == 0) & (base != 0)
    return base ** (exponent + is_raised) / base.where(is_raised, 1.0)


# Any other operation is torch's of that name.
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "pow": _pow,
    "softplus": lambda a: torch.logaddexp(a, torch.zeros_like(a)),
    "max": torch.maximum,
    "min": torch.minimum,
    "if_greater": lambda a, b, yes, no: torch.where(a > b, yes, no),
    "guarded": _guarded,
    "above": lambda a, b: (a > b).to(a.dtype),
    "at_least": lambda a, b: (a >= b).to(a.dtype),
}


def _of_others(values: Tensor, scan: Callable[..., Tensor], neutral: float) -> tuple[Tensor, Tensor]:
    """Scan the players before each one, and those after. Taking one's own from the total would cancel."""
    edge = torch.full_like(values[:1], neutral)
    before = scan(torch.cat([edge, values[:-1]]), 0)
    return before, scan(torch.cat([edge, values[1:].flip(0)]), 0).flip(0)


def _share_of(values: Tensor, extreme: Tensor) -> Tensor:
    ties = (values == extreme).to(values.dtype)
    return ties / ties.sum(0)


# Operations along the first axis of a value that has a row for each player.
OVER_PLAYERS: dict[str, Callable[[Tensor], Tensor]] = {
    "total": lambda a: a.sum(0),
    "product": lambda a: a.prod(0),
    "least": lambda a: a.amin(0),
    "greatest": lambda a: a.amax(0),
    "others": lambda a: torch.add(*_of_others(a, running_sum, 0.0)),
    # The slopes of product, least and greatest in each player's entry.
    "product_slope": lambda a: torch.mul(*_of_others(a, torch.cumprod, 1.0)),
    "least_slope": lambda a: _share_of(a, a.amin(0)),
    "greatest_slope": lambda a: _share_of(a, a.amax(0)),
}
_ONE_FOR_ALL = ("total", "product", "least", "greatest")


class Node(NamedTuple):
    """``constant``, ``variable``, ``time``, ``sum``, ``power``, or the name of another operation.

    ``value`` is the constant, the variable's column, the sum's constant term or the exponent. For a
    ``parameter`` it is the place of its name, as for a ``list``, which has an entry for each player. In a
    formula that all players share, ``own`` is each one's strategy number ``value``, and ``is_player`` is 1
    for player number ``value`` alone.

    ``theirs`` is node number ``value`` at an independent draw from the population, and ``moment`` is its
    mean. ``pair`` is the mean of an operand that reads both the player and the draw.
    """

    kind: str
    operands: tuple[int, ...] = ()
    value: float = 0.0
    weights: tuple[float, ...] = ()

    @property
    def is_multiple(self) -> bool:
        """Whether it is a number times one other node."""
        return self.kind == "sum" and len(self.operands) == 1 and self.value == 0

    @property
    def is_steep(self) -> bool:
        """Whether it may be the slope of a root, which is infinite at 0."""
        return self.kind == "pow" or (self.kind == "power" and -1 < self.value < 0)


def behind(
    nodes: Sequence[Node] | Mapping[int, Node],
    outputs: Iterable[int],
    is_inner: Callable[[int], bool] = lambda index: True,
) -> list[int]:
    """Return in order the outputs and the nodes that they need, going through inner nodes only."""
    found = set(outputs)
    waiting = list(found)
    while waiting:
        if is_inner(index := waiting.pop()):
            waiting += {*nodes[index].operands} - found
            found.update(nodes[index].operands)
    return sorted(found)


class Graph:
    """Builds nodes, folding constants as it goes. One that is not finite raises ArithmeticError.

    The inputs are what a partial derivative is taken in, or holds fixed: the strategies, and aggregates of
    them over the players.
    """

    def __init__(self, dim: int, players: int) -> None:
        self.dim = dim
        self.players = players
        self.parameters: list[str] = []
        self.nodes: list[Node] = []
        self.inputs: list[int] = []
        self.reads: list[int] = []  # For each node, a bit for every input that it depends on directly.
        self.fixed: list[bool] = []  # For each node, whether it is one number, given the parameters.
        self.steep: list[bool] = []  # For each node, whether it may hold the slope of a root.
        self.by_player: list[bool] = []  # For each node, whether it has a value for each player.
        self.primed: list[bool] = []  # For each node, whether it reads a draw that no mean has taken out.
        self.levels: list[int] = []  # For each node, how many means lie within each other in it.
        self._index: dict[Node, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.time = self._add(Node("time"))

    def __deepcopy__(self, memo: dict) -> "Graph":
        return self  # Once a game holds it, it never changes, and it may be large.

    def _add(self, node: Node) -> int:
        if (index := self._index.get(node)) is not None:
            return index
        if not math.isfinite(node.value) or not all(map(math.isfinite, node.weights)):
            raise ArithmeticError
        reads, primed = 0, False
        for operand in node.operands:
            reads, primed = reads | self.reads[operand], primed or self.primed[operand]
        if primed and not reads:
            # So the largest part that reads the draw alone is always a single node.
            plain = tuple(int(self.nodes[i].value) if self.primed[i] else i for i in node.operands)
            return self.theirs(self._add(node._replace(operands=plain)))
        index = self._index[node] = len(self.nodes)
        if node.kind in ("variable", "own") or (node.kind in OVER_PLAYERS and reads):
            reads = 1 << len(self.inputs)
            self.inputs.append(index)
        sources = (int(node.value),) if node.kind in ("theirs", "moment") else node.operands
        inherited = node.kind not in _ONE_FOR_ALL and any(self.by_player[i] for i in sources)
        self.nodes.append(node)
        self.reads.append(reads)
        is_derived = bool(node.operands) and all(self.fixed[i] for i in node.operands)
        self.fixed.append(is_derived or node.kind in ("constant", "parameter"))
        self.steep.append(node.is_steep or any(self.steep[i] for i in node.operands))
        self.by_player.append(inherited or node.kind in ("own", "list", "is_player"))
        self.primed.append(node.kind == "theirs" or (primed and node.kind != "pair"))
        below = max((self.levels[i] for i in sources), default=0)
        self.levels.append(below + (node.kind in ("moment", "pair")))
        return index

    def constant(self, value: float) -> int:
        return self._add(Node("constant", value=float(value)))

    def leaf(self, kind: str, place: int) -> int:
        return self._add(Node(kind, value=place))

    def parameter(self, name: str, by_player: bool) -> int:
        self.parameters.append(name)
        return self.leaf("list" if by_player else "parameter", len(self.parameters) - 1)

    def over_players(self, kind: str, a: int) -> int:
        """Return one of ``OVER_PLAYERS``."""
        if self.by_player[a]:
            return self._add(Node(kind, (a,)))
        if kind in ("total", "others"):
            return self.scale(self.players - (kind == "others"), a)
        return self.power(a, self.players) if kind == "product" else a

    def theirs(self, a: int) -> int:
        """Return a node's value at an independent draw from the population."""
        return self._add(Node("theirs", value=a)) if self.reads[a] else a

    def mean(self, a: int) -> int:
        """Return the mean over that draw, of the node as it stands."""
        if not self.primed[a]:
            return a
        return self._add(Node("pair", (a,)) if self.reads[a] else Node("moment", value=self.nodes[a].value))

    def is_paired(self, index: int) -> bool:
        """Whether a node reads both the player's strategies and the draw's."""
        return self.primed[index] and self.reads[index] != 0

    def inputs_of(self, index: int) -> list[int]:
        bits = reversed(f"{self.reads[index]:b}")
        return [node for node, bit in zip(self.inputs, bits, strict=False) if bit == "1"]

    def _factor(self, index: int) -> tuple[float, int]:
        """Split a node into a number and the rest."""
        node = self.nodes[index]
        if node.kind == "constant":
            return node.value, self.one
        return (node.weights[0], node.operands[0]) if node.is_multiple else (1.0, index)

    def _coefficient(self, index: int) -> tuple[int, int]:
        """Split a node into a fixed one and the rest."""
        node = self.nodes[index]
        if self.fixed[index]:
            return index, self.one
        if node.kind == "mul" and self.fixed[node.operands[0]]:
            return node.operands[0], node.operands[1]
        return self.one, index

    def sum(self, terms: Iterable[tuple[float, int]]) -> int:
        """Return the weighted sum of nodes."""
        weights: dict[int, float] = {}
        for weight, term in terms:
            factor, rest = self._factor(term)
            weights[rest] = weights.get(rest, 0.0) + weight * factor
        constant = weights.pop(self.one, 0.0)
        operands = tuple(sorted(term for term, weight in weights.items() if weight != 0))
        if not operands:
            return self.constant(constant)
        if len(operands) == 1 and constant == 0 and weights[operands[0]] == 1:
            return operands[0]
        return self._add(Node("sum", operands, constant, tuple(weights[term] for term in operands)))

    def scale(self, weight: float, a: int) -> int:
        return self.sum([(weight, a)])

    def mul(self, a: int, b: int) -> int:
        return self._product(operator.mul, self._bare_mul, a, b)

    def div(self, a: int, b: int) -> int:
        return self._product(operator.truediv, self._bare_div, a, b)

    def _product(self, of_numbers: Callable, of_nodes: Callable[[int, int], int], a: int, b: int) -> int:
        """Gather numbers and parameters in front, where they cost no pass over the samples."""
        (p, a), (q, b) = self._factor(a), self._factor(b)
        (c, a), (d, b) = self._coefficient(a), self._coefficient(b)
        return self.scale(of_numbers(p, q), self._bare_mul(of_nodes(c, d), of_nodes(a, b)))

    def _bare_mul(self, a: int, b: int) -> int:
        if self.one in (a, b):
            return b if a == self.one else a
        operands = tuple(sorted((a, b), key=lambda index: (not self.fixed[index], index)))
        return self.power(a, 2) if a == b else self._add(Node("mul", operands))

    def _bare_div(self, a: int, b: int) -> int:
        if b == self.one:
            return a
        return self.power(b, -1) if a == self.one else self._add(Node("div", (a, b)))

    def power(self, a: int, exponent: float) -> int:
        if exponent in (0, 1):
            return a if exponent else self.one
        return self._add(folded(Node("power", (a,), float(exponent)), self.nodes))

    def call(self, kind: str, *operands: int) -> int:
        if kind == "pow" and self.nodes[operands[1]].kind == "constant":
            return self.power(operands[0], self.nodes[operands[1]].value)
        return self._add(folded(Node(kind, operands), self.nodes))


def folded(node: Node, nodes: Sequence[Node] | Mapping[int, Node]) -> Node:
    """Return an operation on constants as a constant, and any other node as it is."""
    if not node.operands or any(nodes[i].kind != "constant" for i in node.operands):
        return node
    operands = [torch.tensor(nodes[i].value, dtype=torch.float64, device="cpu") for i in node.operands]
    return Node("constant", value=evaluated(node, operands).item())


def evaluated(node: Node, operands: list[Tensor], total: Tensor | None = None) -> Tensor:
    """Return the value of an operation. A sum goes on from ``total``."""
    if node.kind == "power":
        return _power(operands[0], node.value)
    if node.kind != "sum":
        return (_OPERATIONS.get(node.kind) or OVER_PLAYERS.get(node.kind) or getattr(torch, node.kind))(
            *operands
        )
    is_new = False
    for weight, operand in zip(node.weights, operands, strict=True):
        if total is None:
            total = operand if weight == 1 else operand * weight
        elif is_new and total.shape == operand.shape:
            total.add_(operand, alpha=weight)
        else:
            total = torch.add(total, operand, alpha=weight)
        is_new = total is not operand
    assert total is not None
    if not node.value:
        return total
    return total.add_(node.value) if is_new else total + node.value


def _power(base: Tensor, exponent: float) -> Tensor:
    # torch has quick kernels up to the cube. Beyond it, pow is many times slower than multiplying.
    if not (exponent.is_integer() and 3 < exponent <= _LARGEST_MULTIPLIED_POWER):
        return base if exponent == 1 else base**exponent
    square = _power(base, exponent // 2).square()
    return square * base if exponent % 2 else square
