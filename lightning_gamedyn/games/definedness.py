"""Where a payoff is defined. The slope of ``log(x)`` is ``1/x``, which is finite where the payoff is not."""

from collections.abc import Sequence

from lightning_gamedyn.games.expression import Graph, Node

_NEVER_NEGATIVE = ("abs", "exp", "sigmoid", "softplus", "cosh", "acos")
# A NaN in an operand of these need not reach their result.
_HIDE_NAN = ("if_greater", "sign", "xlogy", "pow")


def restricted(graph: Graph, slopes: Sequence[int], payoffs: Sequence[int]) -> list[int]:
    """Return the slopes, each made NaN where its payoff is undefined.

    On the edge of that region, as for ``x*log(x)`` at 0, the slope stays what it is.
    """
    order = graph.needed(payoffs)
    never_negative: set[int] = set()
    margins: dict[int, int] = {}
    for index in order:
        if _is_never_negative(graph.nodes[index], never_negative):
            never_negative.add(index)
        margin = _margin(graph, graph.nodes[index], never_negative)
        if margin is not None and graph.reads[margin]:
            margins[index] = margin
    if not margins:
        return list(slopes)
    result = []
    for slope, payoff in zip(slopes, payoffs, strict=True):
        needed = {margins[index] for index in graph.needed([payoff]) if index in margins}
        for margin in sorted(needed - _roots_in(graph, slope)):
            slope = graph.call("unless_negative", slope, margin)
        result.append(slope)
    return result


def _margin(graph: Graph, node: Node, never_negative: set[int]) -> int | None:
    """Return a node that is negative just where this one's operand is out of its range, if it can be."""
    if node.kind in ("asin", "acos"):
        return graph.sum([(1, graph.one), (-1, graph.call("abs", node.operands[0]))])
    if not node.operands or node.operands[0] in never_negative:
        return None
    if node.kind == "log1p":
        return graph.sum([(1, graph.one), (1, node.operands[0])])
    return node.operands[0] if node.kind in ("log", "pow") or _is_fractional(node) else None


def _is_fractional(node: Node) -> bool:
    return node.kind == "power" and not node.value.is_integer()


def _is_never_negative(node: Node, known: set[int]) -> bool:
    """Recognise ``1 + x^2``, sums of exponentials and the like, whose logarithms then cost no test."""
    if node.kind == "constant":
        return node.value >= 0
    if node.kind == "sum":
        return min(node.value, *node.weights) >= 0 and known.issuperset(node.operands)
    if node.kind == "power":
        return node.value % 2 != 1 or node.operands[0] in known
    if node.kind == "max":
        return not known.isdisjoint(node.operands)
    return node.kind in _NEVER_NEGATIVE or (
        node.kind in ("mul", "div", "min") and known.issuperset(node.operands)
    )


def _roots_in(graph: Graph, output: int) -> set[int]:
    """Return the nodes of which a root is taken, such that a negative one makes ``output`` NaN anyway."""
    reached, bases = {output}, set()
    for index in reversed(graph.needed([output])):
        node = graph.nodes[index]
        if index not in reached or node.kind in _HIDE_NAN:
            continue
        reached.update(node.operands[:1] if node.kind == "guarded" else node.operands)
        if _is_fractional(node):
            bases.add(node.operands[0])
    return bases
