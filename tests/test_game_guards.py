"""Games that would give a wrong law without a word: changed ones, ones that mix rows, and undefined ones."""

import threading
import warnings

import numpy as np
import pytest
import torch
from fitting import QUIET, draws, solve
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback

import lightning_gamedyn as gd
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import Formula, Game, Kopel, Quadratic
from lightning_gamedyn.games.game import snapshot
from lightning_gamedyn.initial import Normal, Point, Samples, Uniform

X = torch.tensor([[0.3, 0.7], [1.5, 0.1]], dtype=torch.float64)


class Target(Game):
    def __init__(self, goal=1.0):
        super().__init__(players=2, sigma=0.3)
        self.goal, self.weights, self.lock = goal, torch.ones(2), threading.Lock()

    def payoffs(self, x, t):
        return -self.weights * (x - self.goal) ** 2 / 2


def tracking(a=1, **more):
    return Formula(["-(x1 - a)^2/2", "-(x2 - a)^2/2"], **{"sigma": 0.3, "params": {"a": a}} | more)


def subclass(payoffs):
    return type("Mine", (Game,), {"payoffs": lambda self, x, t: payoffs(x, t)})(2, 0.1)


@pytest.mark.parametrize(
    ("game", "change", "expected"),
    [
        (tracking(), lambda g: g.params.update(a=np.float32(3)), tracking(3)),
        (tracking(), lambda g: setattr(g, "params", {"a": "3"}), tracking(3)),
        (tracking(), lambda g: g.formulas.reverse(), Formula(tracking().formulas[::-1], 0.3, {"a": 1})),
        (tracking(), lambda g: g.sigma.mul_(2), tracking(sigma=0.6)),
        (Kopel(2, 0.1), lambda g: setattr(g, "mu", 3), Kopel(2, 0.1, mu=3)),
        (
            Quadratic(np.eye(2), 0, 1),
            lambda g: setattr(g, "matrix", [[1, 2], [3, 4]]),
            Quadratic([[1, 2], [3, 4]], 0, 1),
        ),
        (Quadratic(np.eye(2), 0, 1), lambda g: g.offset.fill_(2), Quadratic(np.eye(2), 2, 1)),
        (Target(), lambda g: setattr(g, "goal", 3.0), Target(3.0)),
    ],
)
def test_a_changed_game_is_the_game_that_was_made_so(game, change, expected):
    before = snapshot(game)
    drift, spec = before.drift(X, 0), before.spec()
    change(game)
    assert torch.equal(game.drift(X, 0), expected.drift(X, 0))
    assert (game.spec(), game.describe()) == (expected.spec(), expected.describe())
    assert torch.equal(before.drift(X, 0), drift)
    assert before.spec() == spec


@pytest.mark.parametrize(
    ("game", "change", "message"),
    [
        (tracking(), lambda g: setattr(g, "a", 3), r"game.params\['a'\] = 3"),
        (tracking(), lambda g: setattr(g, "payoffs", ["x1", "x2"]), "payoffs cannot be changed"),
        (tracking(), lambda g: g.params.clear(), "unknown name 'a'"),
        (tracking(), lambda g: g.sigma.neg_(), "sigma must not be negative"),
        (tracking(upper=1), lambda g: setattr(g, "lower", 2), "lower must be below upper"),
        (Kopel(2, 0.1), lambda g: setattr(g, "players", 3), "players cannot be changed"),
        (Kopel(2, 0.1), lambda g: setattr(g, "mu", "high"), "mu must be a number"),
        (Quadratic([[1]], 0, 1), lambda g: setattr(g, "matrix", np.eye(2)), "matrix has 2 rows"),
    ],
)
def test_a_change_that_cannot_take_effect_is_refused(game, change, message):
    with pytest.raises(InputError, match=message):
        change(game)
        gd.GameDynamics(game, Point(0.5), 1)


def test_a_changed_start_is_checked_again():
    start = Uniform(0, 1)
    start.low = 2
    with pytest.raises(InputError, match="above high"):
        gd.GameDynamics(tracking(), start, 1)
    with pytest.raises(InputError, match="Make a new start"):
        Samples([[1, 2]]).source = [[3, 4]]


def test_one_file_serves_games_that_order_its_columns_differently(tmp_path):
    (tmp_path / "start.csv").write_text("p,q\n1,2\n")
    start = Samples(tmp_path / "start.csv")
    for names, expected in ((["p", "q"], [1, 2]), (["q", "p"], [2, 1])):
        model = gd.GameDynamics(Formula(["p", "q"], 0, strategies=names), start, 1)
        assert model.solution.at(0).sample().tolist() == expected


@pytest.mark.parametrize(
    "payoffs",
    [
        lambda x, t: -((x - x.mean(0)) ** 2),
        lambda x, t: -((x - x.mean(0).detach()) ** 2),
        lambda x, t: x * (5 - x.sum()),
        lambda x, t: x / (1 + x.std(0)),
        lambda x, t: x * x.amax(0),
        lambda x, t: x * x.sort(0).values,
        lambda x, t: x.softmax(0),
        lambda x, t: x * x.cumsum(0),
        lambda x, t: x * x[0],
        lambda x, t: x / len(x),
        lambda x, t: -(x**2) + 0.01 * t * x * x.median(0).values,
        lambda x, t: x * torch.rand_like(x),
        lambda x, t: x * np.random.default_rng().random(),
        lambda x, t: torch.nn.functional.dropout(x),
    ],
)
def test_rows_that_depend_on_each_other_are_refused(payoffs):
    random_state = torch.get_rng_state()
    for use in (lambda g: gd.GameDynamics(g, Point(1.0), 2), lambda g: gd.find_equilibria(g, 0, 1)):
        with pytest.raises(InputError, match="Mine.payoffs .*rows must be independent"):
            use(subclass(lambda x, t: payoffs(x, t + 1)))
    assert torch.equal(random_state, torch.get_rng_state())


@pytest.mark.parametrize(
    "payoffs",
    [
        lambda x, t: (x - x.max()).exp() / (x - x.max()).exp().sum(1, keepdim=True),
        lambda x, t: (x.float() @ torch.tensor([[0.3, 0.7], [0.1, 0.9]])).sin() * x + 1e4,
        lambda x, t: x * torch.ones(len(x), 2),
        lambda x, t: torch.distributions.Exponential(1.0).log_prob(x - 0.999),
    ],
)
def test_rows_that_only_seem_to_depend_on_each_other_pass(payoffs):
    assert gd.GameDynamics(subclass(payoffs), Point(1.0), 2).t == 0


@pytest.mark.parametrize(
    ("payoff", "start", "walls", "message"),
    [
        (
            "log(x1)",
            Normal(1, 0.5),
            {},
            "not defined at [123].*% of the start.*with the walls lower and upper",
        ),
        ("log1p(x1)", Uniform(-2, 0), {"lower": -3}, "not defined at.*within the walls: move them"),
        ("x1 + 0.1*max(0, sqrt(x1))^2", Point(-1), {}, "at the start|of the start"),
        ("sqrt(x1)", Point(0), {"lower": 0}, "on a wall: move the wall"),
        ("x1*(1 - x1/t)", Point(1), {}, "t, which is time.*another name, in params.$"),
    ],
)
def test_a_start_where_a_payoff_fails_gets_the_remedy_that_fits(payoff, start, walls, message):
    with pytest.raises(InputError, match=message):
        gd.GameDynamics(Formula([payoff], 0.1, **walls), start, 1)


def test_a_change_before_the_fit_takes_effect_and_a_later_one_leaves_the_solution(tmp_path):
    game, start = tracking(), Normal(0, 0.1)
    model = gd.GameDynamics(game, start, 0.5)
    game.params["a"], start.mean = 3, 1
    trainer = Trainer(**QUIET)
    trainer.fit(model)
    solution = model.solution
    assert draws(solution, 0.5).mean().item() == pytest.approx(3 - 2 * np.exp(-0.5), abs=0.01)

    game.params["a"], model.t_end = 5, 1.0
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    assert solution.game.params == gd.load(tmp_path / "run.ckpt").game.params == {"a": 3}
    with pytest.raises(InputError, match="different game: params was"):
        Trainer(**QUIET).fit(model)
    assert (solution.game.params, solution.t_end) == ({"a": 3}, 0.5)


@pytest.mark.parametrize(
    ("game", "change"),
    [(tracking(), lambda g: g.params.update(a=2)), (Target(), lambda g: g.weights.mul_(2))],
)
def test_a_change_during_the_fit_is_refused(game, change):
    meddler = LambdaCallback(on_train_batch_end=lambda *_: change(game))
    with pytest.raises(InputError, match="changed during the fit"):
        Trainer(**QUIET, callbacks=[meddler]).fit(gd.GameDynamics(game, Normal(0, 0.1), 1))


def test_a_fit_warns_of_mass_where_a_payoff_is_undefined():
    game = Formula(["-x1^2/2 + sqrt(x2)", "-x2^2/2"], 1)
    with pytest.warns(gd.AccuracyWarning, match="mass is where a payoff is not defined.*lower and upper"):
        solve(game, Normal(1, 0.1), 1)


def test_a_logarithm_keeps_the_law_on_its_side():
    # At rest the density is proportional to x^2 exp(-x^2), whose mean is 2 / sqrt(pi).
    x = draws(solve(Formula(["log(x1) - x1^2/2"], 1), Uniform(0.5, 1.5), 2), 2)
    assert (x < 0).double().mean() < 0.002
    assert x.mean().item() == pytest.approx(2 / np.sqrt(np.pi), abs=0.015)


def test_a_game_with_walls_is_not_told_to_get_some():
    with pytest.raises(gd.SolverError, match="walls do not hold it"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solve(Formula(["x1^4/4"], 0.1, lower=0), Uniform(1, 1.2), 2)
