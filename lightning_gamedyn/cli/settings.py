"""Configs and flags, merged, with the game and the start set apart.

Those two are not left to jsonargparse. Its checks copy a list once for every entry, which takes minutes
for a matrix of 100 players, and the classes check their own arguments with better messages.
Nothing here imports torch until a class is needed, so that a misspelt key is reported at once.
"""

import importlib
import inspect
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lightning_gamedyn.cli import config_files, declared
from lightning_gamedyn.cli.config_files import suggestion, with_nulls
from lightning_gamedyn.cli.misplaced import (
    GAMES,
    STARTS,
    TOP_KEYS,
    built_in,
    home_of,
    model_keys,
    refuse_stray_words,
)
from lightning_gamedyn.cli.user_modules import UserModules
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.quoting import shown


class Choice:
    """A class and its arguments, as a config's ``class_path`` and ``init_args`` give them."""

    def __init__(self, key: str, home: str, base: str) -> None:
        self.key, self._home, self._base = key, home, base
        self.class_path: str | None = None
        self.init_args: dict[str, Any] = {}

    def update(self, path: Sequence[str], value: Any) -> None:
        """Take in the value of the key ``self.key.path``."""
        if list(path) == ["class_path"] or (not path and isinstance(value, str)):
            if self.class_path and self.class_path.split(".")[-1] != str(value).split(".")[-1]:
                self.init_args = {}
            self.class_path = None if value is None else str(value)
        elif list(path) in ([], ["init_args"], ["dict_kwargs"]):
            if not isinstance(value, dict | None):
                raise InputError(f"{'.'.join([self.key, *path])} is {shown(value)}. Give names with values.")
            for name, entry in sorted((value or {}).items(), key=lambda item: item[0] != "class_path"):
                self.update([*path, *str(name).split(".")], entry)
        else:
            _assign(self.init_args, path[1:] if path[0] in ("init_args", "dict_kwargs") else path, value)

    def spec(self) -> dict[str, Any]:
        return {"class_path": self.class_path, "init_args": self.init_args}

    def check_spelling(self) -> None:
        path = self._full_path()
        if (known := declared.arguments(path)) is not None:
            self._refuse_other_than(known, path.rpartition(".")[2])

    def kind(self) -> type:
        module, _, name = self._full_path().rpartition(".")
        problem = f"{self.key}.class_path is {shown(self.class_path)}"
        try:
            kind = getattr(importlib.import_module(module), name, None)
        except ModuleNotFoundError as error:
            if not f"{module}.".startswith(f"{error.name}."):
                raise
            raise InputError(
                f"{problem}, but there is no {module.replace('.', '/')}.py beside the config or in the "
                f"working directory. {self._choices()}"
            ) from None
        base = getattr(importlib.import_module(self._home), self._base)
        if not isinstance(kind, type) or not issubclass(kind, base):
            raise InputError(f"{problem}, but {module} has no subclass of {self._base} called {name}.")
        return kind

    def parameters(self) -> dict[str, inspect.Parameter]:
        """Return the class's named parameters, and refuse an argument that it does not take."""
        kind = self.kind()
        parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]  # type: ignore[misc]
        named = {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            self._refuse_other_than(list(named), kind.__name__)
        return named

    def _choices(self) -> str:
        own = ", or your own class as file_name.ClassName" * (self._home == GAMES)
        return f"Use {', '.join(built_in(self._home))}{own}."

    def _full_path(self) -> str:
        path, known = self.class_path, built_in(self._home)
        if path is None:
            near = [name for name in self.init_args if suggestion(name, ["class_path"])]
            remedy = f"Is {near[0]} meant to be it?" if near else "Give a --config that sets it."
            raise InputError(f"{self.key} has no class_path. {remedy} {self._choices()}")
        problem = f"{self.key}.class_path is {shown(path)}"
        if "." not in path and path not in known:
            raise InputError(f"{problem}, which is unknown.{suggestion(path, known)} {self._choices()}")
        if not all(part.isidentifier() for part in path.split(".")):
            raise InputError(f"{problem}, which is not the name of a class. {self._choices()}")
        return path if "." in path else f"{self._home}.{path}"

    def _refuse_other_than(self, known: list[str], kind: str) -> None:
        for name in self.init_args:
            if name not in known:
                raise InputError(
                    f"{self.key}: {kind} has no argument {name}."
                    f"{suggestion(name, [*known, 'init_args'])}{home_of(name, f'{self.key}.init_args')} "
                    f"{kind} takes {', '.join(known) or 'none'}."
                )

    def build(self) -> Any:
        from lightning_gamedyn.arguments import number

        kind, named = self.kind(), self.parameters()
        arguments = dict(self.init_args)
        for name, value in self.init_args.items():
            if (
                name in named
                and named[name].annotation in (float, "float")
                and not isinstance(value, list | None)
            ):
                arguments[name] = number(name, value, infinite=True)
        missing = [name for name, p in named.items() if p.default is p.empty and name not in arguments]
        if missing:
            raise InputError(f"{self.key}: {kind.__name__} needs {' and '.join(missing)} under init_args.")
        return kind(**arguments)


class Settings:
    """What a command line says, with its ``--config`` files read.

    Attributes:
        game, initial: The two choices, after all configs and flags in their order.
        model: The other keys of ``model``, such as ``t_end``.
        rest: The arguments for the command's own parser. Each config is among them as JSON text.
        files: The configs that were read.
        modules: The user's Python files, which may lie beside a config or in the working directory.
    """

    def __init__(self, args: Sequence[str]) -> None:
        self.game = Choice("model.game", GAMES, "Game")
        self.initial = Choice("model.initial", STARTS, "Initial")
        self.model: dict[str, Any] = {}
        self.rest: list[str] = []
        self.files: list[Path] = []
        words = iter(args)
        for word in words:
            flag = word.partition("=")[0]
            if flag in ("--config", "-c"):
                self.rest.append(f"--config={json.dumps(self._take([], self._config(_value(word, words))))}")
            elif flag in ("--model.game.help", "--model.initial.help"):
                self._print_help(getattr(self, flag.split(".")[1]), _value(word, words))
            elif flag.split(".")[:2] in (["--model"], ["--model", "game"], ["--model", "initial"]):
                left = self._take(flag[2:].split("."), self._flag_value(flag, _value(word, words)))
                self.rest += [f"--config={json.dumps({'model': left})}"] if left else []
            elif flag.startswith("--model.") and not flag.endswith(".help"):
                text = _value(word, words)
                text = _ENDLESS if flag == "--model.t_end" and _is_endless(text) else text
                value = self.model[flag.removeprefix("--model.")] = _with_counts(
                    config_files.parse(text, flag)
                )
                self.rest.append(f"{flag}={value if type(value) is int else with_nulls(text)}")
            else:
                flag, equals, text = word.partition("=") if word.startswith("--") else ("", "", word)
                self.rest.append(flag + equals + with_nulls(text))
        refuse_stray_words(self.rest)
        self.modules = UserModules([*(file.parent for file in reversed(self.files)), Path()])

    def check_spelling(self) -> None:
        """Refuse a class or an argument of the game or the start that is not there."""
        self.game.check_spelling()
        if self.initial.class_path or self.initial.init_args:
            self.initial.check_spelling()

    @property
    def only_asks(self) -> bool:
        """Whether the command is to print its help or its config."""
        flags = [word.partition("=")[0] for word in self.rest]
        return any(flag in ("-h", "--help", "--print_config") or flag.endswith(".help") for flag in flags)

    def _config(self, name: str) -> dict[str, Any]:
        if name.lstrip().startswith("{") or "\n" in name:
            return _find_files(config_files.mapping(name, "--config"), Path())
        path = config_files.locate(name)
        self.files.append(path)
        return _find_files(config_files.read(path), path.parent)

    def _flag_value(self, flag: str, text: str) -> Any:
        if flag.count(".") < 2 and text.endswith((".yaml", ".yml")):
            return self._config(text)
        if flag.endswith(".source") and not text.startswith("["):
            return _find_file(text, Path())
        return _find_files(config_files.parse(text, flag), Path())

    def _take(self, path: list[str], value: Any) -> Any:
        """Note what ``value``, found under the key ``path``, says of the model. Return the remainder."""
        if path[:2] in (["model", "game"], ["model", "initial"]):
            getattr(self, path[1]).update(path[2:], value)
            return _TAKEN
        if path:
            _check_key(path)
        if path == ["model", "t_end"] and _is_endless(value):
            value = _ENDLESS
        if path[:1] == ["model"] and len(path) > 1:
            self.model[".".join(path[1:])] = math.inf if value is _ENDLESS else value
        if path not in ([], ["model"], ["trainer"]):
            return _with_counts(value)
        if value is None:
            return _TAKEN
        if not isinstance(value, dict):
            raise InputError(
                f"{path[0]} is {shown(value)}. Indent its settings below it, as names with values."
            )
        left = {str(key): self._take([*path, *str(key).split(".")], entry) for key, entry in value.items()}
        return {key: entry for key, entry in left.items() if entry is not _TAKEN}

    def _print_help(self, choice: Choice, class_path: str) -> None:
        from jsonargparse import ArgumentParser

        choice.update([], class_path)
        with UserModules([Path()]).importable():
            parser = ArgumentParser(usage=f"--{choice.key} {class_path} [options]", add_help=False)
            parser.add_class_arguments(choice.kind(), choice.key, fail_untyped=False)
            parser.print_help()
        raise SystemExit(0)


_ENDLESS = ".inf"  # the only spelling of infinity that YAML knows
_TAKEN: dict[str, Any] = {}


def _check_key(path: list[str]) -> None:
    # Commands that use only the game must not pass over a wall that was indented too little.
    in_model = path[0] == "model" and len(path) > 1
    known, name = (model_keys(), path[1]) if in_model else (TOP_KEYS, path[0])
    if name not in known:
        remedy = home_of(name, "model" if in_model else "") or (
            f"{suggestion(name, known)} At that level a config has {', '.join(known)}. "
            "Check the spelling and the indentation."
        )
        raise InputError(f"{shown('.'.join(path))} is not a setting.{remedy}")


def _value(word: str, following: Iterator[str]) -> str:
    flag, equals, value = word.partition("=")
    found = value if equals else next(following, None)
    if found is None or found.startswith("--"):
        raise InputError(f"{flag} needs a value after it.")
    return found


def _is_endless(value: Any) -> bool:
    return str(value).strip().lower().lstrip("+.") in ("inf", "infinity")


def _with_counts(value: Any) -> Any:
    """jsonargparse refuses the float 1e6 as a count, but takes an int for any number."""
    if isinstance(value, dict):
        return {key: _with_counts(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_with_counts(entry) for entry in value]
    # Small ones stay, since to the Trainer 1.0 is a share and 1 a count.
    return int(value) if isinstance(value, float) and value.is_integer() and 1 < value < 2**53 else value


def _assign(target: dict[str, Any], path: Sequence[str], value: Any) -> None:
    name, *deeper = path
    if deeper:
        value = {".".join(deeper): value}
    both_mappings = isinstance(value, dict) and isinstance(target.get(name), dict)
    target[name] = target[name] | value if both_mappings else value


def _find_files(value: Any, folder: Path) -> Any:
    """Return a config in which the files of samples have absolute paths."""
    if isinstance(value, list):
        return [_find_files(entry, folder) for entry in value]
    if not isinstance(value, dict):
        return value if isinstance(value, str | int | float | None) else str(value)
    return {
        key: _find_file(entry, folder)
        if key == "source" and isinstance(entry, str)
        else _find_files(entry, folder)
        for key, entry in value.items()
    }


def _find_file(name: str, folder: Path) -> str:
    for base in (folder, Path()):
        for spelling in (name, name.replace("\\", "/")):
            if config_files.is_readable(path := base / Path(spelling).expanduser()):
                return str(path.absolute())
    return name
