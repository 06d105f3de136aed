"""A misspelt key is refused before torch is imported, and a right one never is."""

import importlib
import inspect
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_gamedyn.cli import config_files, declared
from lightning_gamedyn.cli.settings import Settings
from lightning_gamedyn.errors import InputError

MISTAKES = {
    "--config broken.yaml": "broken.yaml, line 2",
    '--config {"modle":1}': "Did you mean model?",
    "--modle.t_end 1": "Did you mean model.t_end?",
    "--model.tolerence 1": "Did you mean model.tolerance?",
    "--model.solver.from weak": "Did you mean model.solver.form?",
    '--config {"model":{"t_ned":1}}': "Did you mean model.t_end?",
    '--config {"model":{"solver":{"from":1}}}': "Did you mean model.solver.form?",
    '--config {"model":{"game":{"init_arg":{}}}}': "Did you mean init_args?",
    '--config {"trainer":{"max_step":1}}': "Did you mean trainer.max_steps?",
    '--config {"trainer":{"callbacks+":[{"class_path":"Report","init_arg":1}]}}': "Did you mean init_args?",
    '--config {"trainer":{"callbacks":[{"class_path":"Snapshots","init_args":{"time":1}}]}}': "mean times?",
    "--model.game.sigam 1": "Did you mean sigma?",
    "--model.game Koppel": "Did you mean Kopel?",
    "--model.game mine.Mine --model.game.cots 1": "Did you mean cost?",
    "--model.initial.hihg 1": "Did you mean high?",
    "--model.field MLP --model.field.widht 1": "Did you mean width?",
    "--trainer.callbacks+=EarlyStopping --trainer.callbacks.init_args.monitr=t": "Did you mean monitor?",
    "--trainer.logger CSVLogger --trainer.logger.savedir x": "Did you mean save_dir?",
}
SCRIPT = """
import contextlib, json, sys
from lightning_gamedyn.cli import main
for words in json.loads(sys.argv[1]):
    with contextlib.suppress(SystemExit):
        main(words)
print({"torch", "lightning", "numpy"} & set(sys.modules))
"""


def test_mistakes_are_told_without_the_slow_imports(python, tmp_path):
    (tmp_path / "broken.yaml").write_text("model:\n\tt_end: 1")
    (tmp_path / "mine.py").write_text("import torch\nclass Mine(Game):\n    def __init__(self, cost): ...")
    commands = [["fit", "--config", "kopel_2", *flags.split()] for flags in MISTAKES]
    commands.append(["simulate", "--config", "kopel_2", "--model.game.sigam", "1"])
    result = python("-c", SCRIPT, json.dumps(commands), cwd=tmp_path).ok()
    assert result.out == "set()\n"
    for line, words in zip(result.err.splitlines(), [*MISTAKES.values(), "mean sigma?"], strict=True):
        assert words in line


@pytest.mark.parametrize(
    "home",
    [f"lightning_gamedyn{part}" for part in ("", ".games", ".initial", ".callbacks")]
    + [f"lightning.pytorch{part}" for part in ("", ".callbacks", ".loggers", ".profilers", ".strategies")],
)
def test_the_source_gives_the_names_that_an_import_does(home):
    module = importlib.import_module(home)
    read = {name: declared.arguments(f"{home}.{name}") for name in declared.exported(home)}
    assert list(read) == [name for name in module.__all__ if name[0].isupper()] and any(read.values())
    for name, arguments in read.items():
        assert arguments in (None, list(inspect.signature(getattr(module, name).__init__).parameters)[1:])


@pytest.mark.parametrize(
    "source",
    [
        "class Mine(Base): ...",
        "class Mine:\n    def __init__(self, a, **more): ...",
        "@changed\nclass Mine:\n    def __init__(self, a): ...",
        "class Mine:\n    def __init__(self, a): ...\nMine = changed(Mine)",
        "from mine import Mine",
        "from .other import Mine",
        "class Mine(:",
        "\0",
    ],
)
def test_a_class_in_doubt_is_left_to_its_import(tmp_path, monkeypatch, source):
    (tmp_path / "mine.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    assert declared.arguments("mine.Mine") is None


def test_the_shipped_configs_are_well_spelt():
    for name in config_files.shipped("configs") | config_files.shipped("callbacks"):
        given = Settings(["--config", "kopel_2", "--config", name], for_fit=True)
        given.check_spelling()
        assert Path(given.files[-1]).stem == name


WORDS = st.sampled_from(
    ["model", "trainer", "callbacks", "callbacks+", "solver", "class_path", "init_args", "Snapshots", ".", ""]
)
VALUES = st.recursive(
    WORDS | st.none() | st.integers(),
    lambda part: st.lists(part) | st.dictionaries(WORDS, part),
    max_leaves=6,
)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(WORDS, max_size=3), VALUES)
def test_any_config_is_passed_or_refused_plainly(path, value):
    config = {"trainer": {".".join(["callbacks", *path]): value}}
    try:
        Settings([f"--config={json.dumps(config)}", f"--{'.'.join(path)}"], for_fit=True)
    except InputError as error:
        assert "\n" not in str(error)
