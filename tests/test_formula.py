import math
import pickle

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import Formula
from lightning_gamedyn.games.language.parser import FUNCTIONS, MAX_LENGTH, MAX_NESTING

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=200)
X = torch.tensor([[0.31, 0.74], [0.83, 0.17], [0.45, 0.59]], dtype=torch.float64)
T = 0.37
IN_TORCH = {
    "ln": torch.log,
    "softplus": torch.nn.functional.softplus,
    "min": torch.minimum,
    "max": torch.maximum,
}


def in_torch(name):
    return IN_TORCH.get(name) or getattr(torch, name)


def tensor(value):
    return torch.tensor(value, dtype=torch.float64)


def value(text, **more):
    return Formula([text, "0"], 0, **more).payoffs(tensor([[2.0, 3.0]]), 0.5)[0, 0].item()


def assert_agrees_with_autograd(text, function):
    x = X.clone().requires_grad_()
    payoff = function(x) + 0 * x.sum(1)
    (slopes,) = torch.autograd.grad(payoff.sum(), x)
    game = Formula([text, text], 0)
    torch.testing.assert_close(game.payoffs(X, T)[:, 0], payoff.detach())
    torch.testing.assert_close(game.drift(X, T), slopes)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x1^2", -4),
        ("x1**x2^2", 512),
        ("x1^-1", 0.5),
        ("12 / x1 / x2", 2),
        ("12 / x1 * x2", 18),
        ("10 - x1 - x2", 5),
        ("--x1 + -+x2", -1),
        ("1e-3 + .5 + 2. + 1E+1", 12.501),
        ("x1 × x2 − 1", 5),
        ("max(x1, x2, t)\n + min(x1, x2, t)", 3.5),
        ("cos(pi)", -1),
        ("x1^13", 8192),
        (7, 7),
    ],
)
def test_arithmetic_is_read_as_usual(text, expected):
    assert value(text) == pytest.approx(expected)


def test_the_users_names_win_and_may_be_greek_or_python_keywords():
    assert value("pi * lambda + α", params={"pi": "1e-1", "lambda": 30, "α": 1}) == pytest.approx(4)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_and_its_slope(name):
    function = in_torch(name)
    if FUNCTIONS[name][0] == 1:
        assert_agrees_with_autograd(f"{name}(x1*x2)", lambda x: function(x[:, 0] * x[:, 1]))
    else:
        assert_agrees_with_autograd(f"{name}(x1, x2^2)", lambda x: function(x[:, 0], x[:, 1] ** 2))


# Pairs of a formula and the same function in torch. All are smooth, and finite at X.
LEAVES = st.sampled_from(
    [
        ("x1", lambda x: x[:, 0]),
        ("x2", lambda x: x[:, 1]),
        ("t", lambda x: tensor(T)),
        *((str(c), lambda x, c=c: tensor(c)) for c in (0.0, 1.0, 2.0, 0.3)),
    ]
)
FORMS = {
    "({}) + ({})": lambda a, b: a + b,
    "({}) - ({})": lambda a, b: a - b,
    "({}) * ({})": lambda a, b: a * b,
    "-({}) * ({})**3": lambda a, b: -a * b**3,
    "({}) / (2 + sin({}))": lambda a, b: a / (2 + b.sin()),
    "(1 + ({})^2)^tanh({})": lambda a, b: (1 + a**2) ** b.tanh(),
    "sqrt(1 + ({})^2) * atan({})": lambda a, b: (1 + a**2).sqrt() * b.atan(),
}


def combined(form, a, b):
    return form.format(a[0], b[0]), lambda x: FORMS[form](a[1](x), b[1](x))


@QUICK
@given(st.recursive(LEAVES, lambda parts: st.builds(combined, st.sampled_from(list(FORMS)), parts, parts)))
def test_random_formulas_agree_with_autograd(formula):
    assume(formula[1](X).abs().max() < 1e4)
    assert_agrees_with_autograd(*formula)


@QUICK
@given(
    st.text(max_size=12)
    | st.lists(st.sampled_from([*"()+-*/^,. 09e", "x1", "x2", "log", "max", "1e308", "**"]), max_size=12).map(
        "".join
    )
)
def test_any_text_is_a_game_or_gets_a_message(text):
    try:
        game = Formula([text, "x2"], 0)
    except InputError as error:
        assert str(error).startswith("Player 1's entry in payoffs")
    else:
        assert game.drift(X, T).shape == X.shape
        assert game.jacobian(X, T).shape == (3, 2, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(a - x1) * x1", "character 2 .*unknown name 'a'.*Define it in params"),
        ("x3", "unknown name 'x3'.*x1, x2"),
        ("X1", "Did you mean x1"),
        ("x1x2", r"Did you mean x1\*x2"),
        ("2x1", r"as in 2\*x1"),
        ("sqr(x1)", "unknown function 'sqr'. Did you mean sqrt"),
        ("e^x1", r"write exp\("),
        ("np.exp(x1)", "without a prefix"),
        ("x1²", r"Write a power with \^"),
        ("0,5*x1", "decimals with a point"),
        ("x1 if x2 else 0", "not Python"),
        ("x1 > 0", "use min, max"),
        ("x1.__class__", "'.' is not allowed"),
        ("lambda: 0", "unknown name 'lambda'"),
        ("(x1", "never closed"),
        ("x1 +", "ends too early"),
        ("log(x1, 2)", "log is given 2 arguments"),
        ("max(x1)", "2 or more"),
        ("  ", "is empty"),
        ("x1/0", "not a finite number"),
        ("sqrt(-1)*x1", "not a finite number"),
        ("9**9**9**9", "not a finite number"),
        ("1e308*x1^9", "slope in x1 that is too large"),
        (None, "is None. Give a formula"),
    ],
)
def test_messages_name_the_symbol_and_the_remedy(text, message):
    with pytest.raises(InputError, match=f"Player 1's entry in payoffs.*{message}"):
        Formula([text, "x2"], 0)


@pytest.mark.parametrize(
    ("text", "strategies", "message"),
    [
        ("(10-q1-q2)*q1", None, r"strategies: \[q1, q2\]"),
        ("(a-q1-q2)*q1 - c1*q1", None, r"strategies: \[q1, q2\]"),
        ("x[1]*2", None, "no index in brackets. The names are x1, x2"),
        ("x(1)", None, "no index in brackets"),
        ("x²", None, r"say which, as in x1.*x\^2"),
        ("(10-Q)*q1", ["q1", "q2"], r"the total, write \(q1 \+ q2\)"),
        ("pi1 = q1*2", ["q1", "q2"], "only what follows the ="),
        ("u(q1, q2) = q1", ["q1", "q2"], "only what follows the ="),
        ("max{0,q1}", ["q1", "q2"], r"round brackets, as in max\("),
        ("Max[0,q1]", ["q1", "q2"], r"round brackets, as in max\("),
        ("q1.^2", ["q1", "q2"], r"Write \^ without the dot"),
        ("q1.*q2", ["q1", "q2"], r"Write \* without the dot"),
        ("q_1", ["q1", "q2"], "Did you mean q1"),
        (r"\frac{q1}{2}", ["q1", "q2"], "rather than LaTeX"),
        ("1 000*q1", ["q1", "q2"], "in one piece, as in 1000"),
        ("10*e1/(e1+e2) - 2e1", ["e1", "e2"], r"the number 20 or the product 2\*e1"),
        ("0.5E2", ["E1", "E2"], r"the number 50 or the product 0.5\*E2"),
        ("2e-1", ["e", "f"], r"the number 0.2 or the product 2\*e-1"),
        ("min(x1, 1,000)", None, "'1,000' may be one number or two arguments"),
        ("max(x1, 0,5)", None, "'0,5' may be one number or two arguments"),
    ],
)
def test_the_remedy_fits_what_was_meant(text, strategies, message):
    with pytest.raises(InputError, match=message):
        Formula([text, text], 0, strategies=strategies)


@QUICK
@given(
    factor=st.integers(2, 99), number=st.integers(1, 9), name=st.integers(1, 9), letter=st.sampled_from("eE")
)
def test_a_number_is_refused_just_where_its_exponent_is_a_name(factor, number, name, letter):
    text, params = f"{factor}{letter}{number}", {f"e{name}": 1}
    if f"{letter}{number}" in params:
        with pytest.raises(InputError, match="may be the number"):
            value(text, params=params)
    else:
        assert value(text, params=params) == factor * 10**number


def test_numbers_with_one_plain_reading_pass():
    assert value("1e-3 + 2.5e-05 + 2e1 + e", params={"e": 1}) == pytest.approx(21.001025)
    assert value("max(0,5*x1) + max(0,x1,3) + pow(2,3) + min(x2, 0, 5)") == 21


def test_past_a_logarithms_pole_the_drift_leads_back():
    assert Formula(["log(x1)", "log1p(-x2)"], 0).drift(tensor([[-0.5, 1.5]]), 0).tolist() == [[2, -2]]


def test_python_is_not_run(tmp_path):
    target = tmp_path / "made"
    for text in (f"open({str(target)!r}, 'w')", f"__import__('pathlib').Path({str(target)!r}).touch()"):
        with pytest.raises(InputError, match="unknown function"):
            Formula([text], 0)
    assert not target.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"payoffs": "x1"}, "payoffs is 'x1'. Give a list"),
        ({"params": {"t": 1}}, "'t', which stands for time"),
        ({"params": {"x1": 1}}, "also a strategy"),
        ({"params": {"a": "high"}}, "a in params.*unknown name 'high'"),
        ({"params": [1]}, r"params is \[1\]"),
        ({"strategies": ["exp"]}, "'exp', which stands for a function"),
        ({"strategies": [["a", "a"]]}, "'a' twice"),
        ({"strategies": ["a", "b"]}, "the game has 1 player"),
        ({"strategies": [True]}, "put them in quotes"),
    ],
)
def test_bad_names_and_constants(arguments, message):
    with pytest.raises(InputError, match=message):
        Formula(**{"payoffs": ["0"], "sigma": 0} | arguments)


def test_the_limits_are_reached_and_not_passed():
    assert value("sin(" * MAX_NESTING + "0*x1" + ")" * MAX_NESTING) == 0
    for text in ("(" * (MAX_NESTING + 1) + "x1" + ")" * (MAX_NESTING + 1), "x1^" * 5000 + "2"):
        with pytest.raises(InputError, match="deeper than the limit of 100"):
            value(text)
    assert value("+".join(["x1*x2"] * 20_000)) == 120_000
    assert value("x1" + "*x2/x2" * 1500) == pytest.approx(2)
    with pytest.raises(InputError, match="1,000,001 characters"):
        value("1" * (MAX_LENGTH + 1))


def test_each_strategy_climbs_its_owners_payoff():
    game = Formula(["p*q*r", "p + q^2*r^2"], 0, strategies=[["p", "q"], "r"])
    assert (game.names, game.owners) == (["p", "q", "r"], [0, 0, 1])
    point = tensor([[2.0, 3.0, 5.0]])
    assert game.drift(point, 0).tolist() == [[15, 10, 90]]
    assert game.jacobian(point, 0).tolist() == [[[0, 5, 3], [5, 0, 2], [0, 60, 18]]]


def test_long_sums_of_many_players():
    total = " + ".join(f"{i}*x{i}" for i in range(1, 9))
    game = Formula([f"(5 - t - ({total})) * x{i}" for i in range(1, 9)], 0)
    x, weights = torch.linspace(0, 1, 24, dtype=torch.float64).reshape(3, 8), torch.arange(1.0, 9).double()
    torch.testing.assert_close(game.drift(x, 1.0), 4 - (x @ weights)[:, None] - weights * x)


@pytest.mark.parametrize(
    ("text", "slope"),
    [("x1*sqrt(x1)", 0), ("sqrt(x1*x2)", 0), ("sqrt(max(x1 - 1, 0))", 0), ("sqrt(x1)", math.inf)],
)
def test_roots_have_their_true_slope_at_zero(text, slope):
    assert Formula([text, "0"], 0).drift(tensor([[0.0, 0.0]]), 0)[0, 0] == slope


def test_digits_survive_a_distant_origin():
    assert Formula(["-(x1 - 1e12)^4"], 0).drift(tensor([[1e12 + 0.5]]), 0).item() == -0.5


def test_only_time_in_the_drift_counts():
    assert Formula(["x1^2 + sin(t)"], 0).autonomous
    assert not Formula(["x1*t"], 0).autonomous


def test_a_formula_can_be_sent_to_another_process():
    game = Formula(["softplus(x1*x2)", "max(x1, x2)"], 0)
    assert torch.equal(pickle.loads(pickle.dumps(game)).drift(X, T), game.drift(X, T))
