"""Fits to t_end=inf: laws at rest against closed forms, slow change, and games that have no rest."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from fitting import begin, density_problem, draws
from pretend_device import DEVICE, PretendDevice
from torch.utils._pytree import tree_leaves

import lightning_gamedyn as gd
from lightning_gamedyn.density.gibbs import Gibbs
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.errors import AccuracyWarning, InputError, SolverError
from lightning_gamedyn.fit import Fit, unfitted
from lightning_gamedyn.games import Formula, Quadratic, Replicator
from lightning_gamedyn.initial import Dirichlet, Normal, Point, Uniform
from lightning_gamedyn.io import schema
from lightning_gamedyn.io.run_files import read_rows
from lightning_gamedyn.stationary import Criterion
from lightning_gamedyn.stationary.unsettled import settling_time, unheld_strategy

ROTATION = [[0, 1], [-1, 0]]
CONFIG = """\
model:
  game: {class_path: Formula, init_args: {payoffs: ["3*x1 - 3*x1^2/2"], sigma: 0.6}}
  initial: {class_path: Normal, init_args: {mean: 0, std: 0.2}}
  t_end: inf
  tolerance: 0.05
"""


def finish(fit):
    """Without the comparison with the SDE, which costs more than these fits do."""
    while not fit.solution.finished:
        fit.step()
    return fit


def solve(*arguments, **settings):
    return finish(begin(*arguments, **settings)).solution


def wells(sigma):
    return Formula(["x1^2/2 - x1^4/4 + 0.05*x1"], sigma)


def normal(n, d):
    return torch.randn(n, d, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("rate", [1e-4, 1e3])
def test_the_law_at_rest_and_its_time_do_not_depend_on_the_units(rate):
    solution = solve(Quadratic([[-rate]], rate, rate**0.5), Point(0.0), math.inf)
    law = solution.at(math.inf)
    assert [law.mean.item(), law.variance.item()] == pytest.approx([1, 0.5], abs=0.004)
    # The mean is then within 0.02 of its goal, which is about 1% of the mass.
    assert 3.5 < solution.t_rest * rate < 6 and law.density_error < 0.001 and not solution.warnings
    assert f"by about t = {solution.t_rest:.3g}" in solution.checks["rest"].message


def test_a_slow_mode_without_noise_does_not_pass_for_rest():
    fit = begin(Quadratic([[-1, 0], [0, -1e-4]], 0, [0.5, 0]), Normal(1, 0.1), math.inf, tolerance=0.05)
    while fit.solution.t_end < 16:
        figures = fit.step()
    assert figures["rest/change"] < 0.05 and not fit.solution.finished


def judged(game, points, t):
    """Return the outcome for a law that stands still."""
    criterion = Criterion(SDE.of(game), 0.01, 0)
    return criterion.judge(lambda _: points, t, 10), criterion.state


def test_wells_with_the_wrong_weights_do_not_pass_for_rest():
    grid = torch.linspace(-2, 2, 4001, dtype=torch.float64)
    density = (2 * (grid**2 / 2 - grid**4 / 4 + 0.05 * grid) / 0.6**2).exp()
    # The slowest mode, from the generator on a grid, says for how long the fit has to go on.
    ratio = (density[10::10] / density[:-10:10]).sqrt()
    rates = 0.6**2 / 2 / 0.01**2 * (ratio.diag(-1) + ratio.reciprocal().diag(1))
    slowest = -1 / torch.linalg.eigvals(rates - rates.sum(0).diag()).real.sort().values[-2]
    for weights, status in ((density, "rest"), (density * (1 + 0.3 * (grid < 0)), "changing")):
        picks = torch.multinomial(weights, 2**14, True, generator=torch.Generator().manual_seed(0))
        outcome, state = judged(wells(0.6), grid[picks, None], 2.0)
        assert outcome.status == status
    assert 1.5 < (state["not_before"] - 2) / slowest < 4
    assert judged(wells(0.6), grid[picks, None], 1000.0)[0].status == "doubtful"


@pytest.mark.parametrize(
    "game, mean, status",
    [
        (Quadratic([[-1, 0], [0, -1]], 0, 2**0.5), 0, "rest"),
        (Formula(["-(abs(x1) - 30)^2/2"], 2**0.5), -30, "doubtful"),
    ],
)
def test_the_tests_for_rest_keep_the_points_on_their_device(game, mean, status):
    points = mean + normal(2**12, game.dim)
    expected = judged(game, points, 20.0)[0]
    with PretendDevice() as device:
        outcome, state = judged(game, points.to(DEVICE), 20.0)
        assert all(leaf.is_cpu for leaf in tree_leaves(state) if torch.is_tensor(leaf))
    assert (outcome, outcome.status) == (expected, status)
    assert device.longest_read < 100 and device.nondeterministic == set()


def test_the_looks_far_ahead_keep_the_points_on_their_device():
    growing, fading = SDE.of(Formula(["x1^2"], 1, lower=0)), SDE.of(Formula(["x1*min(t, 5)"], 1))
    with PretendDevice() as device:
        points = normal(1024, 1).abs().to(DEVICE)
        assert unheld_strategy(growing, points, points.std(0), 1.0) == 0
        assert settling_time(fading, points, 1.0, 0.0025) == pytest.approx(5, abs=0.1)
    assert device.longest_read < 100 and device.nondeterministic == set()


def test_a_fit_to_rest_on_a_device_ends_as_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)

    def fitted(device):
        fit = begin(Quadratic([[-2]], 1, 0.5), Normal(0, 0.2), math.inf, samples=256, device=device)
        while not fit.solution.finished:
            fit.step()
            fit.compare()
        return fit

    expected = fitted("cpu").solution
    with PretendDevice() as device:
        fit = fitted(DEVICE)
        stored = [fit.state()[key] for key in ("rest", "monte_carlo", "paths")]
        assert all(leaf.is_cpu for leaf in tree_leaves(stored) if torch.is_tensor(leaf))
    assert (fit.solution.t_end, fit.solution.t_rest) == (expected.t_end, expected.t_rest)
    assert fit.solution.checks["monte_carlo"].status == "passed" and device.nondeterministic == set()


def test_wells_that_exchange_next_to_no_mass_get_a_warning():
    points = normal(2**11, 1) / 10 + normal(2**11, 2)[:, 1:].sign()
    outcome = judged(wells(0.15), points, 10.0)[0]
    assert outcome.status == "doubtful" and "do not forget their x1" in outcome.message


def test_a_well_that_is_never_reached_counts_only_if_it_would_hold_mass():
    with pytest.warns(AccuracyWarning, match=r"has not reached the stable rest point at \(1.024\)"):
        solution = solve(wells(0.1), Normal(-1, 0.05), math.inf, tolerance=0.03)
    assert solution.warnings and solution.at(math.inf).density_error == 1
    assert not solve(wells(0.1), Normal(1, 0.05), math.inf, tolerance=0.03).warnings


@pytest.mark.parametrize(
    "game, start, words",
    [
        (Formula([0], 1), Point(0.0), "nothing holds x1"),
        (Quadratic(ROTATION, 0, 0.1), Normal([1, 0], 0.2), "nothing holds x"),
        (Formula(["x1*sin(t) - x1^2/2"], 0.3), Normal(0, 1), "keep changing with t"),
    ],
    ids=["walk", "rotation", "seasons"],
)
def test_a_game_with_no_rest_ends_soon_and_keeps_what_was_fitted(game, start, words):
    fit = begin(game, start, math.inf, tolerance=0.05)
    with pytest.raises(SolverError, match=f"does not come to rest.*{words}"):
        finish(fit)
    assert 0 < fit.solution.t_end <= 4 and draws(fit.solution, fit.solution.t_end, 9).isfinite().all()
    with pytest.raises(InputError, match="not found at rest"):
        fit.solution.at(math.inf)


def test_a_cycle_without_noise_has_no_rest():
    criterion, cloud = Criterion(SDE.of(Quadratic(ROTATION, 0, 0)), 0.01, 0), normal(1024, 2) / 5

    def law(t):
        return cloud + torch.tensor([math.cos(t), -math.sin(t)])

    outcomes = [criterion.judge(law, t, 4 * t) for t in (16, 32, 64)]
    assert [outcome.status for outcome in outcomes] == ["changing", "changing", "never"]
    assert "keeps cycling" in outcomes[-1].message


@pytest.mark.parametrize(
    "game, expected",
    [
        (Formula(["-x1^2", 0], 1, lower=0), 1),
        (Formula(["x1"], 0), 0),
        (Formula(["-1e-6*x1^2"], 1), None),
        (Formula(["-0.001*x1"], 1, lower=0), None),
        (Formula(["-max(abs(x1) - 1e4, 0)^2"], 1), None),
        (Formula([0], 1, lower=-1e4, upper=1e4), None),
        (Quadratic([[-1e-4, 1], [-1, -1e-4]], 0, 0.1), None),
    ],
)
def test_a_weak_or_distant_pull_is_told_from_none(game, expected):
    points = normal(1024, game.dim).abs()
    assert unheld_strategy(SDE.of(game), points, points.std(0), 1.0) == expected


@pytest.mark.parametrize(
    "slope, sigma, low, high",
    [
        ("min(t, 5)", 1, 4.9, 5.1),
        ("exp(-t)", 1, 5, 8),
        ("exp(-(t - 60)^2)", 1, 61, 64),
        ("0", "1 + 1/(1 + t)", 300, 500),
        ("0", "2 + sin(t)", math.inf, math.inf),
        ("log(1 + t)", 1, math.inf, math.inf),
    ],
)
def test_when_the_equation_stops_changing(slope, sigma, low, high):
    sde = SDE.of(Formula([f"x1*{slope} - x1^2/2"], sigma))
    assert low <= settling_time(sde, normal(64, 1) + 4.5 * (low == 4.9), 1.0, 0.0025) <= high


def test_a_population_at_rest():
    game = Formula(["-(x1 - 1)^2/2 - (x1 - E(x1'))^2/2"], 1)
    law = solve(game, Normal(0, 0.3), math.inf, tolerance=0.03).at(math.inf)
    assert [law.mean.item(), law.variance.item()] == pytest.approx([1, 0.25], abs=0.02)


def test_a_population_on_its_way_does_not_pass_for_one_that_wavers():
    game = Formula(["E(min(x1, x1')) - 0.25*x1"], 14.8**0.5, lower=110, upper=170)
    law = solve(game, Uniform(110, 170), math.inf, tolerance=0.05).at(math.inf)
    # The logit equilibrium, whose spread is 11.6.
    assert law.mean.item() == pytest.approx(154.257, abs=0.4)


def test_a_potential_game_at_rest_has_its_exact_density_with_kinks_and_walls():
    game = Formula("min(x) - 0.3*x", 1, players=3, lower=0, upper=1)
    fit = finish(begin(game, Uniform(0, 1), math.inf, tolerance=0.05))
    axis = (torch.arange(40, dtype=torch.float64) + 0.5) / 40
    grid, law = torch.cartesian_prod(axis, axis, axis), fit.solution.at(math.inf)
    exact = (2 * (grid.amin(1) - 0.3 * grid.sum(1))).log_softmax(0) + 3 * math.log(40)
    torch.testing.assert_close(law.log_prob(grid), exact, atol=0.005, rtol=0)
    assert law.entropy().item() == pytest.approx(float(-(exact.exp() * exact).mean()), abs=0.005)
    assert law.score(grid[1:2] + torch.tensor([0, 0.1, 0])).tolist() == [pytest.approx([1.4, -0.6, -0.6])]
    loaded = schema.read_solution(fit.state(), game, None, "cpu")
    assert torch.equal(loaded.at(math.inf).log_prob(grid[:9]), law.log_prob(grid[:9]))


@pytest.mark.parametrize("more, suits", [("", True), ("+ 0.1*x1*x2", False), ("+ 0.1*sign(x1)", False)])
def test_the_payoffs_give_no_density_without_a_potential_or_across_a_jump(more, suits):
    sde = SDE.of(Formula([f"-x1^2/4 {more}", "-x2^2/4"], 1))
    problem = density_problem(sde, Point(0.0), [(1.0, normal(2048, 2))], last_change=0.0)
    assert (Gibbs().objection_to(problem, [0, 1]) is None) == suits


def test_a_dominated_action_dies_out():
    solution = solve(Replicator([[2, 2], [1, 1]], 0.3), Dirichlet(2.0), math.inf, tolerance=0.1)
    assert solution.at(math.inf).mean[0] > 0.999 and solution.t_end < 100 and not solution.warnings


def test_a_resumed_fit_ends_as_an_unbroken_one_does():
    game, start = Quadratic([[-2]], 1, 0.5), Normal(0, 0.2)
    fit = begin(game, start, math.inf)

    def resumed(t_end):
        return Fit(
            replace(fit.problem, t_end=t_end), unfitted(game, start, t_end, 0.01, 0), fit.state(), None
        )

    while fit.solution.t_end < 1.1:
        fit.step()
    again = finish(resumed(math.inf)).solution
    finish(fit)
    assert (again.t_end, again.t_rest) == (fit.solution.t_end, fit.solution.t_rest)
    torch.testing.assert_close(draws(again, math.inf, 99), draws(fit.solution, math.inf, 99))
    assert resumed(math.inf).solution.finished
    later = finish(resumed(9.0)).solution
    assert (later.t_end, later.t_rest) == (9, None) and "rest" not in later.checks


def test_another_word_for_inf_is_refused_with_the_right_one(gamedyn):
    gamedyn("fit", "--config", "two_wells", "--model.t_end", "forever").refused("a number or inf")


def test_the_commands_take_inf(gamedyn):
    Path("rest.yaml").write_text(CONFIG)
    out = gamedyn("fit", "--config", "rest.yaml", "--trainer.default_root_dir", "run").ok().out
    solution, rows = gd.load("run"), read_rows("run/metrics.csv")
    assert "came to rest by about" in out and "came to rest by about" in Path("run/report.html").read_text(
        "utf-8"
    )
    assert [row["t"] for row in rows if "w2/exact" in row] == [0, 0.5, 1, 2, solution.t_end]
    assert [row["rest/time"] for row in rows if "rest/time" in row] == [solution.t_rest]
    assert Path("run/snapshots/law_overview.png").exists()
    for command in (("sample", "run", "--t", "inf"), ("simulate", "--config", "rest.yaml", "--h", 0.01)):
        x = np.array(gamedyn(*command, "--n", 4000).ok().out.split()[1:], dtype=float)
        assert [x.mean(), x.var()] == pytest.approx([1, 0.06], abs=0.02)
    gamedyn("fit", "--config", "run/config.yaml", "--ckpt_path", "run/last.ckpt").ok()
    assert gd.load("run").t_end == solution.t_end
    walk = ("--config", "rest.yaml", "--model.game.payoffs", "[0]", "--model.t_end", "inf")
    gamedyn("simulate", *walk).refused("does not come to rest")
    gamedyn("fit", *walk, "--config", "minimal", "--trainer.default_root_dir", "walk").refused(
        "nothing holds x1"
    )
    assert gd.load("walk").t_end > 0
