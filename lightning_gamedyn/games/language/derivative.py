"""The derivative of a payoff in one strategy, as further nodes of its graph."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from lightning_gamedyn.games.language.expression import Graph, behind
from lightning_gamedyn.games.language.separation import expectation


def _one_plus(g: Graph, weight: float, a: int) -> int:
    return g.sum([(1, g.one), (weight, a)])


def _slope_of_log(g: Graph, a: int) -> int:
    """A logarithm keeps play from 0, but a step can jump over it. Unlike 1/a, 1/|a| then leads back."""
    return g.power(g.call("abs", a), -1)


# The slope of y = f(a), given the nodes a and y.
SLOPES: dict[str, Callable[[Graph, int, int], int]] = {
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

    slopes = defaultdict(lambda: graph.zero, {variable: graph.one})
    for index in behind(graph.nodes, [output], reads):
        if index != variable and reads(index):
            slopes[index] = _slope(graph, index, [slopes[operand] for operand in graph.nodes[index].operands])
    return slopes[output]


def chained(g: Graph, outer: int, inner: int, guard_outer: bool = True) -> int:
    """Return the product of two slopes, in which 0 times the infinite slope of a root is 0.

    So ``x*sqrt(x)``, ``sqrt(x*y)`` at y = 0 and ``sqrt(max(x, 0))`` have a finite slope at 0.
    """
    if g.fixed[outer] or g.fixed[inner]:
        return g.mul(outer, inner)
    return g.mul(
        g.call("guarded", outer, inner) if g.steep[outer] and guard_outer else outer,
        g.call("guarded", inner, outer) if g.steep[inner] else inner,
    )


def _slope(g: Graph, y: int, slopes: list[int]) -> int:
    """Return the slope of node y by the chain rule, given those of its operands."""
    node = g.nodes[y]
    chain = partial(chained, g, guard_outer=node.kind in ("pow", "power"))
    if node.kind == "sum":
        return g.sum(zip(node.weights, slopes, strict=True))
    if node.kind == "pair":
        return expectation(g, slopes[0])
    if node.kind == "power":
        return g.scale(node.value, chain(g.power(node.operands[0], node.value - 1), slopes[0]))
    if node.kind in SLOPES:
        return chain(SLOPES[node.kind](g, node.operands[0], y), slopes[0])
    a, b = node.operands
    da, db = slopes
    if node.kind == "mul":
        return g.sum([(1, chain(b, da)), (1, chain(a, db))])
    if node.kind == "div":
        return g.div(g.sum([(1, da), (-1, chain(y, db))]), b)
    if node.kind == "pow":
        in_base = g.mul(b, g.call("pow", a, g.sum([(1, b), (-1, g.one)])))
        return g.sum([(1, chain(in_base, da)), (1, chained(g, g.call("xlogy", y, a), db, guard_outer=False))])
    return g.call("if_greater", *((a, b) if node.kind == "max" else (b, a)), da, db)
