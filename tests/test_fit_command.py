"""gamedyn fit: the run folder, Weights & Biases, and bad input."""

import contextlib
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import wandb
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

import lightning_gamedyn as gd
from lightning_gamedyn.cli.run_folder import Plan, RunFolder
from lightning_gamedyn.flow import segment
from lightning_gamedyn.io.run_files import read_rows
from lightning_gamedyn.solver import linear, projection

QUICK = ("fit", "--config", "rotation", "--config", "minimal", "--model.t_end", 0.1, "--model.dt", 0.05)

OWN_GAME = """\
from pathlib import Path

import lightning_gamedyn as gd
from demand import INTERCEPT

Path("imported").touch()


class Duopoly(gd.games.Game):
    def __init__(self, cost: float, sigma: float = 0.5):
        super().__init__(players=2, sigma=sigma)
        self.cost = cost

    def payoffs(self, x, t):
        return (INTERCEPT - self.cost - x.sum(1, keepdim=True)) * x
"""


@pytest.fixture(scope="module")
def first_run(tmp_path_factory, run_command, short_config):
    home = tmp_path_factory.mktemp("study")
    (home / "duopoly.yaml").write_text(short_config)
    with contextlib.chdir(home), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = run_command("fit", "--config", "duopoly.yaml").ok()
    (folder,) = (home / "runs").iterdir()
    return folder, result, [entry for entry in caught if issubclass(entry.category, UserWarning)]


@pytest.fixture
def trainers(monkeypatch):
    """Collects each Trainer in place of fitting with it."""
    made = []
    monkeypatch.setattr(Trainer, "fit", lambda self, *args, **kwargs: made.append(self))
    return made


def test_the_short_config_gives_a_full_run_folder(first_run):
    folder, result, caught = first_run
    assert folder.name.startswith("duopoly-")
    entries = {"config.yaml", "last.ckpt", "metrics.csv", "snapshots", "report.html", "wandb"}
    assert {path.name for path in folder.iterdir()} == entries
    assert {path.name for path in folder.parent.parent.iterdir()} == {"duopoly.yaml", "runs"}
    assert len(list(folder.glob("snapshots/*.png"))) >= 6
    for told in ("Nash equilibrium", "Distance to a direct simulation", f"runs/{folder.name}/snapshots"):
        assert told in result.out
    assert [str(entry.message) for entry in caught] == []


def test_metrics_have_one_row_a_time_in_order(first_run):
    rows = read_rows(first_run[0] / "metrics.csv")
    times = [row["t"] for row in rows]
    assert times == sorted(set(times)) and (times[0], times[-1]) == (0, 2)
    assert sum(row.get("solver/dt", 0) for row in rows) == pytest.approx(2)
    assert {"w2/exact", "w2/floor", "w2/sliced", "equilibrium/distance", "escaped"} <= rows[-1].keys()


def wandb_records(folder):
    """Return the file of a folder's offline run, and its records by type."""
    (file,) = folder.glob("wandb/offline-run-*/*.wandb")
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", file]
    scratch = {"WANDB_CACHE_DIR": str(folder / "wandb"), "WANDB_DIR": str(folder)}
    with mock.patch.dict("os.environ", scratch):
        lines = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.splitlines()
    records = {}
    for record in map(json.loads, lines):
        records.setdefault(record["type"], []).append(record[record["type"]])
    return file, records


def test_the_offline_wandb_run_reads_back(first_run):
    folder = first_run[0]
    file, records = wandb_records(folder)
    assert any(entry.get("glob_name") == "*" and entry["step_metric"] == "t" for entry in records["metric"])
    history = [entry["item"] for entry in records["history"]]
    for name in ("w2/exact", "solver/dt", "equilibrium/distance"):
        expected = [(row["t"], row[name]) for row in read_rows(folder / "metrics.csv") if name in row]
        assert [(row["t"], row[name]) for row in history if name in row] == expected
    pictures = {row["t"]: row["snapshots/law.path"] for row in history if "snapshots/law.path" in row}
    assert list(pictures) == [0, 0.4, 0.8, 1.2, 1.6, 2]
    assert all((file.parent / "files" / path).read_bytes()[1:4] == b"PNG" for path in pictures.values())
    assert records["config"][0]["update"] == yaml.safe_load((folder / "config.yaml").read_text())
    summary = {key: value for entry in records["summary"] for key, value in entry["update"].items()}
    # The game is linear, but a uniform start leaves it no closed form.
    assert summary["source/density"].endswith("(method grid)")
    assert summary["source/draws"] == "the map alone"
    told = "The draws come from {source/draws}. The density comes from {source/density}.".format(**summary)
    assert told in first_run[1].out and told in (folder / "report.html").read_text(encoding="utf-8")
    assert [entry["exit_code"] for entry in records["exit"]] == [0]


def test_the_network_goes_through_torchdiffeq_and_logs_its_solves(gamedyn, monkeypatch):
    odeint, solves = mock.Mock(wraps=segment.odeint), {}

    def watched(product, b, precondition, guess, tolerance, limit, least):
        counted = mock.Mock(wraps=product)
        solve = linear.conjugate_gradient(counted, b, precondition, guess, tolerance, limit, least)
        left = b - product(solve.value)
        residual = (left @ precondition(left) / max(b @ precondition(b), least**2)).sqrt()
        solves[float(solve.residual)] = counted.call_count - (guess is not None), float(residual)
        return solve

    monkeypatch.setattr(segment, "odeint", odeint)
    monkeypatch.setattr(projection, "conjugate_gradient", watched)
    brief = ("--model.t_end", 0.02, "--model.samples", 128, "--trainer.default_root_dir", "run")
    configs = ("--config", "kopel_2", "--config", "network", "--config", "minimal")
    gamedyn("fit", *configs, *brief, "--trainer.logger", "WandbLogger").ok()
    assert {call.kwargs["method"] for call in odeint.call_args_list} == {"midpoint"}
    history = [entry["item"] for entry in wandb_records(Path("run").resolve())[1]["history"]]
    steps = [row for row in history if "solver/dt" in row]
    assert steps[-1]["t"] == 0.02
    for row in steps:
        products, residual = solves[row["solver/cg_residual"]]
        assert row["solver/cg_iterations"] == products > 1
        assert row["solver/cg_residual"] == pytest.approx(residual, rel=0.01) and residual > 0


def test_online_goes_online_and_never_prompts(gamedyn, monkeypatch):
    login, init = mock.Mock(return_value=False), mock.MagicMock()
    monkeypatch.setattr(wandb, "login", login)
    monkeypatch.setattr(wandb, "init", init)
    command = (*QUICK, "--trainer.logger", "true", "--trainer.default_root_dir", "run")

    gamedyn(*command, "--online").refused("wandb login")
    assert login.call_args.kwargs["prompt"] is False and not init.called and not Path("run").exists()

    login.return_value, init.side_effect = True, wandb.errors.CommError("no route")
    gamedyn(*command, "--online").refused("no route", "Leave out --online")
    assert not Path("run").exists()

    init.side_effect = None
    gamedyn(*command, "--online").ok()
    assert init.call_args.kwargs["mode"] == "online" and init.return_value.log.called

    monkeypatch.setenv("WANDB_MODE", "online")
    gamedyn("fit", "--config", "run/config.yaml").ok()
    assert init.call_args.kwargs["mode"] == "offline"

    gamedyn(*QUICK, "--trainer.logger", "WandbLogger", "--trainer.logger.project", "mine").ok()
    given = init.call_args.kwargs
    assert (given["mode"], given["project"], Path(given["dir"]).parent.name) == ("offline", "mine", "runs")


def test_a_run_is_never_overwritten(gamedyn, first_run, contents):
    folder = first_run[0]
    before = contents(folder)
    gamedyn(*QUICK, "--trainer.default_root_dir", folder).refused("never overwrites", "--ckpt_path")
    gamedyn(*QUICK).ok()
    gamedyn(*QUICK).ok()
    one, _ = Path("runs").iterdir()
    gamedyn(*QUICK, "--ckpt_path", one / "last.ckpt", "--trainer.default_root_dir", folder).refused("never")
    assert contents(folder) == before


@pytest.mark.skipif(sys.platform == "win32", reason="folders are not locked on Windows")
def test_a_folder_in_use_is_refused(gamedyn):
    other = RunFolder(Plan("run", None, "other"))
    gamedyn(*QUICK, "--trainer.default_root_dir", "run").refused("Another fit is running")
    other.release()
    gamedyn(*QUICK, "--trainer.default_root_dir", "run").ok()


def test_the_folder_alone_repeats_and_resumes_a_users_game(gamedyn, monkeypatch, tmp_path):
    Path("study").mkdir()
    monkeypatch.chdir("study")
    Path("my_game.py").write_text(OWN_GAME)
    Path("demand.py").write_text("INTERCEPT = 16\n")
    Path("start.csv").write_text("x2;x1\n1,5;4\n2,5;6\n")
    game = ("--model.game", "my_game.Duopoly", "--model.game.cost", 1)
    start = ("--model.initial", "Samples", "--model.initial.source", "start.csv")
    Path("other").mkdir()
    Path("other/demand.py").write_text("INTERCEPT = 9\n")
    gamedyn(*QUICK, *game, *start, "--trainer.default_root_dir", "other").refused("demand.py is in the way")
    assert [path.read_text() for path in Path("other").iterdir()] == ["INTERCEPT = 9\n"]
    gamedyn(*QUICK, *game, *start, "--trainer.default_root_dir", "../run").ok()
    monkeypatch.chdir(tmp_path)
    shutil.rmtree("study")
    Path("run").rename("moved")

    first = gamedyn("sample", "moved", "--n", 20).ok().out
    gamedyn("report", "moved").ok()
    assert not Path("imported").exists()
    gamedyn("fit", "--config", "moved/config.yaml", "--trainer.default_root_dir", "again").ok()
    assert gamedyn("sample", "again", "--n", 20).out == first
    gamedyn(
        "fit", "--config", "moved/config.yaml", "--ckpt_path", "moved/last.ckpt", "--model.t_end", 0.2
    ).ok()
    # The sum of the outputs decays to 10 at the rate 3, from a mean of 7.
    total = gd.load("moved").at(0.2).sample((20_000,), torch.Generator().manual_seed(0)).sum(1).mean()
    assert total == pytest.approx(10 - 3 * np.exp(-0.6), abs=0.03)


def test_a_callback_of_the_same_class_replaces_the_default(gamedyn, trainers):
    Path("mine.py").write_text("import lightning_gamedyn as gd\nclass Plain(gd.callbacks.Report): ...\n")
    own = (
        "--trainer.callbacks+=mine.Plain",
        "--trainer.callbacks+=Snapshots",
        "--trainer.callbacks.times=[0.3]",
    )
    gamedyn("fit", "--config", "kopel_2", "--config", "fine_baseline", "--config", "trajectories", *own).ok()
    (trainer,) = trainers
    for kind in (
        "Report",
        "Snapshots",
        "Wasserstein",
        "Trajectories",
        "EquilibriumProximity",
        "LastCheckpoint",
    ):
        assert sum(isinstance(entry, getattr(gd.callbacks, kind)) for entry in trainer.callbacks) == 1
    by_name = {type(entry).__name__: entry for entry in trainer.callbacks}
    assert "Plain" in by_name and by_name["Snapshots"].times_for(1.0) == [0.3, 1.0]


def test_auto_leaves_an_apple_gpu_alone(gamedyn, trainers, monkeypatch, recwarn):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: False))
    gamedyn(*QUICK).ok()
    assert trainers[0].strategy.root_device.type == "cpu"
    assert not [entry for entry in recwarn if "GPU" in str(entry.message)]


def test_print_config_is_a_config(gamedyn):
    printed = (
        gamedyn(*QUICK, "--model.game.sigma", "1e-3", "--model.samples", "1e3", "--print_config").ok().out
    )
    model = yaml.safe_load(printed)["model"]
    assert (model["game"]["init_args"]["sigma"], model["samples"]) == (0.001, 1000)
    Path("printed.yaml").write_text(printed)
    assert gamedyn("fit", "--config", "printed.yaml", "--print_config").ok().out == printed


def test_help(gamedyn):
    text = gamedyn("fit", "--help").ok().out
    assert "gamedyn fit --config kopel_2" in text and "--online" in text and "--model.tolerance" in text
    assert "--model.game.payoffs" in gamedyn("fit", "--model.game.help", "Formula").ok().out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--model.game.payoffs", '["x1 * price", x2]'], ["price", "params"]),
        (["--model.game.payoffs", """["__import__('os').mkdir('ran')", x2]"""], ["Player 1"]),
        (["--model.game.payoffs", '["x1 * sqrt(x2 - 5)", x2]'], ["not finite"]),
        (["--model.game.sigma", "[1, 2, 3]"], ["sigma", "3 values"]),
        (["--model.game.sigma", "-1e-3"], ["sigma", "-0.001"]),
        (["--model.game.lower", 1], ["lower", "outside"]),
        (["--model.t_end", 0], ["t_end", "0"]),
        (["--model.t_end", -1], ["t_end", "-1"]),
        (["--model.t_end", "soon"], ["t_end", "soon", "number"]),
        (["--model.seed", -1], ["seed", "-1"]),
        (["--model.tolerence", 1], ["Did you mean model.tolerance?"]),
        (["--t_end", 1], ["Did you mean model.t_end?"]),
        (["--config", "kopel2"], ["Did you mean kopel_2?"]),
        (["kopel_2"], ["--config kopel_2"]),
        (["--model.initial", "Samples", "--model.initial.source", "gone.csv"], ["gone.csv"]),
        (["--trainer.callbacks+=Snapshot"], ["Did you mean Snapshots?"]),
        (["--trainer.callbacks+=Snapshots", "--trainer.callbacks.time=[1]"], ["Snapshots", "time"]),
        (["--trainer.callbacks+=Snapshots", "--trainer.callbacks.points=many"], ["points", "many"]),
        (["--trainer.callbacks+=Snapshots", "--trainer.callbacks.strategies=[q]"], ["strategies", "'q'"]),
        (
            [
                "--trainer.callbacks+=Transfer",
                "--trainer.callbacks.initial=Point",
                "--trainer.callbacks.initial.at=[]",
            ],
            ["at is an empty list"],
        ),
        (["--config", "{trainer: {device: 2}}"], ["Did you mean trainer.devices?"]),
        (["--config", "{trainer: 2}"], ["trainer is 2"]),
        (["--trainer.strategy", "ddp_spawn"], ["Use ddp"]),
        (["--trainer.devices", 0], ["devices"]),
        (["--trainer.accelerator", "abacus"], ["abacus"]),
        (["--trainer.precision", "bf16-mixed"], ["precision"]),
        (["--trainer.precision", "16-true"], ["precision"]),
        (["--trainer.strategy", "fsdp"], ["FSDP"]),
        (["--trainer.strategy", "deepspeed"], ["DeepSpeed"]),
        (["--trainer.default_root_dir", "duopoly.yaml"], ["a file is in the way"]),
        (["--trainer.default_root_dir", "memory://run"], ["local folder"]),
        (["--ckpt_path", "gone.ckpt"], ["gone.ckpt"]),
    ],
    ids=lambda value: " ".join(map(str, value))[:40],
)
def test_bad_input_ends_in_a_message_and_leaves_nothing(gamedyn, short_config, flags, words):
    Path("duopoly.yaml").write_text(short_config)
    result = gamedyn("fit", "--config", "duopoly.yaml", *flags).refused(*words)
    assert result.status == 2 and result.out == ""
    assert [path.name for path in Path().iterdir()] == ["duopoly.yaml"]


def test_what_is_missing_is_named(gamedyn, short_config):
    gamedyn("fit").refused("model.game", "--config")
    Path("endless.yaml").write_text(short_config.replace("  t_end: 2\n", ""))
    gamedyn("fit", "--config", "endless.yaml").refused("t_end")


@pytest.mark.parametrize("command", [["fit"], ["fit", "--online"], ["simulate", "--n", 5], ["equilibria"]])
def test_a_forgotten_config_flag_is_suggested(gamedyn, command):
    gamedyn(*command, "walls.yaml").refused("--config walls.yaml")


@pytest.mark.parametrize(
    ("section", "key", "home"),
    [
        ("model", "lower", "under model.game.init_args:"),
        ("model", "low", "under model.initial.init_args:"),
        ("model", "trainer", "at the top level"),
        ("top", "t_end", "under model:"),
        ("top", "devices", "under trainer:"),
        ("game", "t_end", "under model:"),
        ("initial", "t_end", "under model:"),
        ("initial", "sigma", "under model.game.init_args:"),
    ],
)
def test_a_key_at_the_wrong_level_is_told_its_place(gamedyn, section, key, home):
    model = {
        "game": {"class_path": "Formula", "payoffs": ["-x1^2"]},
        "initial": {"class_path": "Point", "at": 0},
    }
    config = {"model": model}
    (model | {"top": config, "model": model})[section][key] = 1
    gamedyn("fit", "--config", json.dumps(config)).refused(f"{key} belongs {home}")


@pytest.mark.filterwarnings("ignore::lightning_gamedyn.errors.AccuracyWarning")
def test_a_failure_is_told_once(gamedyn):
    Path("breaking.py").write_text(
        OWN_GAME.replace("from demand import INTERCEPT", "INTERCEPT = 16").replace(
            ") * x\n", ") * x * (float('nan') if t > 0.02 else 1)\n"
        )
    )
    game = ("--model.game", "breaking.Duopoly", "--model.game.cost", 1)
    result = gamedyn(*QUICK, *game, "--trainer.default_root_dir", "run")
    cause = gd.load("run").failure
    assert cause in result.err and cause not in result.out and "Do not trust" in result.out
