"""What gamedyn fit asks of Weights & Biases. A stand-in takes the calls, so nothing leaves the machine."""

from pathlib import Path
from unittest import mock

import pytest
import wandb
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_gamedyn as gd
from lightning_gamedyn.cli import config_files
from lightning_gamedyn.cli.settings import Settings

QUICK = ("--config", "minimal", "--model.t_end", 0.1, "--model.dt", 0.05, "--model.samples", 64)
FIT = (
    "fit",
    "--config",
    "rotation",
    *QUICK,
    "--trainer.logger",
    "WandbLogger",
    "--trainer.default_root_dir",
    "run",
)
SWEEP = {"WANDB_SWEEP_ID": "abc123", "WANDB_RUN_ID": "fromagent"}


@pytest.fixture
def init(monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    for name in ("login", "init"):
        monkeypatch.setattr(wandb, name, mock.MagicMock())
    wandb.init.return_value.id = "given"
    return wandb.init


@pytest.mark.parametrize(
    ("environment", "flags", "mode"),
    [
        ({}, [], "offline"),
        ({}, ["--online"], "online"),
        (SWEEP, [], "online"),
        (SWEEP | {"WANDB_MODE": "offline"}, [], "offline"),
        (SWEEP, ["--trainer.logger.offline", "true"], "offline"),
        (SWEEP | {"WANDB_MODE": "disabled"}, [], "disabled"),
        ({"WANDB_MODE": "disabled"}, ["--online"], "disabled"),
    ],
)
def test_the_mode(gamedyn, init, monkeypatch, environment, flags, mode):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    gamedyn(*FIT, *flags).ok()
    asked = init.call_args.kwargs
    assert (asked["mode"], asked["resume"], asked["id"]) == (mode, "allow", None)
    assert wandb.login.called == (mode == "online")


def test_disabled_writes_no_run(gamedyn, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "disabled")
    gamedyn(*FIT, "--trainer.callbacks+=Snapshots", "--trainer.callbacks.times=[0.1]").ok()
    assert gd.load("run").t_end == 0.1 and not list(Path().rglob("*.wandb"))


def test_every_argument_of_the_logger_is_passed_on(gamedyn, init):
    own = {"id": "given", "prefix": "a", "log_model": True, "checkpoint_name": "law", "project": "mine"}
    logger = {"class_path": "WandbLogger", "init_args": own, "dict_kwargs": {"tags": ["x"], "resume": "must"}}
    table = {"class_path": "CSVLogger", "init_args": {"save_dir": "logs"}}
    Path("log.yaml").write_text(yaml.safe_dump({"trainer": {"logger": [table, logger]}}))
    gamedyn(*FIT, "--config", "log.yaml").ok()
    asked, run = init.call_args.kwargs, init.return_value
    assert [asked[name] for name in ("id", "project", "tags", "resume")] == ["given", "mine", ["x"], "must"]
    assert (
        Path(asked["dir"]) == Path("run").resolve()
        and Path("logs/lightning_logs/version_0/metrics.csv").exists()
    )
    assert {call.args[0]["a-t"] for call in run.log.call_args_list} == {0.05, 0.1}
    run.define_metric.assert_called_with("*", step_metric="a-t")
    (artifact,) = run.log_artifact.call_args.args
    assert artifact.name == "law" and artifact.metadata["original_filename"] == "last.ckpt"


def test_the_shipped_sweep_runs_as_its_agent_would_call_it(gamedyn, init, monkeypatch, checkout):
    sweep = yaml.safe_load((checkout / "docs/sweep.yaml").read_text())
    monkeypatch.setenv("WANDB_SWEEP_ID", "abc123")
    names, choices = sweep["parameters"], [entry["values"][:2] for entry in sweep["parameters"].values()]
    for number, (cost, lower) in enumerate(zip(*choices, strict=True)):
        flags = [f"--{name}={value}" for name, value in zip(names, (cost, lower), strict=True)]
        more = [*QUICK, "--trainer.logger=True", "--trainer.max_time=None", "--model.chunk_size=None"]
        more += ["--model.tolerance=0.1"]
        gamedyn(*sweep["command"][1:-1], *flags, *more, f"--trainer.default_root_dir={number}").ok()
        solution = gd.load(str(number))
        assert solution.game.params["c1"] == cost and solution.domain.walled == (lower is not None)
        assert any(sweep["metric"]["name"] in call.args[0] for call in init.return_value.log.call_args_list)


LEAVES = st.none() | st.booleans() | st.integers() | st.sampled_from(["None", "x1", 0.5, 1e-5])


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(LEAVES | st.lists(LEAVES) | st.dictionaries(st.sampled_from("ab"), LEAVES)))
def test_a_value_as_python_prints_it_reads_back(value):
    assert config_files.parse(str(value), "a flag") == value
    assert Settings([f"--model.game.lower={value}"]).game.init_args["lower"] == value
