"""sample, density, push and report, on a game whose law is a known normal one."""

import csv
import errno
import io
import math
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm

import lightning_gamedyn as gd

T = 0.6
LAW = multivariate_normal([math.cos(T), math.sin(T)], 0.2**2 + 0.1**2 * T)

MANY_DRAWS = """\
import resource, subprocess, sys
from lightning_gamedyn.cli import main

main(["sample", sys.argv[1], "--t", "0.05", "--n", "1e7", "--out", "many.npy"])
assert not {"lightning", "wandb", "matplotlib"} & set(sys.modules)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))

command = [sys.executable, "-m", "lightning_gamedyn", "sample", sys.argv[1], "--n", "1e9"]
writer = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
assert writer.stdout.readline() == b"x1,x2\\n"
writer.stdout.close()
assert b"rror" not in writer.stderr.read() and writer.wait() == 0
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory, run_command):
    folder = tmp_path_factory.mktemp("rotation")
    flags = ("--model.t_end", 1, "--trainer.default_root_dir", folder)
    run_command("fit", "--config", "rotation", "--config", "minimal", *flags).ok()
    return folder


def numbers(result):
    return np.loadtxt(io.StringIO(result.ok().out), delimiter=",", skiprows=1, ndmin=2)


def test_summary_gives_the_moments_and_any_formula(gamedyn, run):
    lines = (
        gamedyn("summary", run, "--t", T, "--of", "-x1", "--of", "min(x1, x2) > 0.5").ok().out.splitlines()
    )
    table = {name: (float(mean), float(spread)) for name, mean, spread in csv.reader(lines[1:])}
    spread = LAW.cov[0, 0] ** 0.5
    assert table["x2"] == pytest.approx((LAW.mean[1], spread), abs=2e-3)
    assert table["(-x1)"] == pytest.approx((-LAW.mean[0], spread), abs=2e-3)
    assert table["payoff of player 1"][0] == pytest.approx(-LAW.mean.prod(), abs=2e-3)
    assert table["min(x1, x2) > 0.5"][0] == pytest.approx(norm(LAW.mean, spread).sf(0.5).prod(), abs=5e-3)


def test_sample_draws_from_the_law(gamedyn, run):
    assert gamedyn("sample", run, "--t", T, "--n", 140_000, "--out", "x.npy").ok().out == ""
    x = np.load("x.npy")
    assert len(np.unique(x, axis=0)) == len(x) == 140_000
    np.testing.assert_allclose(x.mean(0), LAW.mean, atol=0.003)
    np.testing.assert_allclose(np.cov(x.T), LAW.cov, atol=0.001)


def test_sample_gives_the_same_numbers_in_every_format(gamedyn, run):
    command = ("sample", run / "last.ckpt", "--n", 50, "--seed", 3)
    printed = gamedyn(*command).ok()
    for name in ("x.csv", "x.npy"):
        gamedyn(*command, "--t", 1, "--out", name).ok()
    assert (
        printed.err == "" and printed.out.startswith("x1,x2\n") and Path("x.csv").read_text() == printed.out
    )
    assert np.array_equal(numbers(printed).astype(np.load("x.npy").dtype), np.load("x.npy"))
    assert gamedyn(*command, "--seed", 4).ok().out != printed.out


def test_density_appends_the_log_density(gamedyn, run):
    Path("points.csv").write_text("Prices\r\n\r\nX2;X1\r\n0,5;0,8\r\n0,1;1,1\r\n", encoding="utf-16")
    result = gamedyn("density", run, "--t", T, "--points", "points.csv")
    table = numbers(result)
    assert result.out.startswith("x1,x2,log_prob\n") and table[:, :2].tolist() == [[0.8, 0.5], [1.1, 0.1]]
    np.testing.assert_allclose(table[:, 2], LAW.logpdf(table[:, :2]), atol=0.02)


@pytest.mark.parametrize(("asked", "used"), [("auto", "closed_form"), ("grid", "grid"), ("map", "map")])
def test_density_comes_from_the_method_and_names_it(gamedyn, run, asked, used):
    points = np.array([[0.8, 0.5], [1.0, 0.4]])
    np.save("points.npy", points)
    result = gamedyn("density", run, "--t", T, "--points", "points.npy", "--method", asked)
    np.testing.assert_allclose(numbers(result)[:, 2], LAW.logpdf(points), atol=0.03)
    assert f"(method {used})." in result.err


def test_under_map_the_draws_and_the_means_are_the_maps_alone(gamedyn):
    game = (
        "--model.game.payoffs",
        "[-x1^2, -x2^2, -x3^2]",
        "--model.game.lower",
        0,
        "--model.solver.form",
        "weak",
    )
    flags = ("--model.t_end", 0.2, "--model.tolerance", 0.05, "--trainer.default_root_dir", "run")
    told = (
        gamedyn(
            "fit", "--config", "rotation", "--config", "minimal", *game, "--model.initial.mean", 0.5, *flags
        )
        .ok()
        .out
    )
    assert re.search(r"draws come from the fitted map, then \d+ steps? of the SDE", told)
    assert "density comes from a method that is chosen when" in told
    for command in (["sample", "run", "--n", 5], ["summary", "run"]):
        assert gamedyn(*command, "--method", "map").ok().out != gamedyn(*command).ok().out
    expected = gd.load("run").at(0.2, "map").sample((5,), torch.Generator().manual_seed(0))
    np.testing.assert_allclose(numbers(gamedyn("sample", "run", "--n", 5, "--method", "map")), expected)


@pytest.mark.parametrize("command", [["sample"], ["summary"], ["density", "--points", "points.csv"]])
def test_a_method_that_does_not_suit_is_refused_with_its_reason(gamedyn, run, command):
    Path("points.csv").write_text("1,0\n")
    with pytest.raises(gd.InputError, match="gibbs") as refusal:
        gd.load(run).at(T, "gibbs")
    result = gamedyn(*command, run, "--t", T, "--method", "gibbs").refused(str(refusal.value))
    assert (result.status, result.out) == (2, "")
    gamedyn(*command, run, "--method", "grids").refused("--method", "grids", "closed_form")


def test_push_follows_the_flow_and_owns_up_to_the_noise(gamedyn, run):
    start = np.array([[1.0, 0.0], [1.2, -0.1]])
    np.save("start.npy", start)
    result = gamedyn("push", run, "--t", T, "--points", "start.npy")
    turn = np.array([[math.cos(T), math.sin(T)], [-math.sin(T), math.cos(T)]])
    expected = LAW.mean + (start - [1, 0]) @ turn * math.sqrt(LAW.cov[0, 0]) / 0.2
    np.testing.assert_allclose(numbers(result), expected, atol=0.003)
    assert "approximate" in result.err and "fit from the new start" in result.err


def test_without_noise_push_is_exact_and_a_point_has_no_density(gamedyn):
    still = (
        "--model.game.sigma",
        0,
        "--model.initial",
        "Point",
        "--model.initial.at",
        "[1.1, 0]",
        "--model.t_end",
        0.1,
    )
    fit = ("fit", "--config", "rotation", "--config", "minimal", *still, "--trainer.default_root_dir", "run")
    assert "this law has none" in gamedyn(*fit).ok().out
    Path("points.csv").write_text("1.1,0\n")
    result = gamedyn("push", "run", "--points", "points.csv")
    np.testing.assert_allclose(numbers(result), [[1.1 * math.cos(0.1), 1.1 * math.sin(0.1)]], atol=1e-3)
    assert result.err == ""
    assert gamedyn("density", "run", "--t", 0, "--points", "points.csv").refused("no log_prob").out == ""


def test_report_writes_the_page(gamedyn, run):
    shutil.copytree(run, "run")
    assert gamedyn("report", "run").ok().out.strip() == str(Path("run/report.html"))
    assert "-x1 * x2" in Path("run/report.html").read_text(encoding="utf-8")


def test_out_spares_the_inputs(gamedyn, run, contents):
    Path("points.csv").write_text("1,0\n")
    Path("alias.csv").symlink_to("points.csv")
    before = contents(run) | contents(".")
    for target in ("points.csv", "alias.csv", run / "metrics.csv", run / "last.ckpt"):
        gamedyn("push", run, "--points", "points.csv", "--out", target).refused("own inputs")
    assert contents(run) | contents(".") == before


def test_a_failed_write_leaves_the_older_file(gamedyn, run, monkeypatch, contents):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("x.csv").write_text("older")
    monkeypatch.setattr(os, "fsync", full_disk)
    gamedyn("sample", run, "--out", "x.csv").refused("x.csv", "No space left")
    assert contents(".") == {Path("x.csv"): b"older"}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--t", 1.5], ["1.5"]),
        (["--t", -1], ["-1"]),
        (["--t", "late"], ["--t", "late"]),
        (["--points", "gone.csv"], ["gone.csv"]),
        (["--points", "wide.csv"], ["3 columns"]),
    ],
)
@pytest.mark.parametrize("command", ["density", "push"])
def test_bad_input_writes_no_data(gamedyn, run, command, flags, words):
    Path("points.csv").write_text("1,0\n")
    Path("wide.csv").write_text("1,2,3.5\n")
    assert gamedyn(command, run, "--points", "points.csv", *flags).refused(*words).out == ""


def test_a_config_in_place_of_a_run_is_told_as_such(gamedyn):
    Path("game.yaml").write_text("model: {t_end: 1}\n")
    gamedyn("sample", "game.yaml").refused("is a config, not a run")
    gamedyn("summary", "--config", "game.yaml").refused("takes no --config")


def test_ten_million_draws_stream_and_a_closed_pipe_is_quiet(python, run, tmp_path):
    assert int(python("-c", MANY_DRAWS, run, cwd=tmp_path).ok().out) < 2e9
    x = np.load(tmp_path / "many.npy", mmap_mode="r")
    assert x.shape == (10_000_000, 2)
    np.testing.assert_allclose(
        x[-100_000:].mean(0, dtype=float), [math.cos(0.05), math.sin(0.05)], atol=0.003
    )
