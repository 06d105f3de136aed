import io
import math

import numpy as np
import pytest
import torch
from fitting import paths_of
from scipy import integrate, linalg, stats

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.games import Formula, Game, Kopel, Quadratic
from lightning_gamedyn.group import Group
from lightning_gamedyn.initial import Normal, Point, Uniform
from lightning_gamedyn.simulate import Noise, step

UNIT = Uniform(0.0, 1.0)


def follows(samples, cdf):
    return stats.kstest(samples.flatten().numpy(), cdf).pvalue > 1e-3


def test_a_linear_game_gives_its_normal_law():
    matrix, offset, sigma = np.array([[-2.0, 1.0], [-1.5, -1.0]]), np.array([1.0, 0.5]), np.array([0.5, 0.0])
    paths = paths_of(Quadratic(matrix, offset, sigma), Point([1.0, -1.0])).at(0.5).numpy()
    flow, rest = linalg.expm(0.5 * matrix), -np.linalg.solve(matrix, offset)
    stationary = linalg.solve_continuous_lyapunov(matrix, -np.diag(sigma**2))
    np.testing.assert_allclose(paths.mean(0), rest + flow @ ([1, -1] - rest), atol=0.008)
    np.testing.assert_allclose(np.cov(paths.T), stationary - flow @ stationary @ flow.T, rtol=0.05)


@pytest.mark.parametrize("wall", ["lower", "upper"])
def test_reflected_brownian_motion_is_exact_even_in_three_steps(wall):
    paths = paths_of(Formula(["0"], 2.0, **{wall: 1.0}), Point(1.0), count=50_000, h=0.4).at(1.0)
    assert follows((paths - 1) * (1 if wall == "lower" else -1), stats.halfnorm(scale=2).cdf)


def test_a_drift_against_a_wall_gives_the_exponential_law_at_a_coarse_step():
    paths = paths_of(Formula(["-2*x1"], 1.0, lower=0), Point(0.0), count=50_000, h=0.25).at(8.0)
    assert follows(paths, stats.expon(scale=1 / 4).cdf)


def test_a_potential_game_between_walls_settles_to_the_gibbs_law():
    game = Formula(["x1^2/2 - x1^4/4"], 1.0, lower=-0.5, upper=1.2)
    paths = paths_of(game, UNIT, h=0.005).at(4.0)
    grid = np.linspace(-0.5, 1.2, 1001)
    mass = integrate.cumulative_trapezoid(np.exp(grid**2 - grid**4 / 2), grid, initial=0)
    assert follows(paths, lambda x: np.interp(x, grid, mass / mass[-1]))


def test_no_path_lies_outside_the_walls_even_if_a_step_spans_them():
    game = Kopel(2, sigma=[5.0, 0.0], lower=[0.0, 0.6], upper=[0.1, None])
    paths = paths_of(game, Point([0.0, 0.6]), count=2000, h=0.1)
    for t in (0.01, 0.1, 0.57):
        x = paths.at(t)
        assert ((x >= game.lower) & (x <= game.upper)).all()


def test_a_drift_that_depends_on_time_is_followed_to_the_very_time_asked_for():
    paths = paths_of(Formula(["cos(t) * x1", "x2"], 0), Point(0.0), count=1)
    for t in (0.0, 0.0004, 0.7007):
        wave, clock = paths.at(t)[0].tolist()
        assert clock == pytest.approx(t, abs=1e-12)
        assert wave == pytest.approx(math.sin(t), abs=2e-4)


class LoneRank(Group):
    """One of several ranks, which sees only its own rows."""

    def gather(self, x):
        return x


@pytest.mark.parametrize(("h", "scheme"), [(None, "heun"), (None, "euler"), (0.002, "euler")])
def test_paths_do_not_depend_on_ranks_looks_or_resumes(h, scheme):
    def paths(group=None):
        return paths_of(Kopel(2, 0.3, lower=0), UNIT, 5500, h, 3, scheme=scheme, group=group)

    expected, looked_at = paths().at(0.03), paths()
    for t in (0.0033, 0.025, 0.0171):
        looked_at.at(t)
    file = io.BytesIO()
    torch.save(looked_at.state_dict(), file)
    fresh, resumed = ([paths(LoneRank(rank, 3)) for rank in range(3)] for _ in range(2))
    for share in resumed:
        share.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        assert share.state.steps == looked_at.state.steps > 0
    for shares in ([looked_at], fresh, resumed):
        torch.testing.assert_close(torch.cat([s.at(0.03) for s in shares]), expected, rtol=0, atol=1e-14)


def test_the_seed_alone_decides_the_noise():
    before = torch.get_rng_state()
    first, second = (paths_of(Formula(["0"], 1), Point(0), seed=seed).at(0.01) for seed in (0, 1))
    assert torch.equal(before, torch.get_rng_state())
    assert abs(torch.corrcoef(torch.cat([first, second], 1).T)[0, 1]) < 0.04
    assert len(first.unique()) > 9990


@pytest.mark.parametrize(("players", "horizon"), [(2, 1.0), (2, None), (2, 100.0), (3, 1.0), (5, 0.16)])
def test_the_papers_games_keep_the_default_step(players, horizon):
    paths = paths_of(Kopel(players, 0.1), UNIT, count=10, horizon=horizon)
    paths.at(0.1605)
    assert (paths.state.steps, paths.state.h) == (160, 0.001)


@pytest.mark.parametrize("speed", [1e-6, 1e6])
def test_rescaled_time_gives_the_same_law_in_as_many_steps(speed):
    plain = paths_of(Kopel(2, 0.1), UNIT, count=200, horizon=1.0)
    rescaled = paths_of(Kopel(2, 0.1 * speed**0.5, b=speed), UNIT, count=200, horizon=1 / speed)
    torch.testing.assert_close(rescaled.at(0.9995 / speed), plain.at(0.9995))
    assert rescaled.state.steps == plain.state.steps


def test_a_stiff_game_gets_its_narrow_law():
    paths = paths_of(Quadratic([[-1e4]], 0, 1), Normal(0, 1), count=5000).at(0.002)
    assert paths.std().item() == pytest.approx(2e4**-0.5, rel=0.04)


def test_a_quick_rotation_keeps_its_radius():
    game = Quadratic([[0, -15], [15, 0]], 0, 0)
    radius = paths_of(game, Point([1, 0]), count=1, horizon=0.5).at(0.5).norm().item()
    assert radius == pytest.approx(1, abs=0.005)


def test_the_step_is_short_only_while_the_game_is_stiff():
    paths = paths_of(Formula(["-x1^4/4"], 0), Point(100.0), count=1, horizon=1.0)
    assert paths.at(1.0).item() == pytest.approx((2 + 1e-4) ** -0.5, rel=0.005)
    assert paths.state.h == 0.001
    assert paths.state.steps < 2500


def test_a_flat_start_does_not_hide_a_steep_game():
    paths = paths_of(Formula(["-1e6*x1^4"], 1e3), Point(0.0), count=5000).at(4e-6)
    assert paths.std().item() == pytest.approx(stats.gennorm(4, scale=2**-0.25).std(), rel=0.04)


def test_a_slow_game_does_not_step_over_its_seasons():
    paths = paths_of(Formula(["cos(t)*x1 - 1e-9*x1^2"], 0), Point(0.0), count=1, horizon=1e6)
    assert paths.at(20.0).item() == pytest.approx(math.sin(20), abs=0.05)


def test_escaping_paths_harm_neither_the_others_nor_code_that_refuses_nan():
    class Cliff(Game):
        def payoffs(self, x, t):
            assert x.isfinite().all()
            return x.view(-1, 1) ** 3 / 3

    paths = paths_of(Cliff(players=1, sigma=0), Uniform(-2, 12), count=200)
    start = paths.at(0)
    end = paths.at(0.3)
    assert not end[start > 5].isfinite().any()
    torch.testing.assert_close(end[start < 2], (start / (1 - 0.3 * start))[start < 2], rtol=0.01, atol=0)


def test_the_state_of_other_paths_is_not_taken_up():
    other, paths = (paths_of(Kopel(2, 0.1), UNIT, 10, h) for h in (0.01, 0.002))
    other.at(0.05)
    paths.load_state_dict(other.state_dict())
    assert torch.equal(paths.at(0.1), paths_of(Kopel(2, 0.1), UNIT, 10, 0.002).at(0.1))


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("heun", 2)])
def test_the_weak_order_of_a_scheme(scheme, order):
    # A step of a linear game is x -> a x + b ξ, so two points give its variance at rest without sampling.
    sde, errors = SDE.of(Quadratic([[-1]], 0, 1)), []
    x, normal = torch.eye(2, dtype=torch.float64)[:, :, None]
    for h in (0.1, 0.025):
        a, b = step(sde, x, 0.0, h, Noise(normal), scheme).flatten().tolist()
        errors.append(abs(b * b / (1 - a * a) - 0.5))
    assert math.log2(errors[0] / errors[1]) / 2 == pytest.approx(order, abs=0.05)


def test_a_bare_batch_keeps_its_precision_and_layout():
    sde, generator = (
        SDE.of(Formula(["-2*x1", "-x2^2/2"], 1.0, lower=[0, None])),
        torch.Generator().manual_seed(0),
    )
    x = torch.zeros(2, 20_000).T
    for k in range(80):
        x = step(sde, x, k / 10, 0.1, generator)
    assert x.dtype == torch.float32 and x.T.is_contiguous()
    assert follows(x[:, 0], stats.expon(scale=1 / 4).cdf) and follows(x[:, 1], stats.norm(scale=0.5**0.5).cdf)


@pytest.mark.parametrize(
    ("payoff", "law", "most_steps"),
    [("-x1^2", stats.norm(scale=0.25), 150), ("-abs(x1)", stats.laplace(scale=0.125), 1500)],
    ids=["smooth", "kinked"],
)
def test_heuns_steps_are_long_unless_a_kink_forbids_it(payoff, law, most_steps):
    paths = paths_of(Formula([payoff], 0.5), UNIT, 20_000, scheme="heun", horizon=4.0)
    assert follows(paths.at(4.0), law.cdf) and paths.state.steps < most_steps
