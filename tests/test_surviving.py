"""Real processes are stopped, killed and starved of disk, and their runs go on as if unbroken."""

import contextlib
import json
import shutil
import signal
from pathlib import Path

import lightning as L
import pytest
import torch
from fitting import check_same_rows

import lightning_gamedyn as gd
from lightning_gamedyn.callbacks import LastCheckpoint, MetricsCSV, last_checkpoint
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io.run_files import read_rows

CONFIG = """\
model:
  game: {class_path: Kopel, init_args: {players: 2, sigma: 0.1}}
  initial: {class_path: Uniform, init_args: {low: 0, high: 1}}
  t_end: 0.3
  samples: 512
default_callbacks: false
trainer:
  logger: false
  callbacks+:
    - {class_path: Snapshots, init_args: {times: [0.001], points: 50}}
    - {class_path: Wasserstein, init_args: {times: [0, 0.1, 0.14, 0.2], paths: 200, points: 50, h: 0.01}}
"""
FIT = ("fit", "--config", CONFIG, "--trainer.default_root_dir", "run")
RESUME = ("fit", "--config", CONFIG, "--ckpt_path", "run/last.ckpt")
POINTS = torch.rand(200, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, run_command):
    with contextlib.chdir(tmp_path_factory.mktemp("unbroken")):
        run_command(*FIT).ok()
        return Path("run").absolute()


def check_same(run, unbroken):
    ours, theirs = gd.load(run), gd.load(unbroken)
    for t in (0.15, 0.3):
        torch.testing.assert_close(ours.push(POINTS, t), theirs.push(POINTS, t), atol=1e-4, rtol=0)
    check_same_rows(run, unbroken, {"t", "solver/dt", "w2/exact", "w2/floor", "w2/sliced"}, 1e-4)
    names = [sorted(path.relative_to(top) for path in top.rglob("*")) for top in (Path(run), unbroken)]
    assert names[0] == names[1]


@pytest.mark.parametrize(
    ("kind", "steps", "times", "status", "steps_kept"),
    [
        ("SIGKILL", 0, 1, -signal.SIGKILL, 0),
        ("SIGKILL", 3, 1, -signal.SIGKILL, 1),
        ("kill_while_saving", 2, 1, -signal.SIGKILL, 1),
        ("full_disk", 2, 1, 1, 1),
        ("SIGTERM", 2, 1, 143, 3),
        ("SIGINT", 0, 1, 130, 1),
        ("SIGINT", 2, 2, 130, 2),
    ],
)
def test_a_broken_run_resumes_to_the_unbroken_one(
    gamedyn, processes, tmp_path, unbroken, kind, steps, times, status, steps_kept
):
    mishap = {"class_path": "mishaps.Mishap", "init_args": {"kind": kind, "steps": steps, "times": times}}
    # The mishap comes first, so that it is armed before the other callbacks look at the start.
    first = json.dumps({"trainer": {"callbacks": [mishap]}})
    (result,) = processes("fit", "--config", first, *FIT[1:], cwd=tmp_path)
    assert result.status == status and "Traceback" not in result.err, result.err
    # The first step passes a snapshot time. Only a slow machine would save again by the clock.
    ends = [0, *(row["t"] for row in read_rows(unbroken / "metrics.csv") if "solver/dt" in row)]
    assert gd.load("run").t_end in ends[steps_kept:-1]
    if kind == "full_disk":
        result.refused("last.ckpt could not be written")
    if kind in ("SIGTERM", "SIGINT"):
        assert gd.load("run").t_end == read_rows("run/metrics.csv")[-1]["t"] == ends[steps_kept]
        assert "--ckpt_path run/last.ckpt" in result.out
    gamedyn(*RESUME).ok()
    check_same("run", unbroken)


def test_a_run_resumes_in_a_new_folder_and_leaves_the_old(gamedyn, unbroken, contents):
    gamedyn(*FIT, "--trainer.max_steps", 2).ok()
    assert 0 < gd.load("run").t_end < 0.3
    before = contents("run")
    gamedyn(
        "fit", "--config", "run/config.yaml", "--ckpt_path", "run", "--trainer.default_root_dir", "new"
    ).ok()
    check_same("new", unbroken)
    assert contents("run") == before


def test_a_finished_run_stays_as_it_is_or_is_extended(gamedyn, unbroken):
    shutil.copytree(unbroken, "run")
    gamedyn(*RESUME).ok()
    check_same("run", unbroken)
    gamedyn("fit", "--config", "run/config.yaml", "--ckpt_path", "run/last.ckpt", "--model.t_end", 0.4).ok()
    assert gd.load("run").t_end == 0.4 and "t_end: 0.4" in Path("run/config.yaml").read_text()
    assert torch.equal(gd.load("run").push(POINTS, 0.3), gd.load(unbroken).push(POINTS, 0.3))
    earlier, rows = read_rows(unbroken / "metrics.csv"), read_rows("run/metrics.csv")
    assert rows[: len(earlier)] == earlier and rows[-1]["t"] == 0.4 and "w2/exact" in rows[-1]


def test_a_resume_keeps_the_wandb_id(gamedyn):
    quiet = ("--config", "minimal", "--trainer.logger", "true")
    gamedyn(*FIT, *quiet, "--trainer.max_steps", 1).ok()
    (first,) = Path("run").glob("wandb/offline-*/*.wandb")
    first.parent.rename(first.parent.with_name("offline-run-0"))
    gamedyn(*RESUME, *quiet, "--trainer.max_steps", 2).ok()
    assert [path.name for path in Path("run").glob("wandb/offline-*/*.wandb")] == [first.name] * 2


@pytest.mark.parametrize(
    ("flags", "word"),
    [
        (["--model.game.mu", 2.5], "game"),
        (["--model.initial.high", 0.9], "start"),
        (["--model.t_end", 0.1], "t_end"),
    ],
)
def test_another_problem_is_refused_before_anything_changes(gamedyn, unbroken, contents, flags, word):
    shutil.copytree(unbroken, "run")
    before = contents(".")
    gamedyn(*RESUME, *flags, "--trainer.logger", "true").refused(word)
    assert contents(".") == before


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("damage", ["truncated", "empty", "text", "foreign", "newer", "pickled code"])
def test_a_bad_checkpoint_is_explained(gamedyn, unbroken, contents, damage):
    path = Path(shutil.copytree(unbroken, "run"), "last.ckpt")
    whole, content = path.read_bytes(), torch.load(path, weights_only=True)
    if damage in ("truncated", "empty", "text"):
        path.write_bytes({"truncated": whole[: len(whole) // 2], "empty": b"", "text": b"t,x\n"}[damage])
    else:
        newer = content | {"gamedyn": content["gamedyn"] | {"format": 4}}
        kinds = {"foreign": {"state_dict": {}}, "newer": newer, "pickled code": content | {"extra": Trap()}}
        torch.save(kinds[damage], path)
    before = contents(".")
    for command in (RESUME, ("sample", "run"), ("report", "run")):
        gamedyn(*command).refused("last.ckpt", *["newer"] * (damage == "newer"))
    assert contents(".") == before


def test_no_class_that_a_checkpoint_names_is_imported(gamedyn, unbroken):
    Path("trap.py").write_text("open('sprung', 'w').close()\n")
    path = Path(shutil.copytree(unbroken, "run"), "last.ckpt")
    content, named = torch.load(path, weights_only=True), {"class_path": "trap.Trap", "init_args": {}}
    content["hyper_parameters"] = {"game": named, "field": named, "_instantiator": "trap.build", "t_end": 9}
    torch.save(content, path)
    gamedyn(*RESUME).ok()
    assert gd.load("run").t_goal == 0.3

    content["gamedyn"]["game"] = named
    torch.save(content, path)
    gamedyn("sample", "run", "--n", 1).ok()
    gamedyn("report", "run").ok()
    gamedyn(*RESUME).refused("game")
    assert not Path("sprung").exists()


def test_a_fit_that_cannot_go_on_keeps_what_it_has(gamedyn):
    game = ("--model.game.payoffs", '["-x1^2 * sqrt(0.5 - t)", "-x2^2"]', "--model.t_end", 1)
    more = ("--trainer.callbacks+=Report", "--trainer.default_root_dir", "run")
    result = gamedyn("fit", "--config", "rotation", "--config", "minimal", *game, *more).refused("t = 0.")
    assert result.status == 1 and Path("run/report.html").exists()
    assert 0.4 < gd.load("run").t_end == read_rows("run/metrics.csv")[-1]["t"] <= 0.5
    assert "stopped at" in gamedyn("sample", "run", "--n", 1).ok().err


def fit_in_python(folder, callbacks, **more):
    model = gd.GameDynamics(gd.games.Kopel(2, 0.1), gd.initial.Normal(0.5, 0.03), t_end=0.04, dt=0.01)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    quiet["enable_checkpointing"] = isinstance(callbacks[-1], LastCheckpoint)
    L.Trainer(accelerator="cpu", default_root_dir=folder, callbacks=callbacks, **quiet).fit(model, **more)


def test_a_slow_fit_is_saved_by_the_clock(tmp_path, monkeypatch):
    class SlowSteps(L.Callback):
        now, saved = 0.0, []

        def on_train_batch_start(self, *_):
            self.saved.append(gd.load(tmp_path).t_end)
            self.now += 14

        def monotonic(self):
            return self.now

    monkeypatch.setattr(last_checkpoint, "time", clock := SlowSteps())
    fit_in_python(tmp_path, [clock, LastCheckpoint()])
    assert clock.saved == [0, 0, 0.02, 0.02]


@pytest.mark.parametrize("kind", [LastCheckpoint, MetricsCSV])
def test_from_python_too_a_run_is_not_overwritten(tmp_path, contents, kind):
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    fit_in_python(tmp_path, [kind()])
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers
    before = contents(tmp_path)
    with pytest.raises(InputError, match="another run"):
        fit_in_python(tmp_path, [kind()])
    assert contents(tmp_path) == before


def test_a_line_cut_short_is_not_read(tmp_path):
    (tmp_path / "metrics.csv").write_text("t,a,b\n0.0,,nan\n0.5,1e-3,\n0.7,12")
    first, second = read_rows(tmp_path / "metrics.csv")
    assert sorted(first) == ["b", "t"] and second == {"t": 0.5, "a": 0.001}
