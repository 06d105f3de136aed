"""Whole fits against closed forms and direct simulation."""

import math
import warnings

import pytest
import torch
from fitting import OnALine, begin, draws, finish, gaussian, joint_gap, paths_of, solve, total_variation
from torch import distributions, nn

from lightning_gamedyn import MLP, AccuracyWarning, InputError, NoDensityError, SolverError
from lightning_gamedyn.games import Formula, Kopel, Quadratic
from lightning_gamedyn.initial import Normal, Point, Samples, Uniform

pytestmark = pytest.mark.filterwarnings("error::lightning_gamedyn.AccuracyWarning")

SPIRAL = Quadratic([[-1, 2, 0], [-2, -0.5, 1], [0.5, 0, -2]], [1, 0, -1], [0.4, 0.2, 0.3])


def gap_to_sde(game, start, solution, t):
    return joint_gap(paths_of(game, start, 40_000, h=t / 150, scheme="heun").at(t), draws(solution, t))


def test_the_measures_see_a_wrong_law_with_the_right_marginals_and_a_missing_mode():
    solution, exact = solve(SPIRAL, Normal(0, 0.3), 1.0), gaussian(SPIRAL, 0, 0.3, 1.0)
    x = draws(solution, 1.0)
    apart = torch.stack([column.roll(k) for k, column in enumerate(x.T)], 1)
    assert joint_gap(x[:25_000], x[25_000:]) < 0.02 and joint_gap(x, apart) > 0.06
    modes = distributions.MultivariateNormal(
        torch.stack([exact.mean, exact.mean + 9]), exact.covariance_matrix
    )
    with_another = distributions.MixtureSameFamily(distributions.Categorical(torch.tensor([0.9, 0.1])), modes)
    assert total_variation(solution, 1.0, with_another) == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize("start", [Normal([1, 0, 2], 0.3), Point([1, 0, 2])], ids=["normal", "point"])
def test_a_quadratic_game_gives_its_gaussian_at_any_time(start):
    solution = solve(SPIRAL, start, 2.0)
    for t in (1e-4, 0.0137, 0.41, 2.0):
        exact = gaussian(SPIRAL, [1, 0, 2], 0.3 if isinstance(start, Normal) else 0, t)
        assert total_variation(solution, t, exact) < 0.005


def test_a_tighter_tolerance_lowers_the_error():
    shrink, noise = math.exp(-0.5), math.sqrt(0.045 * (1 - math.exp(-1)))

    def exact(x):
        return (
            (torch.special.ndtr(x[:, 0] / noise) - torch.special.ndtr((x[:, 0] - shrink) / noise)) / shrink
        ).log()

    loose, tight = (
        total_variation(
            solve(Quadratic([[-1]], 0, 0.3), Uniform(0, 1), 0.5, tolerance=tolerance),
            0.5,
            OnALine(exact, -1, 1.6),
        )
        for tolerance in (0.1, 0.003)
    )
    assert 4 * tight < loose < 0.1 and tight < 0.003


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("runge_kutta", 4)])
def test_the_order_in_time_of_a_whole_fit(integrator, order):
    game, errors = Quadratic([[-0.5]], 0.3, 0.3), []
    exact = gaussian(game, 0, 0.5, 0.8)
    for dt in (0.2, 0.1, 0.05):
        solution = solve(game, Normal(0, 0.5), 0.8, dt=dt, integrator=integrator, samples=256)
        errors.append(abs(solution.push([[0.5]], 0.8) - exact.mean - exact.stddev).item())
    assert math.log2(errors[0] / errors[2]) / 2 == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize("walls", [{}, {"lower": -0.5, "upper": 1.2}], ids=["free", "walled"])
def test_a_potential_game_comes_to_rest_at_its_gibbs_law(walls):
    game = Formula(["x1^2/2 - x1^4/4 + x1/5"], sigma=0.9, **walls)
    grid = torch.linspace(walls.get("lower", -4), walls.get("upper", 4), 2001, dtype=torch.float64)

    def energy(x):
        return 2 * game.payoffs(x, 0.0)[:, 0] / 0.9**2

    log_total = torch.trapezoid(energy(grid[:, None]).exp(), grid).log()
    gibbs = OnALine(lambda x: energy(x) - log_total, grid[0], grid[-1])
    assert total_variation(solve(game, Uniform(-0.5, 0), 14.0), 14.0, gibbs) < 0.015


def test_brownian_motion_from_a_wall_is_half_normal():
    solution = solve(Quadratic([[0]], 0, 2.0, lower=0), Point(0), 1.0)
    exact = distributions.Independent(distributions.HalfNormal(torch.tensor([2 * 0.6**0.5]).double()), 1)
    assert total_variation(solution, 0.6, exact) < 1e-6


def test_a_stiff_game_takes_few_steps():
    game = Quadratic([[-5000, 5000], [0, -1]], [0, 1], 0.3)
    fit = finish(begin(game, Normal(0, 0.2), 0.3, samples=256))
    assert total_variation(fit.solution, 0.3, gaussian(game, 0, 0.2, 0.3)) < 0.02
    assert fit.solver.state.advances < 100


@pytest.mark.parametrize("decay", [0.01, 100], ids=["alone", "beside a stiff mode"])
def test_a_rotation_keeps_its_shape(decay):
    game, start = Quadratic([[0, -1, 0], [1, 0, 0], [0, 0, -decay]], 0, 0.05), ([1, 0, 0], [0.3, 0.1, 0.01])
    solution = solve(game, Normal(*start), 7.0, samples=256)
    assert total_variation(solution, 7.0, gaussian(game, *start, 7.0)) < 0.004


CLUSTERS = Samples(torch.cat([torch.linspace(0.1, 0.3, 600), torch.linspace(0.7, 0.75, 400)]).view(-1, 2))
GAMES = {
    "duopoly": (Kopel(2, 0.1), Uniform(0, 1), 0.6),
    "no noise": (Kopel(2, 0), Uniform(0.1, 0.9), 0.6),
    "samples": (Kopel(2, 0.1), CLUSTERS, 0.3),
    "one noisy player": (Formula(["-x1^2/2 - x1*x2", "x1*x2"], [1, 0]), Point(1), 1.0),
    "an edge with no noise": (Kopel(2, [0.2, 0]), Uniform(0.1, 0.9), 0.7),
    "late pulse": (Formula(["20*exp(-((t - 3)/0.05)^2)*x1 - x1^2/2"], 0.5), Normal(0, 0.35), 3.3),
    "pressed on a wall": (Formula(["-x1"], 0.3, lower=0), Uniform(0, 1), 0.5),
    "piled on a wall": (Formula(["-x1"], 0, lower=0), Uniform(0, 1), 0.3),
}


@pytest.mark.parametrize("name", GAMES)
def test_the_law_is_the_sdes(name):
    game, start, t = GAMES[name]
    solution = solve(game, start, t)
    x = draws(solution, t)
    assert gap_to_sde(game, start, solution, t) < 0.02
    assert ((x >= game.lower) & (x <= game.upper)).all()


@pytest.mark.parametrize(
    ("length", "time", "origin"), [(1e6, 1, 0), (1e-6, 1, 0), (1, 1e6, 0), (1, 1e-6, 0), (1, 1, 1e6)]
)
def test_units_do_not_matter(length, time, origin):
    def fit(length, time, origin):
        u, v = "((x1 - c)/L)", "(x2 - c)"
        payoffs = [f"L^2/T * (4*{u}*{v}*(1 - {v}) - {u}^2)", f"1/T * (4*{v}*{u}*(1 - {u}) - {v}^2)"]
        game = Formula(
            payoffs, [0.1 * length / time**0.5, 0.1 / time**0.5], {"L": length, "T": time, "c": origin}
        )
        done = finish(begin(game, Uniform(origin, [origin + length, origin + 1]), 0.3 * time, samples=1024))
        x = (draws(done.solution, 0.3 * time, 500) - origin) / torch.tensor([length, 1])
        return x, done.solver.state.advances

    (plain, steps), (scaled, scaled_steps) = fit(1, 1, 0), fit(length, time, origin)
    assert (plain - scaled).square().mean().sqrt() < 0.002
    assert abs(steps - scaled_steps) <= 1


@pytest.mark.parametrize("field", [MLP(16, 2), nn.Linear(3, 3)], ids=["mlp", "linear"])
def test_any_module_serves_as_the_field(field):
    solution = solve(SPIRAL, Normal(0, 0.3), 0.2, field=field, samples=512)
    assert total_variation(solution, 0.2, gaussian(SPIRAL, 0, 0.3, 0.2)) < 0.02


def test_the_papers_recipe_misses_the_edge_of_a_uniform_start_and_says_so():
    recipe = {"integrator": "euler", "linear_solver": "minres", "smoothing_time": 0, "new_segments": False}
    with pytest.warns(AccuracyWarning, match="disagrees with a direct simulation"):
        solution = solve(
            Quadratic([[0]], 0, 0.5), Uniform(0, 1), 1.0, dt=0.25, field=MLP(8, 1), samples=128, **recipe
        )
    assert draws(solution, 1.0).std() == pytest.approx(12**-0.5, rel=0.02)
    assert len(solution.warnings) == 1 and len(solution.path.chain) == 1


def test_a_fixed_step_that_is_too_long_is_named():
    with pytest.warns(AccuracyWarning) as caught:
        solve(Formula(["sin(9*t)*x1"], 0.01), Normal(0, 0.01), 2.0, dt=1.0, samples=256)
    assert "dt = 1.0 is too long" in str(caught[0].message)


@pytest.mark.parametrize(
    ("payoff", "start", "cause", "latest"),
    [
        ("x1^3/3", Uniform(1, 2), "runs off to infinity", 0.55),
        ("x1^1.5 - 3*x1", Normal(1, 0.05), "not finite at x1 = -", 0.6),
    ],
)
def test_a_fit_that_cannot_go_on_says_when_and_why(payoff, start, cause, latest):
    fit = begin(Formula([payoff], 0.1), start, 2.0, samples=1024)
    with pytest.raises(SolverError, match=f"stopped at t = .*{cause}.*walls"), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        finish(fit)
    assert 0.2 < fit.solution.t_end < latest and cause in fit.solution.failure
    assert gap_to_sde(fit.game, start, fit.solution, 0.2) < 0.02
    reached = fit.solution.t_end
    true = paths_of(fit.game, start, 4000).at(reached).nanmedian().item()
    assert draws(fit.solution, reached).median().item() == pytest.approx(true, rel=0.1)


def test_the_accumulated_error_is_the_integral_of_what_the_map_cannot_follow():
    # An affine field follows a cubic drift's linear part. With x ~ N(0, s²), what is left of -x³ has a root
    # mean square of sqrt(6) s³, and over a short time the law stays near that normal one.
    cubic = solve(Formula(["-x1^4/4"], 0), Normal(0, 0.5), 0.02, field=nn.Linear(1, 1), samples=4096, dt=0.01)
    assert cubic.accumulated_error == pytest.approx(0.02 * 6**0.5 * 0.5**2, rel=0.1)
    assert solve(SPIRAL, Normal(0, 0.3), 1.0).accumulated_error < 1e-3


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_game_without_noise_from_a_point_is_an_ode(dt):
    solution = solve(Quadratic([[-1]], 0, 0), Point(1), 1.0, samples=64, dt=dt)
    assert draws(solution, 1.0, 5).flatten().tolist() == pytest.approx([math.exp(-1)] * 5, rel=1e-5)
    with pytest.raises(NoDensityError, match="x1 starts at single points and has no noise"):
        solution.at(1.0).score(torch.ones(1))


def test_long_steps_do_not_delay_the_passage_between_wells():
    game, start = Formula(["-(x1^2 - 1)^2/4 + 0.1*x1"], 0.4), Normal(-1, 0.1)
    crossed = (draws(solve(game, start, 40.0), 40.0) > 0).double().mean()
    simulated = (paths_of(game, start, 40_000, h=0.05, scheme="heun").at(40.0) > 0).double().mean()
    assert abs(crossed - simulated) < 0.015


@pytest.mark.parametrize(
    ("name", "field"), [("duopoly", None), ("pressed on a wall", None), ("duopoly", MLP(32, 2))]
)
def test_float32_products_keep_the_accuracy(name, field):
    game, start, t = GAMES[name]
    assert gap_to_sde(game, start, solve(game, start, t, field=field, products="float32"), t) < 0.02


def test_many_walled_players_with_a_curved_game():
    game, start = Formula("100*x/(x + others(x)) - x", 0.5, lower=0, players=12), Uniform(1, 4)
    assert gap_to_sde(game, start, solve(game, start, 0.5), 0.5) < 0.03


@pytest.mark.parametrize(
    ("players", "payoff", "start"),
    [(201, "-x^2", Uniform(0, 1)), (201, "-x^4", Normal(0, 1)), (1001, "-x^2", Normal(0, 1))],
)
def test_a_game_that_is_too_large_is_refused(players, payoff, start):
    with pytest.raises(InputError, match=f"has {players:,} strategies. A fit takes up to 200, or 1,000"):
        begin(Formula(payoff, 0.1, players=players), start, 1.0).step()
