import io
import math

import numpy as np
import pytest
import torch
from fitting import paths_of
from scipy import integrate, linalg, stats

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import Formula, Game, Kopel, Quadratic
from lightning_gamedyn.initial import Normal, Point, Uniform

UNIT = Uniform(0.0, 1.0)


def follows(samples, cdf):
    return stats.kstest(samples.flatten().numpy(), cdf).pvalue > 1e-3


def test_a_linear_game_gives_its_normal_law():
    matrix, offset, sigma = np.array([[-2.0, 1.0], [-1.5, -1.0]]), np.array([1.0, 0.5]), np.array([0.5, 0.0])
    paths = paths_of(Quadratic(matrix, offset, sigma), Point([1.0, -1.0])).advance(0.5).numpy()
    flow, rest = linalg.expm(0.5 * matrix), -np.linalg.solve(matrix, offset)
    stationary = linalg.solve_continuous_lyapunov(matrix, -np.diag(sigma**2))
    np.testing.assert_allclose(paths.mean(0), rest + flow @ ([1, -1] - rest), atol=0.008)
    np.testing.assert_allclose(np.cov(paths.T), stationary - flow @ stationary @ flow.T, rtol=0.05)


@pytest.mark.parametrize("wall", ["lower", "upper"])
def test_reflected_brownian_motion_is_exact_even_in_three_steps(wall):
    paths = paths_of(Formula(["0"], 2.0, **{wall: 1.0}), Point(1.0), paths=50_000, h=0.4).advance(1.0)
    assert follows((paths - 1) * (1 if wall == "lower" else -1), stats.halfnorm(scale=2).cdf)


def test_a_drift_against_a_wall_gives_the_exponential_law_at_a_coarse_step():
    paths = paths_of(Formula(["-2*x1"], 1.0, lower=0), Point(0.0), paths=50_000, h=0.25).advance(8.0)
    assert follows(paths, stats.expon(scale=1 / 4).cdf)


def test_a_potential_game_between_walls_settles_to_the_gibbs_law():
    game = Formula(["x1^2/2 - x1^4/4"], 1.0, lower=-0.5, upper=1.2)
    paths = paths_of(game, UNIT, h=0.005).advance(4.0)
    grid = np.linspace(-0.5, 1.2, 1001)
    mass = integrate.cumulative_trapezoid(np.exp(grid**2 - grid**4 / 2), grid, initial=0)
    assert follows(paths, lambda x: np.interp(x, grid, mass / mass[-1]))


def test_no_path_lies_outside_the_walls_even_if_a_step_spans_them():
    game = Kopel(2, sigma=[5.0, 0.0], lower=[0.0, 0.6], upper=[0.1, None])
    baseline = paths_of(game, Point([0.0, 0.6]), paths=2000, h=0.1)
    for t in (0.01, 0.1, 0.57):
        paths = baseline.advance(t)
        assert ((paths >= game.lower) & (paths <= game.upper)).all()


def test_a_drift_that_depends_on_time_is_followed_to_the_very_time_asked_for():
    baseline = paths_of(Formula(["cos(t) * x1", "x2"], 0), Point(0.0), paths=1)
    for t in (0.0, 0.0004, 0.7007):
        wave, clock = baseline.advance(t)[0].tolist()
        assert baseline.t == t
        assert clock == pytest.approx(t, abs=1e-12)
        assert wave == pytest.approx(math.sin(t), abs=2e-4)


@pytest.mark.parametrize("h", [None, 0.002])
def test_paths_do_not_depend_on_ranks_stops_or_resumes(h):
    def baseline(rows=slice(None)):
        return paths_of(Kopel(2, 0.3, lower=0), UNIT, paths=5500, h=h, seed=3, rows=rows)

    expected = baseline().advance(0.03)
    shards = [baseline(rows) for rows in (slice(0, 0), slice(0, 2700), slice(2700, 5500))]
    for t in (0.0033, 0.0171):
        for shard in shards:
            shard.advance(t)
    states = [shard.state_dict() for shard in shards]
    torch.testing.assert_close(torch.cat([s.advance(0.03) for s in shards]), expected, rtol=0, atol=1e-14)

    file = io.BytesIO()
    torch.save(states[1] | {"points": torch.cat([state["points"] for state in states])}, file)
    resumed = baseline(slice(100, 4000))
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert resumed.t == 0.0171
    torch.testing.assert_close(resumed.advance(0.03), expected[100:4000], rtol=0, atol=1e-14)


def test_the_seed_alone_decides_the_noise():
    before = torch.get_rng_state()
    first, second = (paths_of(Formula(["0"], 1), Point(0), seed=seed).advance(0.01) for seed in (0, 1))
    assert torch.equal(before, torch.get_rng_state())
    assert abs(torch.corrcoef(torch.cat([first, second], 1).T)[0, 1]) < 0.04
    assert len(first.unique()) > 9990


@pytest.mark.parametrize(("players", "horizon"), [(2, 1.0), (2, None), (2, 100.0), (3, 1.0), (5, 0.16)])
def test_the_papers_games_keep_the_default_step(players, horizon):
    baseline = paths_of(Kopel(players, 0.1), UNIT, paths=10, horizon=horizon)
    baseline.advance(0.1605)
    assert (baseline.steps, baseline.h) == (160, 0.001)


@pytest.mark.parametrize("speed", [1e-6, 1e6])
def test_rescaled_time_gives_the_same_law_in_as_many_steps(speed):
    plain = paths_of(Kopel(2, 0.1), UNIT, paths=200, horizon=1.0)
    rescaled = paths_of(Kopel(2, 0.1 * speed**0.5, b=speed), UNIT, paths=200, horizon=1 / speed)
    torch.testing.assert_close(rescaled.advance(0.9995 / speed), plain.advance(0.9995))
    assert rescaled.steps == plain.steps


def test_a_stiff_game_gets_its_narrow_law():
    paths = paths_of(Quadratic([[-1e4]], 0, 1), Normal(0, 1), paths=5000).advance(0.002)
    assert paths.std().item() == pytest.approx(2e4**-0.5, rel=0.04)


def test_a_quick_rotation_keeps_its_radius():
    game = Quadratic([[0, -15], [15, 0]], 0, 0)
    radius = paths_of(game, Point([1, 0]), paths=1, horizon=0.5).advance(0.5).norm().item()
    assert radius == pytest.approx(1, abs=0.005)


def test_the_step_is_short_only_while_the_game_is_stiff():
    baseline = paths_of(Formula(["-x1^4/4"], 0), Point(100.0), paths=1, horizon=1.0)
    assert baseline.advance(1.0).item() == pytest.approx((2 + 1e-4) ** -0.5, rel=0.005)
    assert baseline.h == 0.001
    assert baseline.steps < 2500


def test_a_flat_start_does_not_hide_a_steep_game():
    paths = paths_of(Formula(["-1e6*x1^4"], 1e3), Point(0.0), paths=5000).advance(4e-6)
    assert paths.std().item() == pytest.approx(stats.gennorm(4, scale=2**-0.25).std(), rel=0.04)


def test_a_slow_game_does_not_step_over_its_seasons():
    baseline = paths_of(Formula(["cos(t)*x1 - 1e-9*x1^2"], 0), Point(0.0), paths=1, horizon=1e6)
    assert baseline.advance(20.0).item() == pytest.approx(math.sin(20), abs=0.05)


def test_escaping_paths_harm_neither_the_others_nor_code_that_refuses_nan():
    class Cliff(Game):
        def payoffs(self, x, t):
            assert x.isfinite().all()
            return x.view(-1, 1) ** 3 / 3

    baseline = paths_of(Cliff(players=1, sigma=0), Uniform(-2, 12), paths=200)
    start = baseline.advance(0)
    end = baseline.advance(0.3)
    assert not end[start > 5].isfinite().any()
    torch.testing.assert_close(end[start < 2], (start / (1 - 0.3 * start))[start < 2], rtol=0.01, atol=0)


def test_bad_use_is_named():
    game = Kopel(2, 0.1)
    with pytest.raises(InputError, match="h must be positive, but is 0"):
        paths_of(game, UNIT, h=0)
    baseline = paths_of(game, UNIT, paths=10)
    baseline.advance(0.01)
    with pytest.raises(InputError, match="t is 0.005.*forward, from 0.01"):
        baseline.advance(0.005)
    with pytest.raises(InputError, match="10 paths.*20 paths"):
        paths_of(game, UNIT, paths=20).load_state_dict(baseline.state_dict())
    with pytest.raises(InputError, match="h = None.*h = 0.01"):
        paths_of(game, UNIT, paths=10, h=0.01).load_state_dict(baseline.state_dict())
