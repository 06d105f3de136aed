"""Words and keys that are right in themselves, but stand in the wrong place."""

import inspect
import re
from collections.abc import Sequence
from types import ModuleType

from lightning_gamedyn import games, initial
from lightning_gamedyn.cli import config_files
from lightning_gamedyn.errors import InputError

TOP_KEYS = ("model", "trainer", "default_callbacks", "ckpt_path", "online", "seed_everything")
MODEL_KEYS = (
    "game",
    "initial",
    "t_end",
    "tolerance",
    "dt",
    "seed",
    "samples",
    "chunk_size",
    "field",
    "solver",
)
# The usual ones. Asking the Trainer for all would mean the wait for Lightning.
_TRAINER_KEYS = (
    "accelerator",
    "callbacks",
    "default_root_dir",
    "devices",
    "logger",
    "max_steps",
    "max_time",
    "num_nodes",
    "precision",
    "strategy",
)


def built_in(home: ModuleType, base: type) -> dict[str, type]:
    """Return the module's public subclasses of ``base`` by name."""
    return {
        name: kind
        for name, kind in vars(home).items()
        if isinstance(kind, type) and issubclass(kind, base) and kind is not base and name[0] != "_"
    }


def home_of(name: str, found_under: str) -> str:
    """Return a sentence on where a key belongs, or nothing if no other section has it."""
    if name in TOP_KEYS:
        return f" {name} belongs at the top level, with no indentation."
    sections = {
        "model": MODEL_KEYS,
        "trainer": _TRAINER_KEYS,
        "model.game.init_args": _arguments(games, games.Game),
        "model.initial.init_args": _arguments(initial, initial.Initial),
        "model.game": ("class_path", "init_args"),
        "model.initial": ("class_path", "init_args"),
    }
    homes = [section for section, keys in sections.items() if name in keys]
    if not homes or found_under in homes:
        return ""
    return f" {name} belongs under {' or '.join(homes)}: move it there, and match the indentation."


def refuse_stray_words(words: Sequence[str]) -> None:
    """Refuse a word that is neither a flag nor the value of one."""
    for before, word in zip(["", *words], words, strict=False):
        if word.startswith("-") or (re.fullmatch(r"--?[A-Za-z][^=]*", before) and before != "--online"):
            continue
        names_a_config = word.endswith((".yaml", ".yml")) or word in config_files.shipped("configs")
        remedy = "Put --config before a config, and write a list as one word, such as [0,1]."
        raise InputError(
            f"{word} follows no flag. " + (f"Write --config {word}." if names_a_config else remedy)
        )


def _arguments(home: ModuleType, base: type) -> list[str]:
    return [name for kind in built_in(home, base).values() for name in inspect.signature(kind).parameters]
