"""What to tell someone whose formula does not parse, from what they most likely meant."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from lightning_gamedyn.games.language.tokens import END, SUPERSCRIPTS, is_name, is_number, tokenize

NOT_PYTHON = "A formula is not Python: use numbers, names, + - * / ^, round brackets and functions like exp."
NOT_FINITE = (
    "a constant part is not a finite number",
    "Look for a division by 0, a huge power, or a root or logarithm of a negative number.",
)

_NO_PREFIX = "Write functions without a prefix, as in exp(x1)."
_FOR_SIGNS = {
    "[]{}": "Group with round brackets, as in (a + b)*x1 and x1^(1/2).",
    "<>=!?:≤≥≠": "Give only an arithmetic expression. For cases, use min, max, abs or sign.",
    ",": "Write decimals with a point and no thousands separator, and give each player their own payoff.",
    ";": "Separate arguments with commas, and give each player their own payoff.",
    ".": _NO_PREFIX,
    "'": "Put one prime on a name, inside a mean, as in E(x1').",
    "|": "Write an absolute value as abs(...).",
    "√": "Write a root as sqrt(...).",
    "%": "Write a percentage as a fraction, as in 0.05.",
    "\\$": r"Write plain text rather than LaTeX, as in a*x1/(1 + x2) for \frac{a x_1}{1 + x_2}.",
    ")": "Check that the brackets match, and that no term is missing.",
    "*/^": "Put a number, a name or a bracket on both sides of each operator.",
}
_NUMBERED = re.compile(r"(.*?)_?([0-9]{1,9})")
_LONGEST_NAME = 100


@dataclass(frozen=True)
class Vocabulary:
    """The names that a formula may use.

    Attributes:
        names: The node of each, but for the functions.
        strategies: Those of them that are strategies.
        definable: Whether the user can add names, with ``params`` and ``strategies``.
        texts: The game's formulas. Together they show what the user takes the strategies to be.
        shared: Whether one formula serves all players, so that it may sum over them.
        conditions: Whether it may hold comparisons. A payoff may not, since players feel only slopes.
    """

    names: Mapping[str, int]
    strategies: Sequence[str]
    definable: bool = True
    texts: Sequence[str] = ()
    shared: bool = False
    conditions: bool = False


def for_sign(token: str, before: str, after: str, conditions: bool = False) -> str:
    """Return the remedy for a sign that is out of place between two other tokens."""
    if token[0] in SUPERSCRIPTS:
        base = before[:30] if is_name(before) or is_number(before) else "(...)"
        return f"Write a power with ^, as in {base}^{_spelling(token[:30]).replace('−', '-')}."
    if conditions and token[0] in "&|!~<>=≠":
        return "Compare with <, <=, >, >= or ==, and join conditions with and, or. Use abs(...) for |...|."
    if token == "." and after in ("^", "*", "/", "**"):
        return f"Write {after} without the dot."
    return next((text for signs, text in _FOR_SIGNS.items() if token[0] in signs), NOT_PYTHON)


def _for_function(name: str, functions: Collection[str], vocabulary: Vocabulary) -> str:
    if any(_stem(strategy) == name for strategy in vocabulary.strategies):
        return _without_index(vocabulary.strategies)
    guess = _closest(name, functions)
    if vocabulary.definable and len(name) == 1:
        guess = f"For a product, define {name} in params and write {name}*(...). "
    return f"{guess}The functions are {', '.join(sorted(functions))}."


def for_no_prime(vocabulary: Vocabulary) -> str:
    name = _stem(vocabulary.strategies[0]) if vocabulary.shared else vocabulary.strategies[0]
    product = " For a product with your E, write E*(...)." * ("E" in vocabulary.names)
    return f"{name} is the player's own strategy. For the population's mean, write E({name}').{product}"


def for_name(name: str, following: str, functions: Collection[str], vocabulary: Vocabulary) -> str:
    """Return the remedy for an unknown name, given the token after it."""
    if following == "(":
        return _for_function(name, functions, vocabulary)
    name, strategies = name[:_LONGEST_NAME], vocabulary.strategies
    numbered = [strategy for strategy in strategies if _stem(strategy) == name.rstrip("_")]
    power = f" {for_sign(following, name, END)}" if following[:1] and following[0] in SUPERSCRIPTS else ""
    if following in ("[", "{") and name == "E":
        return "Write a mean over the population with round brackets, as in E(x1')."
    if following in ("[", "{") and name.casefold() in functions:
        return f"Write it in small letters and with round brackets, as in {name.casefold()}(...)."
    if following in ("[", "{"):
        return _without_index(strategies) + (" Name others in strategies." * vocabulary.definable)
    if name in ("np", "numpy", "math", "torch", "jnp", "sp") and following == ".":
        return f"{_NO_PREFIX} {NOT_PYTHON}"
    if name in ("e", "E") and following in ("^", "**"):
        return "For the exponential, write exp(...)."
    if numbered and vocabulary.shared:
        return f"Did you mean {name.rstrip('_')}?{power}"
    if vocabulary.shared and (stem := re.sub(r"_?[ij]$|_?[0-9]+$", "", name)) in vocabulary.names:
        return f"A bare {stem} is the player's own, and others({stem}) the sum of their rivals'.{power}"
    if numbered:
        return f"The strategies are {_listed(strategies)}, so say which, as in {numbered[0]}.{power}"
    if (guess := _misspelt(name, vocabulary.names)) and vocabulary.shared and guess == name.lower():
        return f"Did you mean {guess}, or the total sum({guess})? {_define(vocabulary)}{power}"
    if guess:
        return f"Did you mean {guess}? {_define(vocabulary)}{power}"
    if advice := _name_the_strategies(name, functions, vocabulary):
        return advice + power
    if parts := [strategy for strategy in strategies if _stem(strategy).casefold() == name.casefold()]:
        terms = " + ".join(parts if len(parts) <= 3 else [parts[0], "...", parts[-1]])
        total = f"sum({_stem(parts[0])})" if vocabulary.shared else f"({terms})"
        return f"If it is the total, write {total} in its place. {_define(vocabulary)}{power}"
    # Among short names, such as q1 and x1, a near miss is another name and no typing error.
    close = _closest(name, vocabulary.names) if len(name) > 3 else ""
    return f"{close}{_define(vocabulary)}{power}"


def _define(vocabulary: Vocabulary) -> str:
    names = _listed(list(vocabulary.names))
    if not vocabulary.definable:
        return f"Use one of {names}."
    return f"Define it in params, name it in strategies, or use one of {names}."


def _without_index(strategies: Sequence[str]) -> str:
    return f"Write a strategy by its name, with no index in brackets. The names are {_listed(strategies)}."


def _misspelt(name: str, names: Collection[str]) -> str | None:
    """Return the known name that differs in case or underscores alone, or two that were run together."""
    for candidate in names:
        if _spelling(candidate).replace("_", "") == _spelling(name).replace("_", ""):
            return candidate
    cuts = (cut for cut in range(1, len(name)) if name[:cut] in names and name[cut:] in names)
    return next((f"{name[:cut]}*{name[cut:]}" for cut in cuts), None)


def _name_the_strategies(name: str, functions: Collection[str], vocabulary: Vocabulary) -> str | None:
    """Return the remedy for a game whose formulas use none of its strategies."""
    used = dict.fromkeys(token for text in vocabulary.texts for token in tokenize(text)[0] if is_name(token))
    if not vocabulary.definable or not used or any(strategy in used for strategy in vocabulary.strategies):
        return None
    if vocabulary.shared:
        stems = list(dict.fromkeys(map(_stem, vocabulary.strategies)))
        advice = f"Give your own name, as in strategies: {name}. Constants go in params."
        is_used = any(stem in used for stem in stems)
        return None if is_used else f"The payoff does not use the strategy, called {_listed(stems)}. {advice}"
    unknown = [
        word[:_LONGEST_NAME] for word in used if word not in vocabulary.names and word not in functions
    ]
    families: dict[str, list[str]] = {}
    for word in unknown:
        families.setdefault(_stem(word), []).append(word)
    count = len(vocabulary.strategies)
    fitting = [words for words in (unknown, *families.values()) if len(words) == count]
    # A cost c1 appears in one payoff, and a strategy in most of them.
    fitting.sort(key=lambda words: -sum(text.count(words[0]) for text in vocabulary.texts))
    example = _listed(sorted(fitting[0], key=lambda word: (len(word), word))) if fitting else f"{name}, ..."
    return (
        f"No payoff uses the strategies, which are called {_listed(vocabulary.strategies)}. "
        f"Give your own names, as in strategies: [{example}]. Constants go in params."
    )


def _stem(name: str) -> str:
    match = _NUMBERED.fullmatch(name)
    return match[1] if match else ""


def _closest(name: str, known: Collection[str]) -> str:
    by_spelling = {_spelling(candidate): candidate for candidate in known}
    close = difflib.get_close_matches(_spelling(name[:_LONGEST_NAME]), by_spelling, n=1)
    return f"Did you mean {by_spelling[close[0]]}? " if close else ""


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 20 else [*names[:9], "...", *names[-10:]])


def _spelling(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
