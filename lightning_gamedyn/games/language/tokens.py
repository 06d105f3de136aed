"""The words and signs of a formula."""

import re

END = ""
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"

# Signs as word processors and PDFs write them. One character stands for one, so positions stay true.
_TYPESET = str.maketrans("−–‐‑×·⋅∗÷⁄∕\u200b\ufeff′’", "----****///  ''")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NAME = rf"[^\W\d{SUPERSCRIPTS}][^\W{SUPERSCRIPTS}]*"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|[{SUPERSCRIPTS}]+|\*\*|[<>=]=|\S")


def tokenize(text: str) -> tuple[list[str], list[int]]:
    """Return the tokens, closed by ``END``, and the position of each."""
    matches = list(_TOKEN.finditer(text.translate(_TYPESET)))
    return [*(match[0] for match in matches), END], [*(match.start() for match in matches), len(text)]


def is_number(token: str) -> bool:
    return token != END and token != "." and token[0] in "0123456789."


def is_name(token: str) -> bool:
    return token[:1].isalpha() or token.startswith("_")
