"""A misspelt key is refused before any work, with the key that was meant, and a right one never is."""

import inspect
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_gamedyn import GameDynamics
from lightning_gamedyn.cli import complaints, config_files
from lightning_gamedyn.cli.settings import Settings
from lightning_gamedyn.errors import InputError

MISTAKES = {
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
import contextlib, sys
from lightning_gamedyn.cli import main
with contextlib.suppress(SystemExit):
    main(["fit", "--config", "kopel_2", "--config", "broken.yaml"])
assert not {"torch", "lightning", "numpy"} & set(sys.modules)
config = ["--config", "kopel_2", "--config", "fine_baseline"]
main(["simulate", *config, "--config", "{model: {solver: {form: weak}}}", "--t", "0", "--n", "2"])
main(["equilibria", *config])
assert "lightning" not in sys.modules
"""


@pytest.mark.parametrize("flags", MISTAKES)
def test_a_mistake_is_refused_with_what_was_meant(gamedyn, flags):
    Path("mine.py").write_text(
        "from lightning_gamedyn.games import Game\nclass Mine(Game):\n    def __init__(self, cost): ..."
    )
    assert gamedyn("fit", "--config", "kopel_2", *flags.split()).refused(MISTAKES[flags]).status == 2
    assert [path.name for path in Path().iterdir()] == ["mine.py"]


@pytest.mark.parametrize("command", [["simulate"], ["equilibria", "--low", 0, "--high", 1]])
@pytest.mark.parametrize("flags", ["--model.game.sigam 1", "--model.initial.hihg 1", '--config {"modle":1}'])
def test_the_commands_with_no_fit_refuse_it_too(gamedyn, command, flags):
    assert gamedyn(*command, "--config", "kopel_2", *flags.split()).refused(MISTAKES[flags]).out == ""


def test_bad_yaml_needs_no_torch_and_a_game_no_lightning(python, tmp_path):
    (tmp_path / "broken.yaml").write_text("model:\n\tt_end: 1")
    assert "broken.yaml, line 2" in python("-c", SCRIPT, cwd=tmp_path).ok().err


def test_the_listed_keys_of_the_model_are_its_arguments():
    assert complaints._KEYS["model"] == list(inspect.signature(GameDynamics).parameters)


def test_the_shipped_configs_are_well_spelt():
    for name in config_files.shipped("configs") | config_files.shipped("callbacks"):
        given = Settings(["--config", "kopel_2", "--config", name], for_fit=True)
        complaints.check_keys(given.given)
        given.check_choices()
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
        given = Settings([f"--config={json.dumps(config)}", f"--{'.'.join(path)}"], for_fit=True).given
        complaints.check_keys(given)
    except InputError as error:
        assert "\n" not in str(error)
