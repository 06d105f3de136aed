"""Words and keys that are right in themselves, but stand in the wrong place."""

import re
from collections.abc import Sequence

from lightning_gamedyn.cli import config_files, declared
from lightning_gamedyn.errors import InputError

TOP_KEYS = ("model", "trainer", "default_callbacks", "ckpt_path", "online", "seed_everything")
GAMES, STARTS = "lightning_gamedyn.games", "lightning_gamedyn.initial"


def model_keys() -> list[str]:
    return declared.arguments("lightning_gamedyn.GameDynamics") or []


def trainer_keys() -> list[str]:
    return declared.arguments("lightning.pytorch.Trainer") or []


def built_in(home: str) -> list[str]:
    """Return the names of the games, or of the starts."""
    return [name for name in declared.exported(home) if name not in ("Game", "Initial", "Population")]


def home_of(name: str, found_under: str) -> str:
    """Return a sentence on where a key belongs, or nothing if no other section has it."""
    if name in TOP_KEYS:
        return f" {name} belongs at the top level, with no indentation."
    sections = {
        "model": model_keys(),
        "trainer": trainer_keys(),
        "model.game.init_args": _arguments(GAMES),
        "model.initial.init_args": _arguments(STARTS),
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


def _arguments(home: str) -> list[str]:
    return [name for kind in built_in(home) for name in declared.arguments(f"{home}.{kind}") or []]
