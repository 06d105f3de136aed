"""What to say of a misspelt or misplaced key, and jsonargparse's complaints in a sentence or two."""

import inspect
import re
from collections.abc import Iterable
from pkgutil import resolve_name
from typing import Any

from lightning_gamedyn.cli.config_files import closest, suggestion
from lightning_gamedyn.errors import InputError

_SEE_HELP = "`gamedyn fit --help` lists the options."
_KINDS = {"float": "a number", "int": "a whole number", "bool": "true or false", "Sequence": "a list"}
_SPEC_KEYS = ["class_path", "init_args", "dict_kwargs"]
# The arguments of GameDynamics are listed, so that a command with no fit need not import Lightning.
_KEYS = {
    "": ["model", "trainer", "default_callbacks", "ckpt_path", "online", "seed_everything"],
    "model": "game initial t_end tolerance dt seed samples chunk_size field solver".split(),  # noqa: SIM905
}
_CLASSES = {"trainer": "lightning.pytorch.Trainer", "model.solver": "lightning_gamedyn.SolverOptions"}
# The modules in which a bare class name is looked for.
HOMES = {"model.game": "lightning_gamedyn.games", "model.initial": "lightning_gamedyn.initial"}


def built_in(holder: str) -> list[str]:
    """Return the names of the games, or of the starts."""
    exported = resolve_name(HOMES[holder]).__all__
    return [name for name in exported if name not in ("Game", "Initial", "Population")]


def parameters(kind: Any) -> dict[str, inspect.Parameter]:
    """Return the arguments that a class takes by name."""
    _, *taken = inspect.signature(kind.__init__).parameters.values()
    return {p.name: p for p in taken if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def check_keys(given: Iterable[tuple[str, Any]]) -> None:
    """Refuse any of the dotted keys, each with its value, that is no setting."""
    for key, value in given:
        path = key.removesuffix("+").split(".")
        for depth, name in enumerate(path):
            known = _keys_of(".".join(path[:depth]))
            if known and name not in known and not (depth > 1 and name in _SPEC_KEYS):
                raise InputError(_unknown(key, depth))
        for spec in value if isinstance(value, list) else [value]:
            # The parser would blame class_path for these.
            names = map(str, spec) if isinstance(spec, dict) and "class_path" in spec else []
            if stray := [name for name in names if name.partition(".")[0] not in _SPEC_KEYS]:
                hint = suggestion(stray[0], _SPEC_KEYS) or " Indent the class's arguments under init_args."
                raise InputError(f"{'.'.join(path)}: {stray[0]} stands beside class_path.{hint}")


def no_argument(holder: str, kind: type, name: str) -> str:
    """Return what to say of a name that the class under the key ``holder`` does not take."""
    known = parameters(kind)
    return (
        f"{holder}: {kind.__name__} has no argument {name}.{suggestion(name, [*known, 'init_args'])}"
        f"{_home_of(name, f'{holder}.init_args')} {kind.__name__} takes {', '.join(known) or 'none'}."
    )


def _unknown(key: str, depth: int = 0) -> str:
    """Return what to say of a dotted key, whose part at this depth is no setting."""
    path = key.split(".")
    section, name = ".".join(path[:depth]), path[depth]
    sections = _all_sections()
    # Of equal names the last stands, which is the section's own.
    homes = {known: home for home in [*sections, section] for known in sections.get(home, [])}
    meant = closest(name, homes)
    hint = meant and f" Did you mean {'.'.join([homes[meant], meant, *path[depth + 1 :]]).lstrip('.')}?"
    return f"{key} is not a setting.{hint or ''}{_home_of(name, section)} {_SEE_HELP}"


def _keys_of(section: str) -> list[str]:
    return [*parameters(resolve_name(_CLASSES[section]))] if section in _CLASSES else _KEYS.get(section, [])


def _all_sections() -> dict[str, list[str]]:
    sections = {section: _keys_of(section) for section in _KEYS | _CLASSES}
    for holder, home in HOMES.items():
        taken = [name for kind in built_in(holder) for name in parameters(resolve_name(f"{home}:{kind}"))]
        sections |= {holder: _SPEC_KEYS, f"{holder}.init_args": taken}
    return sections


def _home_of(name: str, found_under: str) -> str:
    """Return a sentence on where a key belongs, or nothing if no other section has it."""
    homes = [section for section, keys in _all_sections().items() if name in keys]
    if not homes or found_under in homes:
        return ""
    if homes == [""]:
        return f" {name} belongs at the top level, with no indentation."
    return f" {name} belongs under {' or '.join(homes)}: move it there, and match the indentation."


def own_error(error: BaseException | None) -> InputError | None:
    """Return the package's own error, if jsonargparse has wrapped one in this."""
    while error is not None and not isinstance(error, InputError):
        error = error.__cause__ or error.__context__
    return error


def complaint(message: str) -> str:
    """Return what to say for a message of the parser."""
    # A value fails once for each type that the setting may have, and the first class named is the one meant.
    message = re.split(r"- (Problem with given class_path 'lightning.Callback'|Not a valid sub)", message)[0]
    message = re.sub(r"Given value type: .*", "", message)
    keys = re.findall(r'Parser key "([^"]+)"', message)
    owners = re.findall(r"class_path '([\w.]+)'", message)
    place = f"{keys[0]}: {owners[-1].rpartition('.')[2]}" if keys and owners else ".".join(keys[:2])
    if found := re.search(r"Expected a dot import path string: (.*)", message):
        ours = resolve_name("lightning_gamedyn.callbacks").__all__ if "callbacks" in place else []
        hint = suggestion(found[1], ours)
        return f"{place} names {found[1]}, which is unknown.{hint} Write your own as file_name.ClassName."
    if found := re.search(r"No module named '([\w.]+)'", message):
        return f"{place}: there is no {found[1]}.py beside the config or in the working directory."
    if found := re.search(r"unrecognized arguments: ([^\s=]+)|Option '([^']+)' is not accepted", message):
        name = (found[1] or found[2]).lstrip("-")
        if keys and owners:
            return no_argument(keys[0], resolve_name(owners[-1]), name)
        return f"{place} has no argument {name}. {_SEE_HELP}" if keys else _unknown(name)
    if found := re.search(r"arguments are required: ([\w., ]+)", message):
        return f"{place or 'The fit'} needs {found[1]}. Give it in the config, or as a flag."
    values = re.findall(r"(?:Got|Given) value: (.*)", message)
    if keys and values:
        innermost = message.rpartition("Parser key")[2]
        kinds = [text for name, text in _KINDS.items() if re.search(rf"class '[\w.]*\b{name}'", innermost)]
        if choices := dict.fromkeys(re.findall(r"Literal\[(.*?)\]", innermost)):
            kinds.append(f"one of {', '.join(choices)}")
        if keys[-1].endswith("t_end"):
            kinds.append("inf for the law at rest")
        remedy = f"Give {' or '.join(dict.fromkeys(kinds))}." if kinds else _SEE_HELP
        subject = f"{place}'s {keys[-1]}" if owners and keys[1:] else place
        return f"{subject} cannot be {values[0][:80]}. {remedy}"
    return f"{' '.join(message.split())[:500].rstrip('.')}. {_SEE_HELP}"
