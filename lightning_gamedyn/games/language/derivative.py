"""The derivative of a payoff in one strategy, as further nodes of its graph."""

import math
from collections.abc import Callable

from lightning_gamedyn.games.language.expression import Graph, Node, behind
from lightning_gamedyn.games.language.separation import expectation


def _one_plus(g: Graph, weight: float, a: int) -> int:
    return g.sum([(1, g.one), (weight, a)])


def _slope_of_log(g: Graph, a: int) -> int:
    """A logarithm keeps play from 0, but a step can jump over it. Unlike 1/a, 1/|a| then leads back."""
    return g.power(g.call("abs", a), -1)


# The slope of y = f(a), given the nodes a and y.
_SLOPES: dict[str, Callable[[Graph, int, int], int]] = {
    "abs": lambda g, a, y: g.call("sign", a),
    "sign": lambda g, a, y: g.zero,
    "exp": lambda g, a, y: y,
    "expm1": lambda g, a, y: g.call("exp", a),
    "log": lambda g, a, y: _slope_of_log(g, a),
    "log1p": lambda g, a, y: _slope_of_log(g, _one_plus(g, 1, a)),
    "erf": lambda g, a, y: g.scale(2 / math.sqrt(math.pi), g.call("exp", g.scale(-1, g.power(a, 2)))),
    "sigmoid": lambda g, a, y: g.mul(y, g.call("sigmoid", g.scale(-1, a))),
    "softplus": lambda g, a, y: g.call("sigmoid", a),
    "sin": lambda g, a, y: g.call("cos", a),
    "cos": lambda g, a, y: g.scale(-1, g.call("sin", a)),
    "tan": lambda g, a, y: _one_plus(g, 1, g.power(y, 2)),
    "asin": lambda g, a, y: g.power(_one_plus(g, -1, g.power(a, 2)), -0.5),
    "acos": lambda g, a, y: g.scale(-1, g.power(_one_plus(g, -1, g.power(a, 2)), -0.5)),
    "atan": lambda g, a, y: g.power(_one_plus(g, 1, g.power(a, 2)), -1),
    "sinh": lambda g, a, y: g.call("cosh", a),
    "cosh": lambda g, a, y: g.call("sinh", a),
    "tanh": lambda g, a, y: _one_plus(g, -1, g.power(y, 2)),
}


def derivative(graph: Graph, output: int, variable: int) -> int:
    """Return the partial derivative in one of the graph's inputs. Nodes that do not read it cost nothing."""

    def reads(index: int) -> bool:
        return bool(graph.reads[index] & graph.reads[variable])

    forward = _ForwardPass(graph, variable)
    for index in behind(graph.nodes, [output], reads):
        if index != variable and reads(index):
            forward.visit(index)
    return forward.slope(output)


def chained(graph: Graph, outer: int, inner: int) -> int:
    """Return the product of two slopes, in which 0 times the infinite slope of a root is 0."""
    if graph.fixed[outer] or graph.fixed[inner]:
        return graph.mul(outer, inner)

    def guarded(a: int, b: int) -> int:
        is_steep = any(graph.nodes[index].is_steep for index in graph.needed([a]))
        return graph.call("guarded", a, b) if is_steep else a

    return graph.mul(guarded(outer, inner), guarded(inner, outer))


class _ForwardPass:
    """The chain rule, from the variable up.

    A root has an infinite slope at 0, yet ``x*sqrt(x)``, ``sqrt(x*y)`` at y = 0 and ``sqrt(max(x, 0))``
    have none. So slopes that hold a root's are marked steep, and there 0 times infinity is taken as 0.
    """

    def __init__(self, graph: Graph, variable: int) -> None:
        self.graph = graph
        self.slopes = {variable: graph.one}
        self.steep: set[int] = set()

    def slope(self, index: int) -> int:
        return self.slopes.get(index, self.graph.zero)

    def visit(self, index: int) -> None:
        node = self.graph.nodes[index]
        self.slopes[index] = self._rule(index, node)
        if _is_root(node) or not self.steep.isdisjoint(node.operands):
            self.steep.add(index)

    def _chain(self, outer: int, operand: int, outer_is_steep: bool = False) -> int:
        g, inner = self.graph, self.slope(operand)
        if g.fixed[outer] or g.fixed[inner]:
            return g.mul(outer, inner)
        return g.mul(
            g.call("guarded", outer, inner) if outer_is_steep else outer,
            g.call("guarded", inner, outer) if operand in self.steep else inner,
        )

    def _rule(self, y: int, node: Node) -> int:
        g = self.graph
        if node.kind == "sum":
            terms = zip(node.weights, node.operands, strict=True)
            return g.sum([(weight, self.slopes[term]) for weight, term in terms if term in self.slopes])
        if node.kind == "pair":
            return expectation(g, self.slope(node.operands[0]))
        if len(node.operands) == 2:
            return self._binary_rule(y, node.kind, *node.operands)
        (a,) = node.operands
        if node.kind == "power":
            return g.scale(node.value, self._chain(g.power(a, node.value - 1), a, _is_root(node)))
        return self._chain(_SLOPES[node.kind](g, a, y), a)

    def _binary_rule(self, y: int, kind: str, a: int, b: int) -> int:
        g = self.graph
        if kind == "mul":
            return g.sum([(1, self._chain(b, a)), (1, self._chain(a, b))])
        if kind == "div":
            return g.div(g.sum([(1, self.slope(a)), (-1, self._chain(y, b))]), b)
        if kind == "pow":
            in_base = g.mul(b, g.call("pow", a, g.sum([(1, b), (-1, g.one)])))
            in_exponent = g.call("xlogy", y, a)
            return g.sum([(1, self._chain(in_base, a, True)), (1, self._chain(in_exponent, b))])
        first, second = (a, b) if kind == "max" else (b, a)
        return g.call("if_greater", first, second, self.slope(a), self.slope(b))


def _is_root(node: Node) -> bool:
    return node.kind == "pow" or (node.kind == "power" and 0 < node.value < 1)
