"""Noise that depends on the strategies or the time, and correlated noise, against closed forms."""

import math

import numpy as np
import pytest
import torch
from fitting import begin, draws, finish, joint_gap, paths_of, solve, total_variation
from scipy import stats
from test_projection import WALLS, build, random
from torch.distributions import Independent, LogNormal, MultivariateNormal

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.errors import InputError, SolverError
from lightning_gamedyn.fit import Fit, unfitted
from lightning_gamedyn.flow.evaluation import Evaluation
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.ridges import Ridges, RidgeSegment
from lightning_gamedyn.games import Formula, Game, Kopel, Quadratic
from lightning_gamedyn.initial import Normal, Point, Uniform
from lightning_gamedyn.io import schema
from lightning_gamedyn.simulate import step

GROWTH = Formula(["0.1*x1^2/2"], "0.4*x1", lower=0)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


class Pull(Game):
    def payoffs(self, x, t):
        return -(x**2) / 2


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"sigma": "0.1*y"}, "y"),
        ({"sigma": ["x1", 1]}, "2 entries"),
        ({"sigma": ["x1", -1, 1]}, "must not be negative"),
        ({"sigma": "1 - 2"}, "must not be negative"),
        ({"sigma": "E(x1')"}, "population|E"),
        ({"sigma": "(" * 500 + "x1" + ")" * 500}, "nest"),
        ({"correlation": 1.2}, "between -0.5 and 1"),
        ({"correlation": -0.6}, "between -0.5 and 1"),
        ({"correlation": math.nan}, "correlation"),
        ({"correlation": [[1, 0], [0, 1]]}, "2 rows"),
        ({"correlation": 2 * np.eye(3)}, "diagonal must be 1"),
        ({"correlation": [[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]]}, "symmetric"),
        ({"correlation": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]}, "negative eigenvalue"),
    ],
)
@pytest.mark.parametrize("make", [Kopel, Pull, lambda d, **more: Formula(["x1"] * d, **more)])
def test_bad_noise_is_refused_with_the_reason(make, settings, words):
    with pytest.raises(InputError, match=words):
        make(3, **{"sigma": 1} | settings)


@pytest.mark.parametrize("seed", range(10))
def test_increments_have_the_stated_covariance(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(2, 6)
    correlation = np.corrcoef(rng.normal(size=(d, rng.integers(2, 9))))  # some are singular
    x, reads, kinds = rng.uniform(0.5, 2, d), rng.integers(d, size=d), rng.integers(4, size=d)
    texts = [[0, 0.3, f"sqrt(x{j + 1})", f"t - x{j + 1}"][k] for j, k in zip(reads, kinds, strict=True)]
    sigma = np.choose(kinds, [0, 0.3, x[reads] ** 0.5, 0.7 - x[reads]])
    noise = SDE.of(Kopel(int(d), texts, correlation=correlation)).diffusion
    root = noise.increment(tensor(x).expand(d, d), 0.7, 4.0, torch.eye(d, dtype=torch.float64))
    np.testing.assert_allclose(root.T @ root, 4 * sigma[:, None] * correlation * sigma, atol=1e-9)


def test_one_formula_gives_each_player_their_own_noise():
    game = Formula("q", "s*q/sum(q)", {"s": [1, 2, 3]}, strategies="q", players=3)
    strength = SDE.of(game).diffusion.strength(tensor([[1, 1, 2]]), 0.0)
    assert strength.tolist() == [[0.25, 0.5, 1.5]]


@pytest.mark.parametrize("kind", ["affine", "ridges", "mlp"])
@pytest.mark.parametrize("walls", [{}, WALLS], ids=["free", "walled"])
@pytest.mark.parametrize(
    "noise",
    [
        {"sigma": 0.5, "correlation": 0.7},
        {"sigma": ["0.4 + x1^2", "exp(x1*x2)/2"]},
        {"sigma": ["0.4 + x2^2", "exp(x2)/3"], "correlation": -0.6},
    ],
)
def test_the_weak_form_agrees_with_the_strong_one(kind, walls, noise):
    game = Kopel(2, **noise, **walls)
    built = (build(kind, game, 2**13, scored)[:2] for scored in (True, False))
    strong, weak = (each.right_side(0.0, theta, each.metric(theta)).b for each, theta in built)
    assert (strong - weak).norm() < 0.01 * strong.norm()


def test_the_estimate_of_correlated_spreading_in_many_strategies_matches_autograd():
    torch.manual_seed(0)
    d, n, ones = 10, 8192, torch.ones(10, dtype=torch.float64)
    frame = Frame(0 * ones, ones, ones.diag(), -3 * ones, ones * math.inf)
    segment = RidgeSegment(
        frame, Ridges(random(d, 2), 1 + random(d, 2).abs(), random(d, 4) / 3, random(4), ones[:4])
    )
    s, theta, sigma = random(n, d).clamp(min=-3), 0.02 * random(segment.size), 1 + random(n, d) / 5
    terms = theta, sigma**2 / n, sigma[:, :, None] * (1 - ones.diag()) * sigma[:, None] * 0.7 / n
    ours, dense = (
        each.divergence(*terms).b for each in (segment.evaluation(s), Evaluation(segment.shift, s))
    )
    assert (ours - dense).norm() < 0.02 * dense.norm()


@pytest.mark.parametrize("sigma", ["0.6*x1", ["0.6*x1", "0*t + x1/1e9"]], ids=["own", "mixed"])
def test_heuns_steps_are_of_second_order_in_the_noise(sigma):
    sde = SDE.of(Quadratic(-np.eye(2), 0, sigma))
    x, generator = torch.ones(200_000, 2, dtype=torch.float64), torch.Generator().manual_seed(0)
    for k in range(4):
        x = step(sde, x, k / 8, 1 / 8, generator)
    # With σ frozen within each step, it is 3% too high.
    assert x[:, 0].square().mean() == pytest.approx(math.exp((0.36 - 2) / 2), rel=0.007)


def test_geometric_growth():
    solution = solve(GROWTH, Point(1.0), 1.0, tolerance=0.03)
    exact = Independent(LogNormal(tensor([0.1 - 0.08]), 0.4), 1)
    torch.manual_seed(0)
    assert joint_gap(exact.sample((50_000,)), draws(solution, 1.0)) < 0.02
    assert total_variation(solution, 1.0, exact) < 0.002


def test_the_square_root_process():
    game, scale = Formula(["x1 - x1^2/2"], "0.9*sqrt(x1)", lower=0), 0.81 * (1 - 1 / math.e) / 4
    exact = stats.ncx2(4 / 0.81, 0.3 / math.e / scale, scale=scale)
    solution, x = solve(game, Point(0.3), 1.0, tolerance=0.03), tensor([[0.05], [0.5], [2.0]])
    true = tensor(exact.ppf(np.linspace(0, 1, 20_002)[1:-1, None]))
    assert joint_gap(true, draws(solution, 1.0)) < 0.02
    assert joint_gap(true, paths_of(game, Point(0.3), 20_000, h=0.005).at(1.0)) < 0.02
    np.testing.assert_allclose(solution.at(1.0).log_prob(x), exact.logpdf(x[:, 0]), atol=0.005)


def test_noise_that_changes_with_time_and_ends_as_it_began():
    solution = solve(Formula([0], "1 + sin(pi*t)"), Normal(0, 1), 1.0, tolerance=0.05)
    variance = 1 + 1.5 + 4 / math.pi
    assert solution.at(1.0).variance.item() == pytest.approx(variance, rel=0.01)
    assert total_variation(solution, 1.0, MultivariateNormal(tensor([0]), tensor([[variance]]))) < 0.003


def test_noise_that_sets_in_later():
    solution = solve(Formula([0], "max(t - 0.5, 0)"), Point(0.0), 1.0, tolerance=0.1)
    assert solution.at(1.0).variance.item() == pytest.approx(1 / 24, rel=0.03) and not solution.warnings


def test_a_common_shock_joins_players_who_never_meet():
    solution = solve(Quadratic(-np.eye(3), 0, [1, 2, 3], correlation=0.6), Point(0.0), 1.0)
    sigma = tensor([1, 2, 3])
    covariance = sigma[:, None] * (0.6 + 0.4 * torch.eye(3)) * sigma * (1 - math.exp(-2)) / 2
    torch.testing.assert_close(solution.at(1.0).covariance_matrix.double(), covariance, rtol=0.01, atol=0)
    assert total_variation(solution, 1.0, MultivariateNormal(0 * sigma, covariance)) < 1e-4


def test_a_wall_pushes_back_only_its_own_strategy():
    # x1 = W1 - min W1 and x2 = W2, whose covariance is half of that without the wall.
    solution = solve(Formula([0, 0], 1, lower=[0, None], correlation=0.8), Point(0.0), 1.0, tolerance=0.03)
    grid = torch.cartesian_prod(torch.arange(100) / 20 + 0.025, torch.arange(-100, 101) / 20).double()
    x, weights = draws(solution, 1.0), solution.at(1.0).log_prob(grid).exp() / 400
    for points, share, slack in ((x, torch.full_like(x[:, 0], 1 / len(x)), 0.03), (grid, weights, 0.01)):
        first, second = points.T
        moments = torch.stack([first, second, second**2, first * second]) @ share
        np.testing.assert_allclose(moments, [math.sqrt(2 / math.pi), 0, 1, 0.4], atol=slack)


def test_a_formula_that_fails_where_the_mass_is_gets_an_error_that_says_so():
    game = Formula(["-x1"], "sqrt(x1)/10")
    with pytest.raises(InputError, match=r"noise \(sigma\) of x1 is not finite at the start"):
        begin(game, Normal(0, 1), 1.0)
    fit = begin(game, Uniform(0.5, 1), 2.0, tolerance=0.1)
    with pytest.raises(SolverError, match=r"noise \(sigma\) is not finite at x1 = -.*walls"):
        finish(fit)
    assert 0.3 < fit.solution.t_end < 0.6


def test_a_checkpoint_keeps_the_noise():
    game, start = Pull(2, ["0.3 + x2^2", 0.5], correlation=0.5), Normal(0, 0.3)
    fit = begin(game, start, 0.2, tolerance=0.1)
    fit.step()
    stored = fit.state()
    resumed = finish(Fit(fit.problem, unfitted(game, start, 0.2, 0.1, 0), stored, None))
    torch.testing.assert_close(draws(resumed.solution, 0.2, 99), draws(finish(fit).solution, 0.2, 99))
    without_game = schema.read_solution(fit.state(), None, None, "cpu")
    assert torch.equal(draws(without_game, 0.2, 99), draws(fit.solution, 0.2, 99))
    other = Pull(2, ["0.3 + x2^2", 0.5], correlation=0.4)
    with pytest.raises(InputError, match="correlation was 0.5"):
        Fit(fit.problem, unfitted(other, start, 0.2, 0.1, 0), stored, None)
