"""``E(...)``, taken apart so that as little as possible is left to average over pairs of players.

An expression separates if it is a sum of terms ``own(x) · theirs(x')``. Its mean then needs only the moments
``E(theirs(x'))``. That covers polynomials, and ``exp``, ``sin`` and ``cos`` of a sum.
"""

from functools import reduce

from lightning_gamedyn.games.language.expression import Graph, Node, behind

# The player's own factor, by the factor that holds the primed names. That is 1 in a term that has none.
Terms = dict[int, int]

# Beyond these, multiplying out costs more than it saves, and loses digits.
_MOST_TERMS, _HIGHEST_POWER = 256, 8
# A function of a sum, as terms sign * f(the draw's part) * h(the player's).
_ADDITION = {
    "exp": [(1, "exp", "exp")],
    "sin": [(1, "cos", "sin"), (1, "sin", "cos")],
    "cos": [(1, "cos", "cos"), (-1, "sin", "sin")],
}


def expectation(graph: Graph, node: int) -> int:
    """Return the node of the mean over the primed strategies."""
    separation = _Separation(graph)
    for index in behind(graph.nodes, [node]):
        if graph.is_paired(index):
            separation.visit(index)
    terms = {rest: own for rest, own in separation.terms(node).items() if rest not in separation.centred}
    return graph.sum([(1, graph.mul(own, graph.mean(rest))) for rest, own in terms.items()])


class _Separation:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.found: dict[int, Terms] = {}
        self.centred: set[int] = set()  # factors whose mean is 0

    def terms(self, index: int) -> Terms:
        g = self.graph
        return self.found.get(index) or ({index: g.one} if g.primed[index] else {g.one: index})

    def visit(self, index: int) -> None:
        node = self.graph.nodes[index]
        if node.kind in _ADDITION:
            terms = self._of_function(node.kind, *node.operands)
        else:
            rule = getattr(self, f"_of_{node.kind}", None)
            terms = rule(node, *node.operands) if rule else None
        if terms and len(terms) <= _MOST_TERMS:
            self.found[index] = terms

    def _of_sum(self, node: Node, *operands: int) -> Terms:
        g, weighted = self.graph, list(zip(node.weights, operands, strict=True))
        own = g.sum([(node.value, g.one), *((w, a) for w, a in weighted if not g.primed[a])])
        theirs = g.sum([(w, a) for w, a in weighted if g.primed[a] and not g.is_paired(a)])
        if g.reads[own] and theirs != g.zero:
            # About the mean, so that (x - x')^2 keeps its digits far from 0.
            mean = g.mean(theirs)
            own, theirs = g.sum([(1, own), (1, mean)]), g.sum([(1, theirs), (-1, mean)])
            self.centred.add(theirs)
        paired = [(w, self.terms(a)) for w, a in weighted if g.is_paired(a)]
        return self._added([(1, self.terms(own)), (1, self.terms(theirs)), *paired])

    def _of_mul(self, node: Node, a: int, b: int) -> Terms | None:
        first, second = self.terms(a), self.terms(b)
        if self.graph.primed[a] and self.graph.primed[b] and self._has_pairs(first | second):
            # Each term would need a mean over pairs of its own.
            first, second = self._one_term(a), self._one_term(b)
        return self._product(first, second)

    def _of_div(self, node: Node, a: int, b: int) -> Terms:
        g, ((rest_below, own_below),) = self.graph, self._one_term(b).items()
        above = self._one_term(a) if g.is_paired(rest_below) else self.terms(a)
        quotients = [{g.div(rest, rest_below): g.div(own, own_below)} for rest, own in above.items()]
        return self._added([(1, quotient) for quotient in quotients])

    def _of_power(self, node: Node, a: int) -> Terms | None:
        g, base = self.graph, self.terms(a)
        if not node.value.is_integer():
            return None
        if len(base) == 1:
            return {g.power(rest, node.value): g.power(own, node.value) for rest, own in base.items()}
        if self._has_pairs(base) or not 0 < node.value <= _HIGHEST_POWER:
            return None
        factors: list[Terms | None] = [base] * int(node.value)
        return reduce(self._product, factors)

    def _of_function(self, kind: str, a: int) -> Terms | None:
        g, terms = self.graph, self.terms(a)
        theirs = [(own, rest) for rest, own in terms.items() if rest != g.one]
        if self._has_pairs(terms) or not theirs or not all(g.fixed[own] for own, _ in theirs):
            return None
        mine = terms.get(g.one, g.zero)
        drawn = g.sum([(1, g.mul(own, rest)) for own, rest in theirs])
        return {g.call(f, drawn): g.scale(sign, g.call(h, mine)) for sign, f, h in _ADDITION[kind]}

    def _of_if_greater(self, node: Node, a: int, b: int, yes: int, no: int) -> Terms | None:
        """The slope of a min or a max. With its branches outside, a distribution function is left."""
        g = self.graph
        if g.primed[yes] or g.primed[no]:
            return None
        return {g.call("above", a, b): g.sum([(1, yes), (-1, no)]), g.one: no}

    def _has_pairs(self, terms: Terms) -> bool:
        return any(map(self.graph.is_paired, terms))

    def _one_term(self, index: int) -> Terms:
        terms = self.terms(index)
        return terms if len(terms) == 1 else {index: self.graph.one}

    def _product(self, first: Terms | None, second: Terms | None) -> Terms | None:
        if not first or not second or len(first) * len(second) > 4 * _MOST_TERMS:
            return None
        g = self.graph
        return self._added([(1, {g.mul(p, q): g.mul(first[p], second[q])}) for p in first for q in second])

    def _added(self, parts: list[tuple[float, Terms]]) -> Terms:
        collected: dict[int, list[tuple[float, int]]] = {}
        for weight, terms in parts:
            for rest, own in terms.items():
                collected.setdefault(rest, []).append((weight, own))
        sums = {rest: self.graph.sum(owns) for rest, owns in collected.items()}
        return {rest: own for rest, own in sums.items() if own != self.graph.zero}
