"""Each player's slope in their own strategy, for a payoff that all share, at a cost linear in the players.

A payoff is ``F(x_i, A_1, ..., A_m)``, where each A is an aggregate over the players, such as ``sum(x)``. Its
slope is ``∂F/∂x + Σ ∂F/∂A_k · dA_k/dx_i``. One backward pass gives ``dA_k/dx_i`` for all i at once.
"""

from functools import cache, partial

from lightning_gamedyn.arguments import check_limit
from lightning_gamedyn.games.language.derivative import chained, derivative
from lightning_gamedyn.games.language.expression import OVER_PLAYERS, Graph, behind

# Each takes a backward pass through all those within it.
MAX_AGGREGATES = 100


def own_slope(graph: Graph, payoff: int, slot: int, slots: int) -> int:
    """Return the node of every player's slope in strategy number ``slot`` of their ``slots``."""
    needed = behind(graph.nodes, [payoff])
    aggregates = [i for i in needed if graph.nodes[i].kind in OVER_PLAYERS and graph.reads[i]]
    things = "different sums, products and extremes over the players"
    remedy = "Join some, as in sum(a + b) for sum(a) + sum(b)."
    check_limit("payoffs", len(aggregates), things, MAX_AGGREGATES, remedy)
    slopes = _Slopes(graph, slot, slots)
    for aggregate in aggregates:
        slopes.add(aggregate)
    return slopes.of(payoff)


class _Slopes:
    """Nodes whose entry i is a derivative in player i's strategy."""

    def __init__(self, graph: Graph, slot: int, slots: int) -> None:
        self.graph, self.slot, self.slots = graph, slot, slots
        self._partial = cache(partial(derivative, graph))
        self._of_aggregates: dict[int, int] = {}

    def of(self, node: int) -> int:
        """Return the slope of player i's entry of a node, all of whose aggregates have been added."""
        g = self.graph
        slopes = ((each, self._of_input(each)) for each in g.inputs_of(node))
        return g.sum([(1, chained(g, self._partial(node, each), s)) for each, s in slopes if s != g.zero])

    def add(self, aggregate: int) -> None:
        g = self.graph
        kind, (operand,) = g.nodes[aggregate][:2]
        slope = self._of_total(self._weights(aggregate, g.one), operand)
        # Where the rivals' entries do not read one's own strategy, the two terms are one node, and cancel.
        self._of_aggregates[aggregate] = (
            g.sum([(1, slope), (-1, self.of(operand))]) if kind == "others" else slope
        )

    def _of_input(self, index: int) -> int:
        g, node = self.graph, self.graph.nodes[index]
        if node.kind in OVER_PLAYERS:
            return self._of_aggregates[index]
        player, slot = divmod(int(node.value), self.slots)
        if slot != self.slot:
            return g.zero
        return g.one if node.kind == "own" else g.leaf("is_player", player)

    def _weights(self, aggregate: int, weight: int) -> int:
        """Return how ``weight`` times an aggregate of all players changes with each entry of its operand."""
        g = self.graph
        kind, (operand,) = g.nodes[aggregate][:2]
        if kind in ("total", "others"):
            return weight
        return chained(g, weight, g.over_players(f"{kind}_slope", operand))

    def _of_total(self, weights: int, node: int) -> int:
        """Return the slope of ``Σ_j weights_j · node_j``, with the weights held fixed."""
        g = self.graph
        waiting: dict[int, list[tuple[float, int]]] = {}
        terms: list[tuple[float, int]] = []

        def spread(weights: int, node: int) -> None:
            for each in g.inputs_of(node):
                waiting.setdefault(each, []).append((1, chained(g, weights, self._partial(node, each))))

        spread(weights, node)
        while waiting:
            # The latest node first, so that each is complete before it is passed on.
            index = max(waiting)
            kind, operands = g.nodes[index][:2]
            weights = g.sum(waiting.pop(index))
            if kind != "own":
                weights = g.over_players("others" if kind == "others" else "total", weights)
            if kind in OVER_PLAYERS:
                spread(self._weights(index, weights), operands[0])
            else:
                terms.append((1, chained(g, weights, self._of_input(index))))
        return g.sum(terms)
