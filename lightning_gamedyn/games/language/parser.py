"""Reads a payoff into a graph. The text is matched against this grammar, and never run.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = {"+" | "-"} atom [("^" | "**") signed]
atom    = number | name ["'"] | function "(" sum {"," sum} ")" | "(" sum ")"

A question about a law may also hold conditions, which are 1 where true and 0 where not. They stand
wherever a whole formula, a bracket or an argument does.

either     = both {"or" both}
both       = comparison {"and" comparison}
comparison = sum {("<" | "<=" | ">" | ">=" | "==") sum}
"""

import math
import re
from collections.abc import Callable
from functools import reduce
from typing import NoReturn

from lightning_gamedyn.arguments import check_limit, counted, shown
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.language import remedies
from lightning_gamedyn.games.language.derivative import SLOPES
from lightning_gamedyn.games.language.expression import Graph
from lightning_gamedyn.games.language.remedies import Vocabulary
from lightning_gamedyn.games.language.separation import expectation
from lightning_gamedyn.games.language.tokens import END, is_name, is_number, tokenize

MAX_LENGTH = 1_000_000
MAX_NESTING = 100
# Each mean within another is a further pass over the population, and a level of Python's stack.
MAX_LEVELS = 20


def _operation(kind: str) -> Callable[..., int]:
    return lambda g, *operands: g.call(kind, *operands)


# Each function's number of arguments (None for two or more), and how it is built.
FUNCTIONS: dict[str, tuple[int | None, Callable[..., int]]] = {
    **{name: (1, _operation(name)) for name in SLOPES},
    **{f"arc{name}": (1, _operation(f"a{name}")) for name in ("sin", "cos", "tan")},
    "ln": (1, _operation("log")),
    "log2": (1, lambda g, a: g.scale(1 / math.log(2), g.call("log", a))),
    "log10": (1, lambda g, a: g.scale(1 / math.log(10), g.call("log", a))),
    "sqrt": (1, lambda g, a: g.power(a, 0.5)),
    "pow": (2, _operation("pow")),
    "min": (None, lambda g, *operands: reduce(lambda a, b: g.call("min", a, b), operands)),
    "max": (None, lambda g, *operands: reduce(lambda a, b: g.call("max", a, b), operands)),
}

# Functions of one argument in a formula that all players share. Unlike those above, they reserve no name.
AGGREGATES: dict[str, Callable[[Graph, int], int]] = {
    "sum": lambda g, a: g.over_players("total", a),
    "mean": lambda g, a: g.scale(1 / g.players, g.over_players("total", a)),
    "prod": lambda g, a: g.over_players("product", a),
    "min": lambda g, a: g.over_players("least", a),
    "max": lambda g, a: g.over_players("greatest", a),
    "others": lambda g, a: g.over_players("others", a),
}
_COMPARISONS: dict[str, Callable[[Graph, int, int], int]] = {
    ">": lambda g, a, b: g.call("above", a, b),
    "<": lambda g, a, b: g.call("above", b, a),
    **dict.fromkeys((">=", "≥"), lambda g, a, b: g.call("at_least", a, b)),
    **dict.fromkeys(("<=", "≤"), lambda g, a, b: g.call("at_least", b, a)),
    "==": lambda g, a, b: g.mul(g.call("at_least", a, b), g.call("at_least", b, a)),
}

_SCIENTIFIC = re.compile(r"([0-9.]+)([eE][-+]?[0-9]+)")
_THOUSANDS = re.compile(r"[0-9]{3}(\.[0-9]*)?|(_[0-9]{3})+")


def check_length(text: str, label: str) -> None:
    check_limit(label, len(text), "characters", MAX_LENGTH, "Shorten it, or write a subclass of Game.")


def parse(text: str, graph: Graph, vocabulary: Vocabulary, label: str) -> int:
    """Return the node of ``text``. ``label`` starts errors."""
    check_length(text, label)
    if not text.strip():
        raise InputError(f"{label} is empty. Give a formula, such as (16 - x1 - x2) * x1.")
    return _Parser(text, graph, vocabulary, label).whole()


class _Parser:
    def __init__(self, text: str, graph: Graph, vocabulary: Vocabulary, label: str) -> None:
        self.text, self.graph, self.symbols = text, graph, vocabulary.names
        self.vocabulary, self.label = vocabulary, label
        self.tokens, self.starts = tokenize(text)
        self.at = 0
        self.depth = -1
        self.primes: list[int] = []  # How many each open E(...) holds so far.
        self._inner = self._either if vocabulary.conditions else self._sum

    def whole(self) -> int:
        self._refuse_equation()
        try:
            result = self._inner()
        except ArithmeticError:
            self._fail(*remedies.NOT_FINITE, self.at - 1)
        self._expect(END)
        return result

    def _take(self, *choices: str) -> str | None:
        token = self.tokens[self.at]
        if token not in choices:
            return None
        self.at += 1
        return token

    def _either(self) -> int:
        # One method for two rules, so that the deepest nesting stays within Python's stack.
        g, alternatives = self.graph, [self._comparison()]
        while word := self._take("and", "or"):
            last = self._comparison()
            alternatives.append(g.call("min", alternatives.pop(), last) if word == "and" else last)
        return reduce(lambda a, b: g.call("max", a, b), alternatives)

    def _comparison(self) -> int:
        left, links = self._sum(), []
        while sign := self._take(*_COMPARISONS):
            right = self._sum()
            links.append(_COMPARISONS[sign](self.graph, left, right))
            left = right
        return reduce(self.graph.mul, links) if links else left

    def _sum(self) -> int:
        terms = [(1.0, self._product())]
        while sign := self._take("+", "-"):
            terms.append((1.0 if sign == "+" else -1.0, self._product()))
        return terms[0][1] if len(terms) == 1 else self.graph.sum(terms)

    def _product(self) -> int:
        result = self._signed()
        while operator := self._take("*", "/"):
            result = (self.graph.mul if operator == "*" else self.graph.div)(result, self._signed())
        return result

    def _signed(self) -> int:
        # Every recursion of the grammar passes through here.
        self.depth += 1
        if self.depth > MAX_NESTING:
            self._fail(f"the nesting is deeper than the limit of {MAX_NESTING} levels", "Use fewer brackets.")
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        result = self._atom()
        if self._take("^", "**"):
            result = self.graph.call("pow", result, self._signed())
        self.depth -= 1
        return self.graph.scale(-1, result) if negative else result

    def _atom(self) -> int:
        token = self.tokens[self.at]
        if token in AGGREGATES and token not in FUNCTIONS and self.tokens[self.at + 1] == "(":
            if token not in self.symbols:
                return self._call(token)
            if self.vocabulary.shared:
                remedy = f"Write {token}*(...), or give your {token} another name."
                self._fail(f"{token}(...) may be the function or a product with your {token}", remedy)
        if token == "E" and self.tokens[self.at + 1] == "(":
            return self._expectation()
        if token in self.symbols:
            self.at += 1
            return self._primed(token) if self._take("'") else self.symbols[token]
        if is_number(token):
            self._refuse_hidden_product(token)
            self.at += 1
            return self.graph.constant(float(token))
        if self._take("("):
            result = self._inner()
            self._expect(")")
            return result
        if token in FUNCTIONS:
            return self._call(token)
        if is_name(token):
            following = self.tokens[self.at + 1]
            problem = f"unknown {'function' if following == '(' else 'name'} {shown(token)}"
            self._fail(problem, remedies.for_name(token, following, FUNCTIONS, self.vocabulary))
        if token != END:
            self._unexpected(token)
        return self._fail("the formula ends too early", "Add the missing term, or remove the last operator.")

    def _primed(self, name: str) -> int:
        if not self.primes:
            remedy = f"Take its mean, as in E({name[:30]}'). If it is a slope, write that out."
            self._fail("a primed name is a draw from the population", remedy, self.at - 1)
        self.primes[-1] += 1
        return self.graph.theirs(self.symbols[name])

    def _expectation(self) -> int:
        start, self.at = self.at, self.at + 2
        self.primes.append(0)
        inner = self._inner()
        self._expect(")")
        if not self.primes.pop():
            self._fail("E(...) holds no primed name", remedies.for_no_prime(self.vocabulary), start)
        result = expectation(self.graph, inner)
        if self.graph.levels[result] > MAX_LEVELS:
            problem = f"means lie within each other deeper than the limit of {MAX_LEVELS} levels"
            self._fail(problem, "Use fewer.", start)
        return result

    def _call(self, name: str) -> int:
        start = self.at
        self.at += 1
        if not self._take("("):
            example = f"{name}(x1)" if FUNCTIONS[name][0] == 1 else f"{name}(x1, 2)"
            power = f" For a power of it, write {example}^2." * (self.tokens[self.at] in ("^", "**"))
            remedy = f"Follow it with round brackets, as in {example}.{power}"
            self._fail(f"{name} is a function", remedy, start)
        operands, commas = [self._inner()], []
        while self._take(","):
            commas.append(self.at - 1)
            operands.append(self._inner())
        self._expect(")")
        if name in AGGREGATES and (len(operands) == 1 or name not in FUNCTIONS):
            return self._aggregate(name, operands, start)
        count, build = FUNCTIONS[name]
        if len(operands) > (count or 2):
            self._refuse_split_number(commas)
        if len(operands) != (count or max(2, len(operands))):
            wanted = counted(count, "argument") if count else "2 or more arguments"
            self._fail(f"{name} is given {counted(len(operands), 'argument')}", f"Give it {wanted}.", start)
        if name == "sign" and self.graph.is_paired(operands[0]) and not self.vocabulary.conditions:
            problem = "the mean of a jump between the player and a draw has a slope that cannot be computed"
            self._fail(problem, "Smooth the jump, as in tanh((x1 - x1')/0.05).", start)
        return build(self.graph, *operands)

    def _aggregate(self, name: str, operands: list[int], start: int) -> int:
        if not self.vocabulary.shared:
            problem = f"{name} is given 1 argument" if name in FUNCTIONS else f"unknown function {name!r}"
            remedy = "Give it 2 or more arguments." if name in FUNCTIONS else "Write the terms out."
            if self.vocabulary.definable:
                remedy += f" For {name}(x) over all players, give players, and one payoff for them all."
        elif len(operands) != 1:
            problem = f"{name} is given {len(operands)} arguments"
            remedy = "Give it 1, which runs over the players."
        elif self.graph.nodes[operands[0]].kind == "variable":
            problem = f"{name} runs over the players, but is given one player's strategy"
            remedy = "Leave out the player's number."
        elif self.graph.is_paired(operands[0]):
            problem = f"{name} runs over both primed and unprimed strategies"
            remedy = "Put E inside it, as in sum(E(x*x')), or keep the two apart, as in E(sum(x)*sum(x'))."
        else:
            return AGGREGATES[name](self.graph, operands[0])
        return self._fail(problem, remedy, start)

    def _expect(self, closing: str) -> None:
        if self._take(closing) is not None:
            return
        token = self.tokens[self.at]
        if token == END:
            self._fail("a bracket is never closed", "Add the missing ). In YAML, put a formula in quotes.")
        if token in ("if", "for", "and", "or", "in", "is") and token not in self.symbols:
            self._fail(f"{token!r} is not allowed", remedies.NOT_PYTHON)
        if token == "(" or is_name(token) or is_number(token):
            before, after = self.tokens[self.at - 1][:30], token[:30]
            remedy = f"Write a product with *, as in {before}*{after}"
            if is_number(before) and _THOUSANDS.fullmatch(after):
                remedy = f"Write a number in one piece, as in {before}{after.replace('_', '')}"
            self._fail(f"an operator is missing between {before!r} and {after!r}", remedy)
        self._unexpected(token)

    def _refuse_equation(self) -> None:
        """A left side, as in ``u1(x1, x2) = ...``, would otherwise be taken for an unknown name."""
        if "=" not in self.tokens:
            return
        at = self.tokens.index("=")
        if self.vocabulary.conditions:
            self._fail("'=' is not allowed here", "Give the formula alone, and compare with == or <.", at)
        if not {*self.tokens[:at]} & {*"+-*/^<>!"}:
            self._fail("a formula has no left side", "Give only what follows the = sign.", at)

    def _refuse_hidden_product(self, token: str) -> None:
        """``2e1`` is a number, but beside a strategy ``e1`` it is as likely a product without its sign."""
        if not (match := _SCIENTIFIC.fullmatch(token)):
            return
        factor, rest = match.groups()
        # Nobody writes e - 3 as 1e-3, nor e - 5 with the 05 that programs print.
        is_sum = rest[0] in self.symbols and rest[1] in "+-" and factor != "1" and rest[2] != "0"
        if rest in self.symbols or is_sum:
            product = f"{factor[:30]}*{rest[:30]}"
            problem = f"{shown(token)} may be the number {float(token):.12g} or the product {product}"
            self._fail(problem, f"Write {product}, or {factor[:30]}*10^{rest[1:30]} for the number.")

    def _refuse_split_number(self, commas: list[int]) -> None:
        """``min(x1, 1,000)`` and ``max(x1, 0,5)`` would parse, with a number cut into two arguments."""
        for at in commas:
            opening, left, _, right, closing = self.tokens[at - 2 : at + 3]
            joined = self.starts[at + 1] == self.starts[at - 1] + len(left) + 1
            if not (joined and left.isdigit() and is_number(right)):
                continue
            both_alone = opening in ("(", ",") and closing in (")", ",") and right.isdigit()
            if both_alone or re.match("0[0-9]", right):
                problem = f"{shown(f'{left},{right}')} may be one number or two arguments"
                remedy = "Write a number with a decimal point and no thousands separator"
                self._fail(problem, f"{remedy}, or put a blank after the comma.", at - 1)

    def _unexpected(self, token: str) -> NoReturn:
        before, after = self.tokens[self.at - 1], self.tokens[self.at + 1]
        remedy = remedies.for_sign(token, before, after, self.vocabulary.conditions)
        self._fail(f"{shown(token)} is not allowed here", remedy)

    def _fail(self, problem: str, remedy: str, at: int | None = None) -> NoReturn:
        position = self.starts[self.at if at is None else at]
        first, last = max(0, position - 30), position + 30
        excerpt = "..." * (first > 0) + self.text[first:last] + "..." * (last < len(self.text))
        raise InputError(f"{self.label}, character {position + 1} of {excerpt!r}: {problem}. {remedy}")
