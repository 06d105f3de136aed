"""Finding and reading YAML configs, however they were saved."""

import difflib
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import yaml

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io.text import decode, read_bytes
from lightning_gamedyn.quoting import shown

MAX_BYTES = 100_000_000

_PACKAGE = Path(__file__).parent.parent
_QUOTED_PATH = re.compile(r'(\b(?:source|default_root_dir|ckpt_path):[ \t]*)"([^"\n]*\\[^"\n]*)"')
_CODE_FENCE = re.compile(r"^```\w*[ \t]*(?=\r|$)", re.MULTILINE)  # as copied from a page
_DELIBERATE_ESCAPE = re.compile(r"\\\\|\\x[89A-F][0-9A-F]|\\u[0-9A-Fa-f]{4}|\\U[0-9A-Fa-f]{8}")


def shipped(kind: str) -> dict[str, Path]:
    """Return the shipped ``"configs"`` or ``"callbacks"`` by name."""
    # A wheel holds them inside the package, a checkout beside it.
    installed = _PACKAGE / f"shipped_{kind}"
    folder = installed if installed.is_dir() else _PACKAGE.parent / kind
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def locate(name: str) -> Path:
    """Return the file that a value of ``--config`` stands for. The user's own files come first."""
    path = Path(name).expanduser()
    known = shipped("configs") | shipped("callbacks")
    if found := find(name, Path()) or find(f"{name}.yaml", Path()) or known.get(name.removesuffix(".yaml")):
        return found
    if find("config.yaml", path):
        raise InputError(f"--config {name} is a folder. Give the file in it: {path / 'config.yaml'}.")
    nearby = [file.name for file in Path().glob("*.y*ml")]
    raise InputError(
        f"--config {shown(name)} is neither a file nor a shipped config."
        f"{suggestion(name, [*known, *nearby])} The shipped configs are {', '.join(shipped('configs'))}, "
        f"and the callback stacks are {', '.join(shipped('callbacks'))}."
    )


def find(name: str, *folders: Path) -> Path | None:
    """Return the first file or pipe of that name in the folders. The name may have backslashes."""
    for folder, spelling in product(folders, (name, name.replace("\\", "/"))):
        with suppress(OSError, ValueError):
            if (path := folder / Path(spelling).expanduser()).exists() and not path.is_dir():
                return path
    return None


def closest(wrong: str, known: Iterable[str]) -> str | None:
    by_lower_case = {name.lower(): name for name in known}
    return next(map(by_lower_case.get, difflib.get_close_matches(wrong.lower(), by_lower_case)), None)


def suggestion(wrong: str, known: Iterable[str]) -> str:
    return f" Did you mean {meant}?" if (meant := closest(wrong, known)) else ""


def read(path: Path) -> dict[str, Any]:
    try:
        text = decode(read_bytes(path, MAX_BYTES, "Give a YAML config."))
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    return mapping(text, str(path))


def mapping(text: str, origin: str) -> dict[str, Any]:
    text = _CODE_FENCE.sub("", text.replace("\xa0", " "))
    content = parse(_QUOTED_PATH.sub(_keep_backslashes, text), origin)
    if not isinstance(content, dict):
        found = "nothing" if content is None or not text.strip() else shown(content)
        raise InputError(
            f"{origin} holds {found}, not a config. A config has a section model, with game, initial and "
            "t_end indented below it."
        )
    return content


def parse(text: str, origin: str) -> Any:
    """Return the value of YAML text, in which ``1e-3`` is a number."""
    from jsonargparse import get_loader  # It takes a while to import, and many commands read no YAML.

    try:
        yaml.compose(text, _NoRepeats)
        return get_loader("yaml")(with_nulls(text))
    except InputError as error:
        raise InputError(f"{origin} gives {error}. Keep one of them.") from None
    except RecursionError:
        raise InputError(f"{origin} nests its lists or sections too deeply to be read. Flatten it.") from None
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        lines = text.splitlines() or [""]
        row = min(mark.line if mark else 0, len(lines) - 1)
        remedy = "Check the indentation and the brackets, and put each formula in quotes."
        if "\t" in lines[row]:
            remedy = "YAML allows no tabs: use spaces."
        raise InputError(
            f"{origin}, line {row + 1}, {shown(lines[row].strip())}, is not valid YAML: "
            f"{error.problem}. {remedy}"
        ) from None
    except (yaml.YAMLError, ValueError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"{origin} is not YAML: {reason}. Save the config as plain text.") from None


def with_nulls(text: str) -> str:
    """Return YAML text with null for each bare ``None``, which is how a sweep's agent writes it.

    >>> with_nulls("[0, None, 'None']")
    "[0, null, 'None']"
    """
    with suppress(yaml.YAMLError):
        for token in list(yaml.scan(text)) if "None" in text else []:
            if isinstance(token, yaml.ScalarToken) and token.plain and token.value == "None":
                text = f"{text[: token.start_mark.index]}null{text[token.end_mark.index :]}"
    return text


def _keep_backslashes(match: re.Match[str]) -> str:
    # In double quotes YAML would read the \n of "data\new.csv" as a line break.
    key, path = match.groups()
    if "\\" not in _DELIBERATE_ESCAPE.sub("", path):
        return match[0]
    return key + "'" + path.replace("'", "''") + "'"


class _NoRepeats(yaml.SafeLoader):
    """The YAML library keeps the last of two equal keys without a word."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        lines: dict[str, int] = {}
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            line = key.start_mark.line + 1
            if key.value in lines:
                raise InputError(f"{key.value} twice, on lines {lines[key.value]} and {line}")
            lines[key.value] = line
        return node
