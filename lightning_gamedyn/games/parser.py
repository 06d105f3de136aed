"""Reads a payoff into a graph. The text is matched against this grammar, and never run.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = {"+" | "-"} atom [("^" | "**") signed]
atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NoReturn

from lightning_gamedyn.arguments import counted, shown
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.expression import Graph

MAX_LENGTH = 1_000_000
MAX_NESTING = 100

_ONE_ARGUMENT = (
    *("abs", "sign", "exp", "expm1", "log", "log1p", "erf", "sigmoid", "softplus"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)


def _operation(kind: str) -> Callable[..., int]:
    return lambda g, *operands: g.call(kind, *operands)


# Each function's number of arguments (None for two or more), and how it is built.
FUNCTIONS: dict[str, tuple[int | None, Callable[..., int]]] = {
    **{name: (1, _operation(name)) for name in _ONE_ARGUMENT},
    **{f"arc{name}": (1, _operation(f"a{name}")) for name in ("sin", "cos", "tan")},
    "ln": (1, _operation("log")),
    "log2": (1, lambda g, a: g.scale(1 / math.log(2), g.call("log", a))),
    "log10": (1, lambda g, a: g.scale(1 / math.log(10), g.call("log", a))),
    "sqrt": (1, lambda g, a: g.power(a, 0.5)),
    "pow": (2, _operation("pow")),
    "min": (None, lambda g, *operands: reduce(lambda a, b: g.call("min", a, b), operands)),
    "max": (None, lambda g, *operands: reduce(lambda a, b: g.call("max", a, b), operands)),
}

# Signs as word processors and PDFs write them. One character stands for one, so positions stay true.
_TYPESET = str.maketrans("−–‐‑×·⋅∗÷⁄∕\u200b\ufeff", "----****///  ")
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*|\*\*|\S"
)
_END = ""
_REMEDIES = {
    _SUPERSCRIPTS: "Write a power with ^, as in x1^2.",
    "[]{}": "Group with round brackets, and name strategies without an index, as in x1.",
    "<>=!?:": "Give only an arithmetic expression. For cases, use min, max, abs or sign.",
    ",": "Write decimals with a point and no thousands separator, and give each player their own payoff.",
    ".": "Write functions without a prefix, as in exp(x1).",
    "|": "Write an absolute value as abs(...).",
    "%": "Write a percentage as a fraction, as in 0.05.",
    ")": "Check that the brackets match, and that no term is missing.",
    "*/^": "Put a number, a name or a bracket on both sides of each operator.",
}
_NOT_PYTHON = "A payoff is not Python: use numbers, names, + - * / ^, round brackets and functions like exp."


def parse(text: str, graph: Graph, symbols: Mapping[str, int], label: str) -> int:
    """Return the node of ``text``. ``symbols`` gives each known name's node, and ``label`` starts errors."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{label} has {len(text):,} characters, above the limit of {MAX_LENGTH:,}. "
            "Shorten it, or write the game as a subclass of Game."
        )
    if not text.strip():
        raise InputError(f"{label} is empty. Give a formula, such as (16 - x1 - x2) * x1.")
    return _Parser(text.translate(_TYPESET), graph, symbols, label).whole()


def _is_number(token: str) -> bool:
    return token != _END and token != "." and token[0] in "0123456789."


def _is_name(token: str) -> bool:
    return token[:1].isalpha() or token.startswith("_")


class _Parser:
    def __init__(self, text: str, graph: Graph, symbols: Mapping[str, int], label: str) -> None:
        self.text, self.graph, self.symbols, self.label = text, graph, symbols, label
        self.tokens = [*_TOKEN.findall(text), _END]
        self.at = 0
        self.depth = -1

    def whole(self) -> int:
        try:
            result = self._sum()
        except ArithmeticError:
            remedy = "Look for a division by 0, a huge power, or a root or logarithm of a negative number."
            self._fail("a constant part is not a finite number", remedy, self.at - 1)
        self._expect(_END)
        return result

    def _take(self, *choices: str) -> str | None:
        token = self.tokens[self.at]
        if token not in choices:
            return None
        self.at += 1
        return token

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
        if token in self.symbols:
            self.at += 1
            return self.symbols[token]
        if _is_number(token):
            self.at += 1
            return self.graph.constant(float(token))
        if self._take("("):
            result = self._sum()
            self._expect(")")
            return result
        if token in FUNCTIONS:
            return self._call(token)
        if _is_name(token):
            self._unknown(token)
        if token != _END:
            self._unexpected(token)
        return self._fail("the formula ends too early", "Add the missing term, or remove the last operator.")

    def _call(self, name: str) -> int:
        start = self.at
        self.at += 1
        if not self._take("("):
            self._fail(f"{name} is a function", f"Put its argument in brackets, as in {name}(x1).", start)
        operands = [self._sum()]
        while self._take(","):
            operands.append(self._sum())
        self._expect(")")
        count, build = FUNCTIONS[name]
        if len(operands) != (count or max(2, len(operands))):
            wanted = counted(count, "argument") if count else "2 or more arguments"
            self._fail(f"{name} is given {counted(len(operands), 'argument')}", f"Give it {wanted}.", start)
        return build(self.graph, *operands)

    def _expect(self, closing: str) -> None:
        if self._take(closing) is not None:
            return
        token = self.tokens[self.at]
        if token == _END:
            self._fail("a bracket is never closed", "Add the missing ).")
        if token in ("if", "for", "and", "or", "in", "is") and token not in self.symbols:
            self._fail(f"{token!r} is not allowed", _NOT_PYTHON)
        if token == "(" or _is_name(token) or _is_number(token):
            before, after = self.tokens[self.at - 1][:30], token[:30]
            self._fail(
                f"an operator is missing between {before!r} and {after!r}",
                f"Write a product with *, as in {before}*{after}",
            )
        self._unexpected(token)

    def _unexpected(self, token: str) -> NoReturn:
        remedy = next((text for signs, text in _REMEDIES.items() if token[0] in signs), _NOT_PYTHON)
        self._fail(f"{token!r} is not allowed here", remedy)

    def _unknown(self, name: str) -> NoReturn:
        following = self.tokens[self.at + 1]
        known = list(FUNCTIONS if following == "(" else self.symbols)
        by_spelling = {_spelling(candidate): candidate for candidate in known}
        close = difflib.get_close_matches(_spelling(name[:100]), by_spelling, n=1)
        guess = f"Did you mean {by_spelling[close[0]]}? " if close else ""
        if following == "(":
            self._fail(
                f"unknown function {shown(name)}", f"{guess}The functions are {', '.join(sorted(known))}."
            )
        if following == ".":
            self._fail(f"unknown name {shown(name)}", f"{_REMEDIES['.']} {_NOT_PYTHON}")
        if name in ("e", "E"):
            guess = "For the exponential, write exp(...). "
        for cut in range(1, min(len(name), 100)):
            if name[:cut] in self.symbols and name[cut:] in self.symbols:
                guess = f"Did you mean {name[:cut]}*{name[cut:]}? "
        listed = ", ".join(known if len(known) <= 20 else [*known[:9], "...", *known[-10:]])
        self._fail(f"unknown name {shown(name)}", f"{guess}Define it in params, or use one of {listed}.")

    def _fail(self, problem: str, remedy: str, at: int | None = None) -> NoReturn:
        starts = [*(match.start() for match in _TOKEN.finditer(self.text)), len(self.text)]
        position = starts[self.at if at is None else at]
        first, last = max(0, position - 30), position + 30
        excerpt = "..." * (first > 0) + self.text[first:last] + "..." * (last < len(self.text))
        raise InputError(f"{self.label}, character {position + 1} of {excerpt!r}: {problem}. {remedy}")


def _spelling(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
