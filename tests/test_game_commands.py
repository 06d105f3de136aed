"""simulate and equilibria, and through them the reading of configs."""

import csv
import io
import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

quick = settings(
    derandomize=True,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)

ACCENTED = """\
# Duopole: quantités
model:
  game:
    class_path: Formula
    init_args:
      payoffs: ["(a - é - x2) * é", "(a - é - x2) * x2"]
      strategies: [é, x2]
      params: {a: 1.2e1}
      sigma: 1e-3
  initial:
    class_path: Point
    init_args: {at: 1}
  t_end: 1
"""

OWN_GAME = """\
import lightning_gamedyn as gd
from demand import INTERCEPT


class Duopoly(gd.games.Game):
    def __init__(self, cost: float, sigma=0.1):
        super().__init__(players=2, sigma=sigma)
        self.cost = cost

    def payoffs(self, x, t):
        return (INTERCEPT - self.cost - x.sum(1, keepdim=True)) * x
"""


def rows(result):
    return list(csv.DictReader(io.StringIO(result.ok().out)))


def numbers(result):
    return np.loadtxt(io.StringIO(result.ok().out), delimiter=",", skiprows=1, ndmin=2)


def test_simulate_gives_the_closed_form_law(gamedyn):
    result = gamedyn("simulate", "--config", "rotation", "--t", 1, "--n", "7e4", "--h", 0.005)
    x = numbers(result)
    assert result.out.startswith("x1,x2\n") and len(np.unique(x, axis=0)) == 70_000
    np.testing.assert_allclose(x.mean(0), [math.cos(1), math.sin(1)], atol=0.006)
    np.testing.assert_allclose(x.var(0), 0.2**2 + 0.1**2, rtol=0.03)


def test_simulate_follows_its_seed_and_stops_at_t_end_by_default(gamedyn):
    common = ("simulate", "--config", "kopel_5", "--n", 5)
    assert gamedyn(*common).ok().out == gamedyn(*common, "--seed", 0, "--t", 0.16).out
    assert gamedyn(*common).out != gamedyn(*common, "--seed", 1).ok().out


def test_simulate_keeps_and_counts_escaped_paths(gamedyn):
    game = '{class_path: Formula, init_args: {payoffs: ["x1^4"], sigma: 0}}'
    result = gamedyn(
        *("simulate", "--model.game", game, "--model.initial", "Point", "--model.initial.at", 2),
        *("--t", 1, "--n", 3, "--h", 0.01),
    )
    assert not np.isfinite(numbers(result)).any() and "3 paths of 3 escaped" in result.err


def test_equilibria_of_three_firms(gamedyn):
    found = rows(gamedyn("equilibria", "--config", "kopel_3", "--low", "-1e0", "--high", "[1, 1, 1]"))
    table = {tuple(round(float(row[f"x{i}"]), 5) for i in (1, 2, 3)): row["stability"] for row in found}
    assert table == {
        (0, 0.5, 0.5): "stable",
        (0.5, 0, 0.5): "stable",
        (0.5, 0.5, 0): "stable",
        (0.375, 0.375, 0.375): "degenerate",
        (0, 0, 0): "unstable",
    }


@pytest.mark.parametrize(
    ("payoffs", "remark"),
    [
        ('["-(x1 - x2)^2", "-(x1 - x2)^2"]', "continuum"),
        ("[x1, x2]", "no rest point"),
        ('["-(x1 - t)^2", "-x2^2"]', "change with time"),
    ],
)
def test_equilibria_says_on_stderr_what_the_list_cannot(gamedyn, payoffs, remark):
    result = gamedyn("equilibria", "--config", "rotation", "--model.game.payoffs", payoffs).ok()
    assert remark in result.err and result.out.startswith("x1,x2,stability,is_nash")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_configs_saved_on_windows(gamedyn, encoding, line_end):
    Path("game.yaml").write_bytes(ACCENTED.replace("\n", line_end).encode(encoding))
    (row,) = rows(gamedyn("equilibria", "--config", "game.yaml"))
    assert (row["é"], row["x2"]) == ("4", "4")


@pytest.mark.parametrize(
    "spelling", [r"data\new.csv", r'"data\new.csv"', r'"data\\new.csv"', r"'.\data\new.csv'", "data/new.csv"]
)
def test_a_samples_file_is_found_beside_the_config(gamedyn, spelling):
    Path("study/data").mkdir(parents=True)
    Path("study/data/new.csv").write_text("x2,x1\n0.25,0.75\n")
    Path("study/start.yaml").write_text(
        f"model:\n  initial:\n    class_path: Samples\n    init_args:\n      source: {spelling}\n"
    )
    result = gamedyn("simulate", "--config", "kopel_2", "--config", r"study\start.yaml", "--t", 0, "--n", 1)
    assert numbers(result).tolist() == [[0.75, 0.25]]


def test_later_configs_and_flags_win_and_mappings_merge(gamedyn):
    Path("dearer.yaml").write_text("model:\n  game:\n    init_args:\n      params: {c: 5}\n")
    flag = ("--model.game.init_args.params.c", 8)
    assert rows(gamedyn("equilibria", "-c", "bertrand", *flag, "--config=dearer.yaml"))[0]["p1"] == "10"
    assert rows(gamedyn("equilibria", "-c", "bertrand", "--config", "dearer", *flag))[0]["p1"] == "12"


def test_a_file_of_the_users_comes_before_a_shipped_one(gamedyn):
    Path("kopel_2.yaml").write_text(ACCENTED, encoding="utf-8")
    assert rows(gamedyn("equilibria", "--config", "kopel_2"))[0]["x2"] == "4"


def test_a_matrix_of_a_hundred_players(gamedyn):
    game = {
        "class_path": "Quadratic",
        "init_args": {"matrix": (-np.eye(100)).tolist(), "offset": 0, "sigma": 0},
    }
    start = {"class_path": "Point", "init_args": {"at": 1}}
    Path("big.yaml").write_text(json.dumps({"model": {"game": game, "initial": start, "t_end": 0.1}}))
    x = numbers(gamedyn("simulate", "--config", "big.yaml", "--n", 1))
    np.testing.assert_allclose(x, np.full((1, 100), math.exp(-0.1)), rtol=1e-3)


def test_a_game_in_the_working_directory(gamedyn):
    Path("my_game.py").write_text(OWN_GAME)
    Path("demand.py").write_text("INTERCEPT = 16\n")
    command = ("equilibria", "--config", "kopel_2", "--model.game", "my_game.Duopoly")
    assert rows(gamedyn(*command, "--model.game.cost", 1))[0]["x1"] == "5"
    assert sorted(path.name for path in Path().iterdir()) == ["demand.py", "my_game.py"]
    gamedyn(*command).refused("Duopoly needs cost")
    gamedyn(*command, "--model.game.cost", "low").refused("cost", "'low'")
    Path("my_game.py").write_text(OWN_GAME.replace("self.cost -", "self.price -"))
    gamedyn(*command, "--model.game.cost", 1).refused("my_game.py, line 11", "price")
    Path("demand.py").write_text("INTERCEPT = = 16\n")
    gamedyn(*command).refused("demand.py, line 1", "SyntaxError")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", ["holds nothing"]),
        ("- 1\n", ["not a config"]),
        ("model: 3\n", ["model is 3"]),
        ("model: {lower: 0}\n", ["model.lower", "indentation"]),
        ("modle: {t_end: 1}\n", ["Did you mean model?"]),
        ("model:\n\tt_end: 1\n", ["line 2", "tabs"]),
        ("model:\n  t_end: 1\n  t_end: 2\n", ["error: bad.yaml gives t_end twice", "2 and 3"]),
        ("model: {game: [1, 2}\n", ["line 1"]),
        ("model: !!python/object/apply:os.getcwd []\n", ["line 1"]),
        ("model: " + "[" * 1000, ["too deeply"]),
        ("model: &a {t_end: *a}\n", ["alias"]),
        ("\0\1\2", ["UTF-8"]),
        ("model: {game: {class_path: Kopl}}", ["Did you mean Kopel?"]),
        ("model: {game: {class_path: mine.Game}}", ["mine.py"]),
        ("model: {game: {class_path: os.getcwd}}", ["no subclass of Game"]),
        ("model: {game: {class_path: Kopel, init_args: {sgima: 1}}}", ["sgima", "Did you mean sigma?"]),
    ],
    ids=lambda value: repr(value[:30]) if isinstance(value, str) else "",
)
def test_a_bad_config_is_explained(gamedyn, text, words):
    Path("bad.yaml").write_text(text)
    assert gamedyn("simulate", "--config", "bad.yaml", "--t", 0).refused(*words).out == ""


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--t", "-1e-3"], ["--t", "-1e-3"]),
        (["--t", "nan"], ["--t", "nan"]),
        (["--n", 0], ["--n", "'0'"]),
        (["--h", 0], ["--h", "positive"]),
        (["--seeds", 1], ["--seeds"]),
        (["--config"], ["needs a value"]),
        (["--out", "x.xlsx"], [".csv"]),
        (["--out", "missing/x.csv"], ["does not exist"]),
        (["--model.game.payoffs", '["sqrt(x2) * x1", x2]'], ["not finite", "x1"]),
    ],
)
def test_bad_flags_are_explained(gamedyn, flags, words):
    assert gamedyn("simulate", "--config", "rotation", *flags).refused(*words).out == ""
    assert not any(Path().iterdir())


@quick
@given(st.data())
def test_a_mangled_config_works_or_is_refused(gamedyn, short_config, data):
    begin = data.draw(st.integers(0, len(short_config)))
    junk = data.draw(st.text(" \n\t:-[]{},&*!\"'#?|1ex.\\", max_size=4))
    Path("odd.yaml").write_text(
        short_config[:begin] + junk + short_config[begin + data.draw(st.integers(0, 12)) :]
    )
    result = gamedyn("simulate", "--config", "odd.yaml", "--t", 0, "--n", 2)
    if result.status:
        result.refused()
    else:
        assert len(numbers(result)) == 2


@quick
@given(st.floats(-1e30, 1e30), st.sampled_from(["{!r}", "{:.17e}", "{:.17E}", "{:.17g}"]))
def test_numbers_survive_the_way_in_and_out(gamedyn, value, spelling):
    start = ("--model.initial", "Point", "--model.initial.at", spelling.format(value))
    result = gamedyn("simulate", "--config", "rotation", *start, "--t", 0, "--n", 1, "--h", 1)
    assert numbers(result).tolist() == [[value, value]]


@pytest.mark.parametrize("command", ["sample", "density", "push", "simulate", "equilibria", "report"])
def test_help_has_an_example(gamedyn, command):
    assert f"example:\n  gamedyn {command} " in gamedyn(command, "--help").ok().out


def test_a_config_may_keep_the_code_fence_it_was_copied_with(gamedyn, tmp_path):
    game = "model:\r\n  game: {class_path: Quadratic, init_args: {matrix: [[-1]], offset: 2, sigma: 0}}\r\n"
    (tmp_path / "copied.yaml").write_bytes(f"```yaml\r\n{game}```\r\n".encode())
    assert "\n2,stable" in gamedyn("equilibria", "--config", "copied.yaml", "--low", 0, "--high", 3).ok().out


def test_only_games_are_offered_as_games(gamedyn):
    result = gamedyn("equilibria", "--model.game", "Population")
    assert "Use Formula, Kopel, Quadratic, Replicator, or your own" in result.err
