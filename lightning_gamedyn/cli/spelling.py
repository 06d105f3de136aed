"""The keys of configs and flags, checked before the slow imports. What is in doubt is left to the parser."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from lightning_gamedyn.cli import declared
from lightning_gamedyn.cli.config_files import suggestion
from lightning_gamedyn.cli.misplaced import TOP_KEYS, model_keys, trainer_keys
from lightning_gamedyn.errors import InputError

SEE_HELP = "`gamedyn fit --help` lists the options."

_COMMAND_FLAGS = ("config", "help", "print_config", "print_shtab")
_SPEC_KEYS = ("class_path", "init_args", "dict_kwargs")
# The settings that hold classes, and the modules in which a bare name is looked for.
_HOMES = {
    "trainer.callbacks": ("lightning_gamedyn.callbacks", "lightning.pytorch.callbacks"),
    "trainer.logger": ("lightning.pytorch.loggers",),
    "trainer.profiler": ("lightning.pytorch.profilers",),
    "trainer.strategy": ("lightning.pytorch.strategies",),
    "model.field": ("lightning_gamedyn",),
}


def unknown(name: str, options: Sequence[str]) -> str:
    """Return what to say of a key that is none of the ``options``."""
    same_end = [option for option in options if option.endswith("." + name.lstrip("-"))]
    hint = f" Did you mean {same_end[0]}?" if same_end else suggestion(name.lstrip("-"), options)
    return f"{name} is not a setting.{hint} {SEE_HELP}"


def check_fit(words: Sequence[str]) -> None:
    """Refuse a misspelt key among the words for ``fit``'s parser, in which each config is JSON text."""
    solver = declared.arguments("lightning_gamedyn.SolverOptions") or []
    sections = {"model": model_keys(), "trainer": trainer_keys(), "model.solver": solver}
    options = [*TOP_KEYS, *(f"{section}.{key}" for section, keys in sections.items() for key in keys)]
    chosen: dict[str, Any] = {}
    for key, value in _settings(words):
        path = key.removesuffix("+").split(".")
        known = path[0] in (*TOP_KEYS, *_COMMAND_FLAGS)
        for depth in range(1, len(path)):
            if keys := sections.get(".".join(path[:depth])):
                known &= path[depth] in (*keys, "help", *_SPEC_KEYS)
        if not known:
            raise InputError(unknown(key, options))
        if path == ["trainer"]:
            # A file or a mapping, which may name other classes.
            chosen.clear()
        if (holder := ".".join(path[:2])) in _HOMES:
            _check_class(holder, path[2:], value, chosen)


def _settings(words: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """Yield each dotted key with its value, in order."""
    for word, following in zip(words, [*words[1:], None], strict=False):
        flag, equals, text = word.partition("=")
        if flag == "--config":
            yield from _flattened("", json.loads(text))
        elif flag.startswith("--") and flag[2:]:
            yield flag[2:], text if equals else following


def _flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if key in ("", "model", "trainer", "model.solver") and isinstance(value, dict):
        for name, entry in value.items():
            yield from _flattened(f"{key}.{name}" if key else name, entry)
    else:
        yield key, value


def _check_class(holder: str, path: list[str], value: Any, chosen: dict[str, Any]) -> None:
    """Check the arguments of a callback or the like. ``chosen`` keeps the class that each key last named."""
    if path and path != ["class_path"]:
        names = path[1:2] if path[0] == "init_args" else path[:1]
        _check_arguments(holder, chosen.get(holder), {*names} - {"help", *_SPEC_KEYS})
        return
    for entry in value if isinstance(value, list) else [value]:
        spec = entry if isinstance(entry, dict) else {"class_path": entry}
        chosen[holder] = spec.get("class_path")
        stray = [name for name in spec if name.partition(".")[0] not in _SPEC_KEYS]
        if "class_path" in spec and stray:
            hint = suggestion(stray[0], _SPEC_KEYS) or " Indent the class's arguments under init_args."
            raise InputError(f"{holder}: {stray[0]} stands beside class_path.{hint}")
        if isinstance(spec.get("init_args"), dict):
            _check_arguments(holder, chosen[holder], spec["init_args"])


def _check_arguments(holder: str, class_path: Any, names: Iterable[str]) -> None:
    if not isinstance(class_path, str):
        return
    homes = (f"{home}.{class_path}" for home in _HOMES[holder] if class_path in declared.exported(home))
    known = declared.arguments(class_path if "." in class_path else next(homes, ""))
    for name in (name.partition(".")[0].removesuffix("+") for name in names):
        if known is not None and name not in known:
            kind = class_path.rpartition(".")[2]
            raise InputError(
                f"{holder}: {kind} has no argument {name}.{suggestion(name, known)} "
                f"{kind} takes {', '.join(known) or 'none'}."
            )
