"""Payoffs as one graph of operations, in which equal subexpressions are a single node.

A node is its index in a list, and its operands always come before it. So every pass over the graph is a
loop, and no formula can overflow the stack. Nothing is multiplied out: ``(x - 1e6)^2`` would lose its digits.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor


def _guarded(steep: Tensor, other: Tensor) -> Tensor:
    """Return ``steep``, but 0 where it is infinite and is about to be multiplied by 0."""
    return torch.where(steep.isinf() & (other == 0), 0.0, steep)


OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{
        name: getattr(torch, name)
        for name in (
            *("mul", "div", "pow", "abs", "sign", "exp", "expm1", "log", "log1p", "erf", "sigmoid"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "xlogy"),
        )
    },
    "softplus": lambda a: torch.logaddexp(a, torch.zeros_like(a)),
    "max": torch.maximum,
    "min": torch.minimum,
    "if_greater": lambda a, b, yes, no: torch.where(a > b, yes, no),
    "guarded": _guarded,
}


class Node(NamedTuple):
    """``constant``, ``variable``, ``time``, ``sum``, ``power`` or one of ``OPERATIONS``.

    ``value`` is the constant, the variable's column, the sum's constant term or the exponent.
    """

    kind: str
    operands: tuple[int, ...] = ()
    value: float = 0.0
    weights: tuple[float, ...] = ()


class Graph:
    """Builds nodes, folding constants as it goes. One that is not finite raises ArithmeticError."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.reads: list[int] = []  # For each node, a bit for every variable that it depends on.
        self._index: dict[Node, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.time = self._add(Node("time"))

    def _add(self, node: Node) -> int:
        index = self._index.get(node)
        if index is None:
            if not math.isfinite(node.value) or not all(map(math.isfinite, node.weights)):
                raise ArithmeticError
            reads = 1 << int(node.value) if node.kind == "variable" else 0
            for operand in node.operands:
                reads |= self.reads[operand]
            index = self._index[node] = len(self.nodes)
            self.nodes.append(node)
            self.reads.append(reads)
        return index

    def constant(self, value: float) -> int:
        return self._add(Node("constant", value=float(value)))

    def variable(self, column: int) -> int:
        return self._add(Node("variable", value=column))

    def value_of(self, index: int) -> float | None:
        node = self.nodes[index]
        return node.value if node.kind == "constant" else None

    def _factor(self, index: int) -> tuple[float, int]:
        """Split a node into a number and the rest."""
        node = self.nodes[index]
        if node.kind == "constant":
            return node.value, self.one
        if node.kind == "sum" and len(node.operands) == 1 and node.value == 0:
            return node.weights[0], node.operands[0]
        return 1.0, index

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
        (p, a), (q, b) = self._factor(a), self._factor(b)
        if self.one in (a, b):
            return self.scale(p * q, b if a == self.one else a)
        return self.scale(
            p * q, self.power(a, 2) if a == b else self._add(Node("mul", (min(a, b), max(a, b))))
        )

    def div(self, a: int, b: int) -> int:
        (p, a), (q, b) = self._factor(a), self._factor(b)
        if b == self.one:
            return self.scale(p / q, a)
        return self.scale(p / q, self.power(b, -1) if a == self.one else self._add(Node("div", (a, b))))

    def power(self, a: int, exponent: float) -> int:
        if exponent in (0, 1):
            return a if exponent else self.one
        if self.value_of(a) is not None:
            return self._fold("pow", a, self.constant(exponent))
        return self._add(Node("power", (a,), float(exponent)))

    def call(self, kind: str, *operands: int) -> int:
        if all(self.value_of(operand) is not None for operand in operands):
            return self._fold(kind, *operands)
        if kind == "pow" and (exponent := self.value_of(operands[1])) is not None:
            return self.power(operands[0], exponent)
        return self._add(Node(kind, operands))

    def _fold(self, kind: str, *operands: int) -> int:
        values = (torch.tensor(self.nodes[i].value, dtype=torch.float64, device="cpu") for i in operands)
        return self.constant(OPERATIONS[kind](*values).item())

    def needed(self, outputs: Iterable[int], reading: int | None = None) -> list[int]:
        """Return in order the nodes behind ``outputs``, or only those that read a given variable."""
        found: set[int] = set()
        waiting = list(outputs)
        while waiting:
            index = waiting.pop()
            if index not in found and (reading is None or self.reads[index] >> reading & 1):
                found.add(index)
                waiting.extend(self.nodes[index].operands)
        return sorted(found)
