"""Draws agree with the density, whether the map alone makes them or the SDE's steps follow it."""

import math
import pickle

import numpy as np
import pytest
import torch
from fitting import draws, solve
from scipy import stats

import lightning_gamedyn as gd
from lightning_gamedyn.density import auto
from lightning_gamedyn.games import Formula, Kopel, Quadratic
from lightning_gamedyn.initial import Normal, Samples, Uniform
from lightning_gamedyn.simulate import Driver

pytestmark = pytest.mark.filterwarnings("ignore::lightning_gamedyn.errors.AccuracyWarning")


def sampled(law, n, seed=0):
    return law.sample((n,), torch.Generator().manual_seed(seed)).double()


@pytest.fixture
def by_the_sde(monkeypatch):
    """Have the SDE finish the draws, as it does where the map is not known to be within the tolerance."""
    monkeypatch.setattr(auto, "_MOST_TRIED", 0)
    monkeypatch.setattr(auto, "_ALWAYS_TRIED", 0)


@pytest.fixture(scope="module")
def from_table():
    rows = torch.randn(30, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return rows, solve(Quadratic([[-1, 0], [0, -1]], offset=0, sigma=0.5), Samples(rows), 1.0)


def test_draws_from_a_table_fill_each_cell_as_the_density_does(from_table):
    law, edges = from_table[1].at(1.0), np.linspace(-3, 3, 19)
    line = torch.linspace(-3, 3, 361, dtype=torch.float64)
    centres = (line[1:] + line[:-1]) / 2
    density = law.log_prob(torch.cartesian_prod(centres, centres)).exp()
    expected = density.view(18, 20, 18, 20).sum((1, 3)).numpy() / 60**2

    def total_variation(x):
        return np.abs(np.histogram2d(*x.T.numpy(), [edges, edges])[0] / len(x) - expected).sum() / 2

    # Chance alone gives 0.005.
    assert total_variation(sampled(law, 400_000)) < 0.01


def test_means_are_those_of_the_draws(from_table):
    rows, law = from_table[0], from_table[1].at(1.0)
    variance = 0.125 * -math.expm1(-2)
    assert law.mean.tolist() == pytest.approx((rows.mean(0) / math.e).tolist(), abs=5e-4)
    assert law.variance.tolist() == pytest.approx(
        (rows.var(0, correction=0) / math.e**2 + variance).tolist(), rel=0.015
    )
    above = stats.norm(rows[:, 0] / math.e, variance**0.5).sf(0.3).mean()
    assert float(law.expect("x1 > 0.3")) == pytest.approx(above, abs=0.005)
    assert torch.equal(law.mean, from_table[1].at(1.0).mean)


def test_a_generator_decides_the_draws_alone(from_table):
    solution, state = from_table[1], torch.get_rng_state()
    x = sampled(solution.at(0.7), 100)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(x, sampled(pickle.loads(pickle.dumps(solution)).at(0.7), 100))
    with torch.inference_mode():
        assert torch.equal(x, sampled(solution.at(0.7), 100))
    law = solution.at(0.7)
    assert not torch.equal(x, sampled(law, 100, seed=1))
    assert not torch.equal(law.sample((100,)), law.sample((100,)))
    assert law.sample((0,)).shape == (0, 2) and law.sample().shape == (2,)


def test_distant_players_are_as_correlated_as_gibbs_has_them():
    d = 6
    payoffs = [
        f"-(x{i + 1}^2 - 1)^2/4 - ((x{i + 1} - x{(i - 1) % d + 1})^2 + (x{i + 1} - x{(i + 1) % d + 1})^2)/4"
        for i in range(d)
    ]
    solution = solve(Formula(payoffs, sigma=1.0), Normal(0.0, 0.8), 8.0, tolerance=0.1)
    a = np.linspace(-4, 4, 201)
    link = np.exp(-((a[:, None] ** 2 - 1) ** 2 + (a**2 - 1) ** 2) / 4 - (a[:, None] - a) ** 2 / 2)
    across = np.linalg.matrix_power(link, d // 2)
    exact = a @ across**2 @ a / (across**2).sum()
    x = sampled(solution.at(8.0), 20_000)
    assert float((x * x.roll(d // 2, 1)).mean()) == pytest.approx(exact, abs=0.012)


def test_a_layer_on_a_wall_has_its_true_depth(by_the_sde):
    game = Formula(["-x1"], sigma=0.3, lower=0.0)
    x = sampled(solve(game, Uniform(0.0, 0.5), 2.0, form="weak", tolerance=0.1).at(2.0), 50_000)
    assert x.min() >= 0
    assert stats.kstest(x[:, 0], stats.expon(scale=0.3**2 / 2).cdf).statistic < 0.008


def test_escaping_draws_stay_finite_and_out_of_the_means(by_the_sde):
    solution = solve(Kopel(2, sigma=0.1), Uniform(0.0, 1.0), 3.0, form="weak", tolerance=0.1)
    law = solution.at(3.0)
    x = sampled(law, 50_000)
    far = (x < -2).any(1)
    assert 0.0005 < far.double().mean() < 0.01 and x.abs().max() < 100
    assert law.log_prob(x).isfinite().all()
    assert law.mean.tolist() == pytest.approx(x[~far].mean(0).tolist(), abs=0.003)


def test_a_path_that_meets_an_undefined_payoff_still_gives_a_draw(from_table, monkeypatch, by_the_sde):
    law, ends = from_table[1].at(1.0), Driver.ends
    monkeypatch.setattr(Driver, "ends", lambda *a: ends(*a).index_fill(0, torch.tensor(3), torch.nan))
    x = sampled(law, 10)
    assert x.isfinite().all() and torch.equal(x[3], draws(from_table[1], 1.0, 10)[3].float().double())


def test_the_map_covers_what_a_stiff_game_would_take_too_many_steps_for(by_the_sde):
    game = Quadratic([[-1e4, 0], [0, -1]], offset=[0, 1], sigma=[10, 0.5])
    solution = solve(game, Normal(0.0, 0.07), 2.0, form="weak", tolerance=0.1)
    times = solution._finished(2.0).steps.times
    assert len(times) <= 2001 and times[0] > 1.5
    x = sampled(solution.at(2.0), 4000)
    assert x.mean(0).tolist() == pytest.approx([0, -math.expm1(-2)], abs=0.02)
    assert x.std(0).tolist() == pytest.approx([10 / 2e4**0.5, 0.35], rel=0.04)


def test_the_sde_takes_over_early_in_a_long_chain_unless_the_law_is_normal():
    well = "-(x1^2 + x2^2 - 1)^2/4"
    cycle = Formula([f"{well} - 3*x1*x2", f"{well} + 3*x1*x2"], sigma=0.3)
    rotation = Quadratic([[0, -3], [3, 0]], offset=0, sigma=0.3)
    curved, linear = (solve(game, Normal([1, 0], 0.2), 3.0, form="strong") for game in (cycle, rotation))
    assert len(linear.path.chain) > 12 and linear._finished(3.0).steps is None
    assert curved._finished(3.0).steps.times[0] == curved.path.chain[1].times[0]
    assert curved._finished(curved.path.chain[12].times[0]).steps is None


@pytest.mark.parametrize("settings", [{}, {"field": gd.MLP(), "tolerance": 0.1}], ids=["strong", "network"])
def test_the_map_alone_draws_in_the_strong_form_and_for_a_network(settings):
    solution = solve(Kopel(2, sigma=0.1), Uniform(0.0, 1.0), 0.1, **settings)
    assert torch.equal(sampled(solution.at(0.1), 100), draws(solution, 0.1, 100).float().double())
