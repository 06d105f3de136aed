"""Payoffs that read the law: the means themselves, against plain sums over all pairs."""

import contextlib

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_gamedyn as gd
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.games import Formula, Game, Population
from lightning_gamedyn.games.language.parser import MAX_LEVELS
from lightning_gamedyn.games.quadrature import tabulated
from lightning_gamedyn.initial import Point

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=200)


def uniform(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


X, DRAWS, WEIGHTS = uniform(5, 2) + 0.2, uniform(7, 2, seed=1) + 0.2, uniform(7, seed=2)

# Each formula comes with the same in torch, as a function of the player's x and the draw's y.
LEAVES = [
    ("x1", lambda x, y: x[..., 0]),
    ("x2", lambda x, y: x[..., 1]),
    ("x1'", lambda x, y: y[..., 0]),
    ("x2'", lambda x, y: y[..., 1]),
    ("P'", lambda x, y: y[..., 0] * y[..., 1]),
    ("(x1 - x1')", lambda x, y: x[..., 0] - y[..., 0]),
    ("E(x2')", lambda x, y: WEIGHTS @ DRAWS[:, 1] / WEIGHTS.sum()),
    ("t", lambda x, y: x.new_tensor(0.7)),
]
FORMS = {
    "sin({})": torch.sin,
    "cos({})": torch.cos,
    "tanh({})": torch.tanh,
    "exp(-({})^2)": lambda a: (-(a**2)).exp(),
    "exp({}/9)": lambda a: (a / 9).exp(),
    "sqrt(1 + ({})^2)": lambda a: (1 + a**2).sqrt(),
    "({}/2)^3": lambda a: (a / 2) ** 3,
    "({} - 2*{})": lambda a, b: a - 2 * b,
    "({} * {})": torch.mul,
    "({} / (2 + sin({})))": lambda a, b: a / (2 + b.sin()),
    "min({}, {} + 0.1)": lambda a, b: torch.minimum(a, b + 0.1),
}


def extended(inner):
    def built(form, parts):
        parts = parts[: form.count("{}")]
        return form.format(*(p[0] for p in parts)), lambda x, y: FORMS[form](*(p[1](x, y) for p in parts))

    return st.builds(built, st.sampled_from(list(FORMS)), st.tuples(inner, inner))


def by_all_pairs(function, x, draws, weights):
    """Return the mean payoff, and its slope in x."""
    x = x.clone().requires_grad_()
    payoff = weights @ (function(x, draws[:, None]) + 0 * (x + draws[:, None]).sum(-1)) / weights.sum()
    return payoff.detach(), torch.autograd.grad(payoff.sum(), x)[0]


@QUICK
@given(st.recursive(st.sampled_from(LEAVES), extended, max_leaves=8))
def test_any_mean_and_its_slope_are_the_weighted_sums_over_all_pairs(formula):
    text, function = formula
    game = Formula([f"E({text} + 0*x1')"] * 2, 0, {"P": "x1*x2"})
    payoff, slope = by_all_pairs(function, X, DRAWS, WEIGHTS)
    torch.testing.assert_close(game.payoffs(X, 0.7, Population(DRAWS, WEIGHTS))[:, 0], payoff)
    torch.testing.assert_close(game.drift(X, 0.7, Population(DRAWS, WEIGHTS)), slope)


@QUICK
@given(
    st.lists(st.sampled_from(["E(", "x", "x'", "x2'", "sum(", "min(", *"'())+*,c2"]), max_size=12).map(
        "".join
    )
)
def test_any_text_is_a_game_or_an_input_error(text):
    with contextlib.suppress(gd.InputError):
        game = Formula(text, 0, {"c": [1, 2]}, players=2)
        assert SDE.of(game).drift(X, 0).shape == X.shape


@pytest.mark.parametrize(
    "text",
    ["(x1 - x1')^4", "x1*x2'/(1 + x1'^2)", "cos(x1 - x1')", "exp(x1 + 2*x2')*x2", "(x1*x1' + x2*x2')^2"],
)
def test_what_separates_needs_no_pairs(text):
    programs = Formula([f"E({text})"] * 2, 0)._compiled
    assert not programs.drift.kernels | programs.payoffs.kernels


def test_a_square_keeps_its_digits_far_from_zero():
    payoffs = Formula(["E((x1 - x1')^2)"], 0).payoffs(X[:, :1] + 1e8, 0, Population(DRAWS[:, :1] + 1e8))
    torch.testing.assert_close(payoffs[:, 0], (X[:, 0] - DRAWS[:, :1]).square().mean(0), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("text", "function", "error"),
    [
        ("min(x1, x1')", lambda x, y: torch.minimum(x[..., 0], y[..., 0]), 1e-3),
        ("x2*abs(x1 - x1')", lambda x, y: x[..., 1] * (x[..., 0] - y[..., 0]).abs(), 5e-3),
        (
            "x1^2/(1 + x1^2 + x1'^2)",
            lambda x, y: x[..., 0] ** 2 / (1 + x[..., 0] ** 2 + y[..., 0] ** 2),
            1e-3,
        ),
        ("exp(-(x1 - x1')^2 - (x2 - x2')^2)", lambda x, y: (-(x - y).square().sum(-1)).exp(), 5e-3),
    ],
)
def test_a_large_population_is_condensed_with_little_loss(text, function, error):
    cube = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(8192, dtype=torch.float64)
    draws, weights, x = torch.special.ndtri(cube), 1 + cube[:, 0], 10 * (uniform(100, 2) - 0.5)
    game, population = Formula([f"E({text})"] * 2, 0), Population(draws, weights)
    drift = game.drift(x, 0, population)
    torch.testing.assert_close(drift, by_all_pairs(function, x, draws, weights)[1], atol=error, rtol=0)
    torch.testing.assert_close(torch.cat([game.drift(part, 0, population) for part in x.split(33)]), drift)
    torch.testing.assert_close(game.drift(x.float(), 0, population), drift.float())


@pytest.mark.parametrize(("sharpness", "is_tabulated"), [(1, True), (300, False)])
def test_a_table_in_the_plane_is_used_only_where_it_is_right(sharpness, is_tabulated):
    def f(x):
        return (-sharpness * (x[0] - x[1]).square() / 4).exp()

    values = torch.special.ndtri(uniform(2, 4096))
    table, x = tabulated(f, values), (1.5 * values[:, -500:]).unbind()
    assert (table is not f) == is_tabulated
    torch.testing.assert_close(table(x), f(x), atol=5e-3, rtol=0)
    assert tabulated(f, values * torch.tensor([[0], [1]])) is f


def test_players_who_share_a_formula_each_face_their_own_population():
    game = Formula("E(min(c*x, x')) + x*E(others(x'))", 0, {"c": [1, 2]}, players=2)
    written_out = Formula(["E(min(x1, x1')) + x1*E(x2')", "E(min(2*x2, x2')) + x2*E(x1')"], 0)
    population = Population(2 * uniform(500, 2))
    torch.testing.assert_close(game.drift(X, 0, population), written_out.drift(X, 0, population))


def test_no_gradient_reaches_the_population():
    drift = SDE.of(Formula(["-(x1 - E(x1'))^2/2"], 0)).drift
    x = X[:, :1].clone().requires_grad_()
    assert torch.autograd.grad(drift(x, 0).sum(), x)[0].flatten().tolist() == [-1] * 5


class Mixed(Game):
    def __init__(self):
        super().__init__(players=2, sigma=0.3)

    def payoffs(self, x, t, population):
        near = population.expect(lambda y: (-((x - y) ** 2)).exp())
        return near + x * (population.mean.flip(1) - population.expect(lambda y: y**2) - x)


def test_a_subclass_gets_the_same_through_its_argument():
    formula = Formula("E(exp(-(x - x')^2)) + x*(E(others(x')) - E(x'^2) - x)", 0.3, players=2)
    own, typed = (SDE.of(game).drift for game in (Mixed(), formula))
    assert (own.interacting, own.autonomous) == (True, True)
    for a, b in (
        (own.among(DRAWS, WEIGHTS), typed.among(DRAWS, WEIGHTS)),
        (own.unanimous(), typed.unanimous()),
    ):
        torch.testing.assert_close(a(X, 0), b(X, 0))
        torch.testing.assert_close(a.jacobian(X, 0), b.jacobian(X, 0))


def test_an_argument_called_population_that_has_a_default_stays_the_users_own():
    game = type("Town", (Game,), {"payoffs": lambda self, x, t, population=3: population * x})(1, 0)
    assert SDE.of(game).drift(X[:1, :1], 0).item() == 3


@pytest.mark.parametrize(
    ("payoffs", "message"),
    [
        (lambda x, p: x * p.mean[0], r"population.mean\[:, 0\]"),
        (lambda x, p: x * p.expect(lambda y: y[:, 0]), r"y\[..., 0\]"),
        (lambda x, p: x * p.expect(lambda y: y.sum()), "Keep y's first two axes"),
        (lambda x, p: x * x.mean(0), "rows must be independent"),
    ],
)
def test_a_subclass_that_mistakes_the_axes_is_told(payoffs, message):
    game = type("Mine", (Game,), {"payoffs": lambda self, x, t, population: payoffs(x, population)})(2, 1)
    with pytest.raises(gd.InputError, match=message):
        gd.GameDynamics(game, Point(1), 1)


@pytest.mark.parametrize(
    ("text", "params", "message"),
    [
        ("x*E(x)", {}, r"no primed name.*E\(x'\)"),
        ("E(1 - x)", {"E": 2}, r"write E\*\(...\)"),
        ("x*x'", {}, r"Take its mean, as in E\(x'\)"),
        ("E[x']", {}, "round brackets"),
        ("E((x + 1)')", {}, "one prime on a name"),
        ("E(sign(x - x'))", {}, "Smooth the jump"),
        ("E(sum(x*x'))", {}, "Put E inside it"),
        (
            "m0",
            {f"m{i}": f"E(x'*m{i + 1})" for i in range(MAX_LEVELS + 1)} | {f"m{MAX_LEVELS + 1}": 1},
            "limit",
        ),
    ],
)
def test_a_bad_mean_names_its_cause(text, params, message):
    with pytest.raises(gd.InputError, match=message):
        Formula(text, 0, params, players=2)
