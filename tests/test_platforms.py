"""SLURM, with a stand-in scontrol, and what differs on Windows."""

import os
import shutil
import signal
import sys
from pathlib import Path

import lightning as L
import pytest
from fitting import QUIET

import lightning_gamedyn as gd
from lightning_gamedyn.cli.run_folder import resume_flags
from lightning_gamedyn.io.run_files import read_rows

FIT = ("fit", "--config", "rotation", "--config", "minimal", "--model.t_end", 0.25, "--model.dt", 0.05)
FIT += ("--model.samples", 64, "--trainer.callbacks+=test_platforms.Scheduler")
TIMES = pytest.approx([0.05, 0.1, 0.15, 0.2, 0.25])


class Scheduler(L.Callback):
    """Sends the requeue signal amid the second step, and SIGTERM once the job has asked to be requeued."""

    def on_model_time(self, trainer, model):
        if os.environ.get("SLURM_RESTART_COUNT") == "0" and model.logged_step == 2:
            signal.raise_signal(signal.SIGUSR1)
            assert not Path("asked").exists()
        if os.environ.get("SLURM_RESTART_COUNT") == "0" and Path("asked").exists():
            signal.raise_signal(signal.SIGTERM)


@pytest.fixture
def job(gamedyn, monkeypatch, tmp_path, python):
    script = tmp_path / "bin/scontrol"
    script.parent.mkdir()
    script.write_text('#!/bin/sh\necho "$@" >> asked\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(script.parent), prepend=os.pathsep)
    ranks = dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"), 0)

    def launch(number, restarts, *words):
        names = {
            "SLURM_JOB_ID": number,
            "SLURM_RESTART_COUNT": restarts,
            "SLURM_JOB_NAME": "fit",
            "SLURM_NTASKS": 1,
        }
        for name, value in (ranks | names).items():
            monkeypatch.setenv(name, str(value))
        return gamedyn(*words) if words else None

    return launch


@pytest.mark.parametrize("folder", [[], ["--trainer.default_root_dir", "runs/mine"]], ids=["new", "named"])
def test_one_command_serves_the_launch_and_the_requeue(job, folder):
    assert job(77, 0, *FIT, *folder).status == 143
    (run,) = Path("runs").iterdir()
    assert Path("asked").read_text() == "requeue 77\n"
    assert (gd.load(run / "hpc_ckpt_1.ckpt").t_end, gd.load(run).t_end) == pytest.approx((0.1, 0.15))
    for restarts in (1, 2):
        job(77, restarts, *FIT, *folder).ok()
        assert [row["t"] for row in read_rows(run / "metrics.csv")] == TIMES
    assert list(Path("runs").iterdir()) == [run]
    # Neither another job nor another fit of this job takes the run over.
    job(78, 1, *FIT, "--trainer.default_root_dir", run).refused("never overwrites")
    job(77, 1, *FIT, "--model.seed", 1, "--trainer.default_root_dir", run).refused("never overwrites")


def test_a_stray_requeue_checkpoint_is_not_resumed_quietly(job):
    job(1, 1, *FIT, "--trainer.default_root_dir", "other", "--trainer.max_steps", 3).ok()
    shutil.copy("other/last.ckpt", "hpc_ckpt_1.ckpt")
    job(2, 1, *FIT, "--model.game.sigma", 0.3, "--trainer.default_root_dir", "run").ok()
    job(2, 1, *FIT, "--model.game.sigma", 0.3).ok()
    job(2, 1, *FIT, "--trainer.default_root_dir", ".").refused("hpc_ckpt_1.ckpt")
    job(3, 0)
    with pytest.warns(UserWarning, match="has not been requeued"):
        L.Trainer(**QUIET).fit(gd.GameDynamics.load_from_checkpoint("other"))


def test_last_starts_a_run_or_goes_on_with_it(gamedyn):
    gamedyn(*FIT, "--ckpt_path", "last").refused("--trainer.default_root_dir")
    for steps in (2, 9):
        gamedyn(
            *FIT, "--ckpt_path", "last", "--trainer.default_root_dir", "run", "--trainer.max_steps", steps
        ).ok()
    assert [row["t"] for row in read_rows("run/metrics.csv")] == TIMES


@pytest.mark.parametrize("last_locked", [3, 5], ids=["closed again", "left open"])
def test_files_that_another_program_holds_do_not_end_the_fit(tmp_path, monkeypatch, last_locked):
    model = gd.GameDynamics(gd.games.Quadratic([[-1]], 0, 0.5), gd.initial.Normal(0, 1), 0.25, dt=0.05)
    held = {"metrics.csv": range(2, last_locked + 1), "last.ckpt": range(2, 4)}

    def as_on_windows(method, position):
        def guarded(*args, **kwargs):
            if model.logged_step in held.get(Path(args[position]).name, ()):
                raise PermissionError(13, "The file is being used by another process")
            return method(*args, **kwargs)

        return guarded

    callbacks = [gd.callbacks.MetricsCSV(), gd.callbacks.LastCheckpoint()]
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="locked|in use"):
        patch.setattr(Path, "open", as_on_windows(Path.open, 0))
        patch.setattr(Path, "replace", as_on_windows(Path.replace, 1))
        patch.setattr(gd.callbacks.last_checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
        L.Trainer(
            **QUIET | {"enable_checkpointing": True}, callbacks=callbacks, default_root_dir=tmp_path
        ).fit(model)
    table = tmp_path / ("metrics.csv" if last_locked == 3 else "metrics_complete.csv")
    assert [row["t"] for row in read_rows(table)] == TIMES and gd.load(tmp_path).t_end == 0.25


@pytest.mark.parametrize(
    ("platform", "prompt", "folder", "written"),
    [
        ("linux", None, "my runs", "'my runs{}'"),
        ("win32", "$P$G", r"C:\my runs", r'"C:\my runs{}"'),
        ("win32", None, r"runs\R&D", r'"runs\R&D{}"'),
        ("win32", "$P$G", "$a", '"$a{}"'),
        ("win32", None, "$a's", "'$a''s{}'"),
    ],
)
def test_the_resume_command_suits_the_shell(monkeypatch, platform, prompt, folder, written):
    expected = [written.format(os.sep + name) for name in ("config.yaml", "last.ckpt")]
    monkeypatch.setenv("PROMPT", prompt) if prompt else monkeypatch.delenv("PROMPT", raising=False)
    monkeypatch.setattr(sys, "platform", platform)
    assert resume_flags(Path(folder)) == "--config {} --ckpt_path {}".format(*expected)
