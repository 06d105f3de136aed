"""Every shipped YAML file runs through main, and the gallery gives its known answers."""

import csv
import io
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import lightning_gamedyn as gd
from lightning_gamedyn.cli.config_files import shipped
from lightning_gamedyn.io.run_files import read_rows

PAPER_TIMES = {
    "kopel_2": [0, 0.2, 0.4, 0.6, 0.8, 1],
    "kopel_2_transfer": [0, 0.2, 0.4, 0.6, 0.8, 1],
    "kopel_3": [0, 0.2, 0.4, 0.6, 0.8, 1],
    "kopel_5": [0, 0.12, 0.14, 0.16],
    "kopel_5_walls": [0, 0.12, 0.14, 0.16],
}
STABLE_POINTS = {
    "cournot": [[4.5, 3.5, 2.5]],
    "bertrand": [[8, 8]],
    "contest": [[1, 1]],
    "rotation": [],
    "minimum_effort": [],
    "rock_paper_scissors": [[0.333333] * 3],
    "limit_cycle": [],
    "potential": [[-1, -1], [1, 1]],
    "growth": [],
    "two_wells": [[-0.973994], [1.02412]],
}


@pytest.fixture
def final_law(gamedyn):
    def fit(name, *flags):
        gamedyn(
            "fit", "--config", name, "--config", "minimal", "--trainer.default_root_dir", "run", *flags
        ).ok()
        solution = gd.load("run")
        assert solution.finished and not solution.warnings
        return solution.at(solution.t_end)

    return fit


def draws(law):
    return law.sample((50_000,), torch.Generator().manual_seed(0)).double().numpy()


def rest_points(gamedyn, name):
    rows = list(csv.reader(io.StringIO(gamedyn("equilibria", "--config", name).ok().out)))[1:]
    return [([round(float(cell), 6) for cell in row[:-4]], row[-4], row[-3] == "True") for row in rows]


def check_linear(x, matrix, rest, mean, variance, sigma, t):
    """Compare with the moments of dx = matrix (x - rest) dt + sigma dW, for a symmetric matrix."""
    matrix = np.array(matrix, dtype=float)
    decay, at_rest = expm(matrix * t), -(sigma**2) / 2 * np.linalg.inv(matrix)
    covariance = at_rest + decay @ (variance * np.eye(len(matrix)) - at_rest) @ decay
    np.testing.assert_allclose(
        x.mean(0), rest + decay @ (mean - np.array(rest)), atol=0.02 * covariance.max() ** 0.5
    )
    np.testing.assert_allclose(np.cov(x.T), covariance, atol=0.04 * covariance.max())


def total_variation(law, log_weight):
    axis = torch.linspace(-2.5, 2.5, 101, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    return (law.log_prob(grid).exp() * 0.05**2 - log_weight(*grid.T).softmax(0)).abs().sum().item() / 2


def test_every_shipped_file_has_a_test():
    assert set(shipped("configs")) == {*PAPER_TIMES, *STABLE_POINTS, "five_firms", "paper_recipe", "network"}
    assert set(shipped("callbacks")) == {"fine_baseline", "minimal", "trajectories"}


@pytest.mark.parametrize("name", PAPER_TIMES)
def test_the_papers_experiments(gamedyn, name):
    brief = ("--default_callbacks", "false", "--trainer.logger", "false")  # only the config's own callbacks
    gamedyn("fit", "--config", name, "--trainer.default_root_dir", "run", *brief).ok()
    pictures = sorted(path.stem for path in Path("run/snapshots").iterdir())
    assert [float(stem.split("_t")[1]) for stem in pictures if stem.startswith("law_0")] == PAPER_TIMES[name]
    assert any("trajector" in stem for stem in pictures) == (name == "kopel_2")
    assert any("transfer" in stem for stem in pictures) == (name == "kopel_2_transfer")
    last = read_rows("run/metrics.csv")[-1]
    assert last["w2/sliced"] < 2 * last["w2/sliced_floor"]


def test_the_walls_make_the_papers_points_equilibria(gamedyn):
    point = [0, *[round(5 / 18, 6)] * 4]
    assert any(found == point and is_nash for found, _, is_nash in rest_points(gamedyn, "kopel_5_walls"))
    assert all(found != point for found, _, _ in rest_points(gamedyn, "kopel_5"))


def test_the_papers_recipe(gamedyn):
    brief = ("--model.t_end", 0.02, "--model.samples", 200, "--trainer.default_root_dir", "run")
    gamedyn("fit", "--config", "paper_recipe", "--config", "minimal", *brief).ok()
    assert [row["t"] for row in read_rows("run/metrics.csv")] == [0.01, 0.02]


def test_the_stacks_add_to_each_other(gamedyn):
    stacks = ("--config", "minimal", "--config", "trajectories", "--config", "fine_baseline")
    brief = ("--trainer.callbacks.times=[0.01]", "--model.t_end", 0.01, "--trainer.default_root_dir", "run")
    gamedyn("fit", "--config", "rotation", *stacks, *brief).ok()
    # With 10,000 paths the floor would be about 0.005.
    assert read_rows("run/metrics.csv")[-1]["w2/sliced_floor"] < 0.003
    assert [path.name for path in Path("run/snapshots").iterdir()] == ["trajectories.png"]


@pytest.mark.parametrize("name", STABLE_POINTS)
def test_the_gallerys_equilibria(gamedyn, name):
    stable = [(point, is_nash) for point, kind, is_nash in rest_points(gamedyn, name) if kind == "stable"]
    assert sorted(stable) == [(point, True) for point in STABLE_POINTS[name]]


def test_cournot(final_law):
    check_linear(draws(final_law("cournot")), -np.eye(3) - 1, [4.5, 3.5, 2.5], 2, 0.25, 0.5, 4)


def test_bertrand(final_law):
    # The drift leads away from the wall so fast that the wall hardly matters.
    x = draws(final_law("bertrand"))
    check_linear(x, [[-2, 0.5], [0.5, -2]], [8, 8], 4, 16 / 12, 0.5, 4)
    assert abs(x - 8).max() < 8 * (1 / 15) ** 0.5  # no draw that began on the wall is left behind


def test_contest(final_law):
    # Near the equilibrium each effort decays at the rate 1, so its variance is sigma² / 2.
    x = draws(final_law("contest"))
    np.testing.assert_allclose(x.mean(0), 1, atol=0.01)
    np.testing.assert_allclose(x.std(0), 0.1 / math.sqrt(2), rtol=0.03)


def test_rotation(final_law):
    x = draws(final_law("rotation"))
    np.testing.assert_allclose(x.mean(0), [math.cos(6), math.sin(6)], atol=0.006)
    np.testing.assert_allclose(np.cov(x.T), 0.1 * np.eye(2), atol=0.004)


def test_limit_cycle(final_law):
    def log_weight(x, y):
        return ((x**2 + y**2) - (x**2 + y**2) ** 2 / 2) / 0.3**2

    assert total_variation(final_law("limit_cycle"), log_weight) < 0.03


def test_potential(final_law):
    assert (
        total_variation(final_law("potential"), lambda x, y: 2 * (x * y - x**4 / 4 - y**4 / 4) / 0.6**2)
        < 0.03
    )


def test_five_firms(gamedyn):
    ((point, kind, is_nash),) = rest_points(gamedyn, "five_firms")
    np.testing.assert_allclose(point, [36.933, 41.818, 43.707, 42.659, 39.179], atol=5e-4)
    assert (kind, is_nash) == ("stable", True)


def test_minimum_effort(final_law):
    law = final_law("minimum_effort", "--model.tolerance", 0.03)
    assert law.mean.item() == pytest.approx(154.26, abs=0.3)


def test_rock_paper_scissors(final_law):
    x = draws(final_law("rock_paper_scissors"))
    np.testing.assert_allclose(x.mean(0), 1 / 3, atol=0.004)
    np.testing.assert_allclose(x.std(0), math.sqrt(2) / 9, rtol=0.02)


def test_growth(final_law):
    x = np.log(draws(final_law("growth")))
    assert [x.mean(), x.var()] == pytest.approx([0.04, 0.32], abs=0.01)


def test_two_wells(final_law):
    law, x = final_law("two_wells"), torch.linspace(-2.5, 2.5, 1001, dtype=torch.float64)
    weights = (8 * (x**2 / 2 - x**4 / 4 + 0.05 * x)).softmax(0)
    assert law.expect("x1 > 0").item() == pytest.approx(weights[x > 0].sum().item(), abs=0.015)
    assert (law.log_prob(x[:, None]).exp() / 200 - weights).abs().sum() / 2 < 0.01
