"""Misspelt and misplaced keys, refused before the slow imports. What is in doubt is left to the parser."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

from lightning_gamedyn.cli import declared
from lightning_gamedyn.cli.config_files import closest, suggestion
from lightning_gamedyn.errors import InputError

SEE_HELP = "`gamedyn fit --help` lists the options."

_TOP_KEYS = ["model", "trainer", "default_callbacks", "ckpt_path", "online", "seed_everything"]
_SPEC_KEYS = ["class_path", "init_args", "dict_kwargs"]
# The sections that hold the arguments of one class.
_SECTIONS = {
    "model": "lightning_gamedyn.GameDynamics",
    "trainer": "lightning.pytorch.Trainer",
    "model.solver": "lightning_gamedyn.SolverOptions",
}
# The settings that hold a class of the user's choice, and the modules in which a bare name is looked for.
HOMES = {
    "model.game": ["lightning_gamedyn.games"],
    "model.initial": ["lightning_gamedyn.initial"],
    "model.field": ["lightning_gamedyn"],
    "trainer.callbacks": ["lightning_gamedyn.callbacks", "lightning.pytorch.callbacks"],
    "trainer.logger": ["lightning.pytorch.loggers"],
    "trainer.profiler": ["lightning.pytorch.profilers"],
    "trainer.strategy": ["lightning.pytorch.strategies"],
}


def built_in(holder: str) -> list[str]:
    """Return the names of the games, or of the starts."""
    return [
        name for name in declared.exported(*HOMES[holder]) if name not in ("Game", "Initial", "Population")
    ]


def check_keys(given: Iterable[tuple[str, Any]]) -> None:
    """Refuse any of the dotted keys, each with its value, that is no setting."""
    chosen: dict[str, Any] = {}
    for key, value in given:
        path = key.removesuffix("+").split(".")
        for depth, name in enumerate(path):
            known = _keys_of(".".join(path[:depth]))
            if known and name not in known and not (depth > 1 and name in _SPEC_KEYS):
                raise InputError(unknown(key, depth))
        if path == ["trainer"]:
            # A file or a mapping, which may name other classes.
            chosen.clear()
        if (holder := ".".join(path[:2])) in HOMES:
            _check_class(holder, path[2:], value, chosen)


def check_arguments(holder: str, class_path: str, names: Iterable[str], known: Sequence[str] | None) -> None:
    """Refuse a name that the class does not take, if it is ``known`` which it does."""
    kind = class_path.rpartition(".")[2]
    for name in names:
        if known is not None and name not in known:
            raise InputError(
                f"{holder}: {kind} has no argument {name}.{suggestion(name, [*known, 'init_args'])}"
                f"{_home_of(name, f'{holder}.init_args')} {kind} takes {', '.join(known) or 'none'}."
            )


def unknown(key: str, depth: int = 0) -> str:
    """Return what to say of a dotted key, whose part at this depth is no setting."""
    path = key.split(".")
    section, name = ".".join(path[:depth]), path[depth]
    sections = _all_sections()
    # Of equal names the last stands, which is the section's own.
    homes = {known: home for home in [*sections, section] for known in sections.get(home, [])}
    meant = closest(name, homes)
    hint = (
        f" Did you mean {'.'.join([homes[meant], meant, *path[depth + 1 :]]).lstrip('.')}?" if meant else ""
    )
    return f"{key} is not a setting.{hint}{_home_of(name, section)} {SEE_HELP}"


@cache
def _keys_of(section: str) -> list[str]:
    if section in _SECTIONS:
        return declared.arguments(_SECTIONS[section]) or []
    return [] if section else _TOP_KEYS


def _all_sections() -> dict[str, list[str]]:
    sections = {section: _keys_of(section) for section in ("", *_SECTIONS)}
    for holder in ("model.game", "model.initial"):
        taken = [_taken_by(holder, kind) or [] for kind in built_in(holder)]
        sections |= {holder: _SPEC_KEYS, f"{holder}.init_args": sum(taken, [])}
    return sections


def _home_of(name: str, found_under: str) -> str:
    """Return a sentence on where a key belongs, or nothing if no other section has it."""
    homes = [section for section, keys in _all_sections().items() if name in keys]
    if not homes or found_under in homes:
        return ""
    if homes == [""]:
        return f" {name} belongs at the top level, with no indentation."
    return f" {name} belongs under {' or '.join(homes)}: move it there, and match the indentation."


def _taken_by(holder: str, class_path: str) -> list[str] | None:
    homes = (f"{home}.{class_path}" for home in HOMES[holder] if class_path in declared.exported(home))
    return declared.arguments(class_path if "." in class_path else next(homes, ""))


def _check_class(holder: str, path: list[str], value: Any, chosen: dict[str, Any]) -> None:
    """Check the arguments of a callback or the like. ``chosen`` keeps the class that each key last named."""
    if path and path != ["class_path"]:
        # A flag for one argument, of the class that was named before.
        value = {"init_args": dict.fromkeys(path[1:2] if path[0] == "init_args" else path[:1])}
    for entry in value if isinstance(value, list) else [value]:
        spec = entry if isinstance(entry, dict) else {"class_path": entry}
        kind = chosen[holder] = spec.get("class_path", chosen.get(holder))
        stray = [name for name in spec if str(name).partition(".")[0] not in _SPEC_KEYS]
        if "class_path" in spec and stray:
            hint = suggestion(str(stray[0]), _SPEC_KEYS) or " Indent the class's arguments under init_args."
            raise InputError(f"{holder}: {stray[0]} stands beside class_path.{hint}")
        if isinstance(kind, str) and isinstance(spec.get("init_args"), dict):
            names = [str(name).partition(".")[0].removesuffix("+") for name in spec["init_args"]]
            check_arguments(holder, kind, [n for n in names if n not in _SPEC_KEYS], _taken_by(holder, kind))
