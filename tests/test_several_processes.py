"""Two real processes, on this machine, against one."""

import contextlib
import shutil
from pathlib import Path

import pytest
import torch
from fitting import check_same_rows

import lightning_gamedyn as gd
from lightning_gamedyn.io.run_files import read_rows

# Odd numbers of samples and paths, so that the shards are uneven.
CONFIG = """\
model:
  game: {class_path: Kopel, init_args: {players: 2, sigma: 0.1}}
  initial: {class_path: Uniform, init_args: {low: 0, high: 1}}
  t_end: 0.3
  samples: 1001
default_callbacks: false
trainer:
  logger: false
  precision: 64-true
  callbacks:
    - {class_path: Wasserstein, init_args: {times: [0, 0.1, 0.2], paths: 301, points: 50, h: 0.01}}
"""
FIT = ("fit", "--config", CONFIG, "--trainer.default_root_dir", "run")
RESUME = ("fit", "--config", CONFIG, "--ckpt_path", "run/last.ckpt")
POINTS = torch.rand(500, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
ON_LOOPBACK = {"MASTER_ADDR": "127.0.0.1"}


@pytest.fixture(scope="module")
def alone(tmp_path_factory, run_command):
    with contextlib.chdir(tmp_path_factory.mktemp("alone")):
        run_command(*FIT).ok()
        return Path("run").absolute()


def gap(run, other):
    ours, theirs = gd.load(run), gd.load(other)
    assert ours.t_end == theirs.t_end
    return (ours.push(POINTS, ours.t_end) - theirs.push(POINTS, ours.t_end)).square().mean().sqrt().item()


def check_same(run, alone):
    assert gap(run, alone) < 1e-6
    assert gd.load(run).at(0.3).sample((1,)).dtype == torch.float64
    check_same_rows(run, alone, {"t", "w2/exact", "w2/floor", "w2/sliced", "escaped"}, 1e-6)


def test_two_processes_come_to_rest_together(gamedyn, python, tmp_path):
    command = ("fit", "--config", "cournot", "--config", "minimal", "--model.t_end", "inf")
    two = ("--trainer.devices", 2, "--trainer.default_root_dir", "two")
    python("-m", "lightning_gamedyn", *command, *two, cwd=tmp_path, env=ON_LOOPBACK).ok()
    mean = gd.load("two").at(float("inf")).mean
    assert mean.tolist() == pytest.approx([4.5, 3.5, 2.5], abs=0.005)


def test_two_devices_give_one_run_and_the_same_answer(gamedyn, python, tmp_path):
    command = ("fit", "--config", "kopel_2", "--model.t_end", 0.4)
    result = python(
        "-m", "lightning_gamedyn", *command, "--trainer.devices", 2, cwd=tmp_path, env=ON_LOOPBACK
    ).ok()
    (run,) = Path("runs").iterdir()
    assert len(list(run.glob("wandb/offline-run-*"))) == 1 and (run / "report.html").exists()
    assert result.out.count("Distance to a direct simulation") == 1
    assert all(line.startswith("t = ") for line in result.err.splitlines() if line.strip()), result.err
    assert result.err.count("t = 0 of 0.4") == 1
    gamedyn(*command, "--config", "minimal", "--trainer.default_root_dir", "one").ok()
    assert gap(run, "one") < 1e-5


def test_torchrun(python, tmp_path, alone, free_port):
    meeting = ("--master_addr", "127.0.0.1", "--local_addr", "127.0.0.1", "--master_port", free_port)
    launch = ("-m", "torch.distributed.run", "--nproc_per_node", 2, *meeting, "-m", "lightning_gamedyn")
    python(*launch, "fit", "--config", CONFIG, "--trainer.devices", 2, cwd=tmp_path).ok()
    (run,) = tmp_path.glob("runs/*")
    check_same(run, alone)


def test_two_nodes_hold_identical_states_through_new_segments_and_rejected_steps(processes, tmp_path):
    # A shock that the step control cannot see coming.
    shock = '["-x1^2 + 20 * x1 * (1 + tanh(2000 * (t - 0.28))) - x1 * x2", "-x2^4 + x1 * x2"]'
    game = (
        "--config",
        "rotation",
        "--config",
        "minimal",
        "--model.game.payoffs",
        shock,
        "--model.t_end",
        0.3,
    )
    flags = (
        "--model.samples",
        501,
        "--trainer.callbacks+=mishaps.Witness",
        "--trainer.default_root_dir",
        "run",
    )
    first, second = processes("fit", *game, *flags, cwd=tmp_path, nodes=2)
    assert first.ok().out != "" and second.ok().out == second.err == ""
    steps = [row for row in read_rows(tmp_path / "run/metrics.csv") if "solver/dt" in row]
    assert steps[-1]["solver/segments"] > 2 and sum(row["solver/rejected_steps"] for row in steps) > 0
    digests = [(tmp_path / f"rank{rank}.txt").read_text().split() for rank in (0, 1)]
    assert digests[0] == digests[1] and len(set(digests[0])) == len(steps)


@pytest.mark.parametrize(("kind", "rank"), [("SIGTERM", 1), ("SIGINT", 0), ("SIGKILL", 1)])
def test_a_signal_to_one_rank_stops_both_and_one_resumes(gamedyn, processes, tmp_path, alone, kind, rank):
    mishap = f"{{class_path: mishaps.Mishap, init_args: {{kind: {kind}, steps: 2, rank: {rank}}}}}"
    results = processes(*FIT, f"--trainer.callbacks+={mishap}", cwd=tmp_path, nodes=2)
    assert all(result.status != 0 for result in results)
    if kind == "SIGKILL":
        results[0].refused("lost contact")
    else:
        assert torch.load("run/last.ckpt")["global_step"] == 3 and "--ckpt_path" in results[0].out
        assert "Traceback" not in results[0].err and results[1].out == results[1].err == ""
    gamedyn(*RESUME).ok()
    check_same("run", alone)


def test_one_rank_resumes_on_three(gamedyn, processes, tmp_path, alone):
    gamedyn(*FIT, "--trainer.max_steps", 2).ok()
    for result in processes(*RESUME, cwd=tmp_path, nodes=3):
        result.ok()
    check_same("run", alone)


def test_a_non_finite_drift_on_one_rank_stops_all_with_one_message(processes, tmp_path):
    game = ("--model.game", "mishaps.BrokenOnOneRank", "--model.game.players", 2, "--model.game.sigma", 0.1)
    first, second = processes(*FIT, "--config", "minimal", *game, cwd=tmp_path, nodes=2)
    first.refused("finite")
    assert second.status == 1 and second.out == second.err == ""
    assert 0 < gd.load(tmp_path / "run").t_end <= 0.1


def test_refusals_reach_every_rank(processes, tmp_path, alone, contents):
    shutil.copytree(alone, tmp_path / "run")
    before = contents(tmp_path)
    for command, word in [
        (FIT, "never overwrites"),
        ((*RESUME, "--model.game.mu", 3), "game"),
        ((*FIT, "--trainer.default_root_dir", "half", "--trainer.precision", "bf16-true"), "precision"),
    ]:
        first, second = processes(*command, cwd=tmp_path, nodes=2)
        first.refused(word)
        assert second.status != 0 and second.err == ""
    assert contents(tmp_path) == before and not (tmp_path / "half").exists()
