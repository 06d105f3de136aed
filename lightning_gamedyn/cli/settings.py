"""Configs and flags, merged, with the game and the start set apart.

Those two are not left to jsonargparse. Its checks copy a list once for every entry, which takes minutes
for a matrix of 100 players, and the classes check their own arguments with better messages.
Nothing here imports torch until a class is needed, so that bad YAML is reported at once.
"""

import importlib
import inspect
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning_gamedyn.cli import complaints, config_files
from lightning_gamedyn.cli.config_files import closest, suggestion, with_nulls
from lightning_gamedyn.cli.user_modules import UserModules
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.quoting import shown

_SWITCHES = ("--online", "--help", "--version", "--print_config")
_ASKING = re.compile(r"-h|--(.+\.)?help|--print_config|--print_shtab")
_ENDLESS = ".inf"  # the only spelling of infinity that YAML knows
_TAKEN: dict[str, Any] = {}


class Choice:
    """A class and its arguments, as a config's ``class_path`` and ``init_args`` give them."""

    def __init__(self, key: str, base: str) -> None:
        self.key = key
        self._base = base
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

    def kind(self) -> type:
        """Return the class, once it is known to take the arguments."""
        path, known, home = self.class_path, complaints.built_in(self.key), complaints.HOMES[self.key]
        own = ", or your own class as file_name.ClassName" * (self._base == "Game")
        choices = f"Use {', '.join(known)}{own}."
        if path is None:
            near = [name for name in self.init_args if closest(name, ["class_path"])]
            remedy = f"Is {near[0]} meant to be it?" if near else "Give a --config that sets it."
            raise InputError(f"{self.key} has no class_path. {remedy} {choices}")
        problem = f"{self.key}.class_path is {shown(path)}"
        if "." not in path and path not in known:
            raise InputError(f"{problem}, which is unknown.{suggestion(path, known)} {choices}")
        if not all(part.isidentifier() for part in path.split(".")):
            raise InputError(f"{problem}, which is not the name of a class. {choices}")
        module, _, name = path.rpartition(".")
        try:
            kind = getattr(importlib.import_module(module or home), name, None)
        except ModuleNotFoundError as error:
            if not f"{module}.".startswith(f"{error.name}."):
                raise
            raise InputError(
                f"{problem}, but there is no {module.replace('.', '/')}.py beside the config or in the "
                f"working directory. {choices}"
            ) from None
        base = getattr(importlib.import_module(home), self._base)
        if not isinstance(kind, type) or not issubclass(kind, base):
            raise InputError(f"{problem}, but {module} has no subclass of {self._base} called {name}.")
        takes_any = inspect.getfullargspec(inspect.unwrap(kind.__init__)).varkw  # type: ignore[misc]
        for argument in self.init_args:
            if not takes_any and argument not in complaints.parameters(kind):
                raise InputError(complaints.no_argument(self.key, kind, argument))
        return kind

    def build(self) -> Any:
        from lightning_gamedyn.arguments import number

        kind, arguments = self.kind(), dict(self.init_args)
        named = complaints.parameters(kind)
        for name, value in arguments.items():
            wants_float = name in named and named[name].annotation in (float, "float")
            if wants_float and not isinstance(value, list | None):
                arguments[name] = number(name, value, infinite=True)
        if missing := [name for name, p in named.items() if p.default is p.empty and name not in arguments]:
            raise InputError(f"{self.key}: {kind.__name__} needs {' and '.join(missing)} under init_args.")
        return kind(**arguments)


class Settings:
    """What a command line says, with its ``--config`` files read.

    Attributes:
        game, initial: The two choices, after all configs and flags in their order.
        given: The other dotted keys with their values, in order. Only ``fit`` has flags for all of them.
        rest: The arguments for the command's own parser. Each config is among them as JSON text.
        files: The configs that were read.
        modules: The user's Python files, which may lie beside a config or in the working directory.
    """

    def __init__(self, args: Sequence[str], for_fit: bool = False) -> None:
        self.game = Choice("model.game", "Game")
        self.initial = Choice("model.initial", "Initial")
        self.given: list[tuple[str, Any]] = []
        self.rest: list[str] = []
        self.files: list[Path] = []
        for word in paired(args):
            flag, equals, text = word.partition("=")
            if not word.startswith("-"):
                raise InputError(f"{word} follows no flag. {_remedy_for_stray(word)}")
            if re.fullmatch(r"-c|--config|--model(\.t_end|\.(game|initial)(\..*)?)?", flag):
                self._take_flag(flag, text if equals else None)
                continue
            value = _with_counts(config_files.parse(text, flag)) if flag.startswith("--model.") else text
            self.rest.append(flag + equals + (str(value) if type(value) is int else with_nulls(text)))
            if for_fit and flag.startswith("--") and not _ASKING.fullmatch(flag):
                self.given.append((flag[2:], text))
        self.modules = UserModules([*(file.parent for file in reversed(self.files)), Path()])

    def check_choices(self) -> None:
        """Refuse a game or a start that is misspelt, unless only the help or the config is to be printed."""
        if any(_ASKING.fullmatch(word.partition("=")[0]) for word in self.rest):
            return
        self.game.kind()
        if self.initial.class_path or self.initial.init_args:
            self.initial.kind()

    def _take_flag(self, flag: str, text: str | None) -> None:
        """Take in a config, or a flag that all commands with a config know."""
        path = flag[2:].split(".")
        if text is None:
            raise InputError(f"{flag} needs a value after it.")
        if path[2:] == ["help"]:
            _print_help(getattr(self, path[1]), text)
        if flag in ("--config", "-c"):
            config = self._config(text)
        else:
            config = {".".join(path): self._flag_value(flag, text)}
        if left := self._take([], config):
            self.rest.append(f"--config={json.dumps(left)}")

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
        if path == ["model", "t_end"] and str(value).strip().lower().lstrip("+.") in ("inf", "infinity"):
            self.given.append(("model.t_end", math.inf))
            return _ENDLESS
        is_solver = path == ["model", "solver"] and isinstance(value, dict)
        if path not in ([], ["model"], ["trainer"]) and not is_solver:
            self.given.append((".".join(path), value))
            return _with_counts(value)
        if value is None:
            return _TAKEN
        if not isinstance(value, dict):
            remedy = "Indent its settings below it, as names with values."
            raise InputError(f"{path[0]} is {shown(value)}. {remedy}")
        left = {str(key): self._take([*path, *str(key).split(".")], entry) for key, entry in value.items()}
        return {key: entry for key, entry in left.items() if entry is not _TAKEN}


def paired(args: Sequence[str]) -> list[str]:
    """Join each flag to its value. Parsers take ``-1e3`` and ``-x1`` for flags, unless they follow an ``=``.

    >>> paired(["run", "--of", "-x1", "--online", "-c", "kopel_2"])
    ['run', '--of=-x1', '--online', '-c=kopel_2']
    """
    words: list[str] = []
    for word in args:
        waits = words and re.fullmatch(r"-c|--[^=]+", words[-1]) and words[-1] not in _SWITCHES
        if waits and not word.startswith("--"):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _remedy_for_stray(word: str) -> str:
    if word.endswith((".yaml", ".yml")) or word in config_files.shipped("configs"):
        return f"Write --config {word}."
    return "Put --config before a config, and write a list as one word, such as [0,1]."


def _print_help(choice: Choice, class_path: str) -> None:
    from jsonargparse import ArgumentParser

    choice.class_path, choice.init_args = class_path, {}
    with UserModules([Path()]).importable():
        parser = ArgumentParser(usage=f"--{choice.key} {class_path} [options]", add_help=False)
        parser.add_class_arguments(choice.kind(), choice.key, fail_untyped=False)
        parser.print_help()
    raise SystemExit(0)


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
    found = {key: _find_files(entry, folder) for key, entry in value.items()}
    if isinstance(value.get("source"), str):
        found["source"] = _find_file(value["source"], folder)
    return found


def _find_file(name: str, folder: Path) -> str:
    found = config_files.find(name, folder, Path())
    return str(found.absolute()) if found else name
