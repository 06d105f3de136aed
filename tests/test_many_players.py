"""One formula for all players, and parameters that are lists or formulas."""

import contextlib
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_gamedyn import find_equilibria
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import Formula, rebuild
from lightning_gamedyn.games.language.aggregates import MAX_AGGREGATES
from lightning_gamedyn.games.language.parser import MAX_LENGTH, MAX_NESTING

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=200)
COSTS = [0.3, 0.9, 0.5]
X = torch.rand(4, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 0.2

# Each formula comes with the same in torch, as a function from (n, players, 2) to (n, players).
LEAVES = [
    ("p", lambda x: x[..., 0]),
    ("a", lambda x: x[..., 1]),
    ("p2", lambda x: x[:, 1:2, 0].expand(-1, 3)),
    ("c", lambda x: x.new_tensor(COSTS).expand(len(x), 3)),
    ("S", lambda x: (x[..., 0] * x[..., 1]).sum(1, keepdim=True).expand(-1, 3)),
    ("1.5", lambda x: torch.full_like(x[..., 0], 1.5)),
]
UNARY = {
    "sin": torch.sin,
    "sum": lambda v: v.sum(1, keepdim=True).expand_as(v),
    "mean": lambda v: v.mean(1, keepdim=True).expand_as(v),
    "prod": lambda v: v.prod(1, keepdim=True).expand_as(v),
    "min": lambda v: v.amin(1, keepdim=True).expand_as(v),
    "max": lambda v: v.amax(1, keepdim=True).expand_as(v),
    "others": lambda v: v @ (1 - torch.eye(3, dtype=v.dtype)),
}
BINARY = {
    "({} + {})": torch.add,
    "({} * {})": torch.mul,
    "({} / (2 + cos({})))": lambda a, b: a / (2 + b.cos()),
}


def extended(inner):
    def unary(name, a):
        return f"{name}({a[0]})", lambda x: UNARY[name](a[1](x))

    def binary(form, a, b):
        return form.format(a[0], b[0]), lambda x: BINARY[form](a[1](x), b[1](x))

    calls = st.builds(unary, st.sampled_from(list(UNARY)), inner.filter(lambda a: a[0] != "p2"))
    return calls | st.builds(binary, st.sampled_from(list(BINARY)), inner, inner)


def shared(payoff, players=3, **more):
    return Formula(payoff, 0.1, players=players, **more)


@QUICK
@given(st.recursive(st.sampled_from(LEAVES), extended, max_leaves=8))
def test_any_formula_agrees_with_autograd_player_by_player(formula):
    text, function = formula
    game = shared(text, strategies=["p", "a"], params={"c": COSTS, "S": "sum(p*a)"})
    x = X.view(4, 3, 2).clone().requires_grad_()
    payoffs = function(x) + 0 * x[..., 0]
    slopes = [torch.autograd.grad(payoffs[:, i].sum(), x, retain_graph=True)[0][:, i] for i in range(3)]
    torch.testing.assert_close(game.payoffs(X, 0), payoffs.detach())
    torch.testing.assert_close(game.drift(X, 0), torch.cat(slopes, dim=1))


@QUICK
@given(
    st.lists(st.sampled_from([*UNARY, *"xcP()()+*,^'", "x1", "x9", "2", "E", " "]), max_size=12).map("".join)
)
def test_any_text_is_a_game_or_an_input_error(text):
    for payoff, params in ((text, {"c": COSTS, "P": "sum(x)"}), ("x*P", {"c": COSTS, "P": text})):
        with contextlib.suppress(InputError):
            assert shared(payoff, params=params).players == 3


def test_the_oligopoly_of_murphy_sherali_and_soyster():
    payoff = "q*P - c*q - beta/(beta + 1) * 5^(-1/beta) * q^(1 + 1/beta)"
    params = {"c": [10, 8, 6, 4, 2], "beta": [1.2, 1.1, 1.0, 0.9, 0.8], "P": "(5000/sum(q))^(1/1.1)"}
    (found,) = find_equilibria(shared(payoff, 5, strategies="q", params=params, lower=1), 10, 60, starts=64)
    assert found.point.tolist() == pytest.approx([36.933, 41.818, 43.707, 42.659, 39.179], abs=1e-3)
    assert (found.stability, found.is_nash, found.better_reply) == ("stable", True, None)


def test_the_work_of_a_drift_is_linear_in_the_players():
    class Count(torch.overrides.TorchFunctionMode):
        entries = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.entries += result.numel() if isinstance(result, torch.Tensor) else 0
            return result

    def work(players):
        game, x = shared("x/(x + others(x)) + prod(x) - min(x)*mean(x^2)", players), torch.ones(8, players)
        with Count() as count:
            game.drift(x, 0)
        return count.entries

    assert work(1000) < 11 * work(100)


def test_the_jacobian_is_that_of_the_formulas_written_out():
    written_out = Formula([f"x{i}/(x1 + x2 + x3) + x1*x2*x3" for i in (1, 2, 3)], 0)
    game = shared("x/(x + others(x)) + prod(x)")
    torch.testing.assert_close(game.jacobian(X[:, :3], 0), written_out.jacobian(X[:, :3], 0))


@pytest.mark.parametrize(
    ("payoff", "point", "drift"),
    [
        ("x*others(x)", [1e30, 1, 2], [3, 1e30, 1e30]),
        ("prod(x)", [0, 2, 3], [6, 0, 0]),
        ("x*others(sqrt(x))", [0, 1, 4], [3, 2, 1]),
        ("sqrt(sum(x^2))", [0, 0, 0], [0, 0, 0]),
        ("min(x)", [1, 1, 2], [0.5, 0.5, 0]),
        ("x + others(x)", [5], [1]),
    ],
)
def test_zeros_ties_and_large_entries(payoff, point, drift):
    assert shared(payoff, len(point)).drift(torch.tensor([point]).float(), 0)[0].tolist() == pytest.approx(
        drift
    )


def test_parameters_may_be_formulas_in_any_order_and_in_any_game():
    chain = {f"a{i}": f"a{i + 1} + 1" for i in range(2000)} | {"a2000": "Q*t", "Q": "x1 + x2"}
    game = Formula(["x1*a0", "π*x2"], 0, params=chain | {"pi": "Q"})
    assert game.drift(torch.tensor([[1.0, 2.0]]), 2).tolist() == [[2008, 5]]
    assert not game.autonomous


def test_the_new_words_take_no_name_from_the_user():
    names = {"sum": 1, "mean": 2, "prod": 3, "others": 4, "E": 5}
    assert Formula(["x1*(sum + mean + prod + others + E)"], 0, names).drift(torch.ones(1, 1), 0).item() == 15


def test_a_shared_game_is_stored_changed_and_described():
    game = shared("q*(P - c)", strategies="q", params={"c": COSTS, "P": "9 - sum(q)"})
    assert game.names == ["q1", "q2", "q3"]
    assert game.describe()[:2] == ["Each of 3 players chooses q and earns q*(P - c)", "Where P = 9 - sum(q)"]
    game.params["c"][0] = 2
    for twin in (game, rebuild(game.spec()), pickle.loads(pickle.dumps(game))):
        assert twin.drift(torch.ones(1, 3), 0)[0].tolist() == pytest.approx([3, 4.1, 4.5])


@pytest.mark.parametrize(
    ("payoff", "arguments", "message"),
    [
        ("x*c", {"params": {"c": [1, 2]}}, "c in params has 2 values, but players is 3"),
        (["x1*c"], {"params": {"c": [1]}, "players": None}, "needs players"),
        ("x*a", {"params": {"a": "b", "b": "2*a"}}, "defined by itself: . uses . uses"),
        ("x*a", {"params": {"a": "2*"}}, "a in params, character 3"),
        (["sum(x1)"], {"players": None}, "give players, and one payoff"),
        (["min(x1)"], {"players": None}, "2 or more arguments. For min"),
        ("x", {"players": None}, "together with players"),
        (["q*(9 - sum(q))"], {"players": None, "strategies": "q"}, "their number as players"),
        ([[0, 1], [1, 0]], {"players": None}, "use Replicator"),
        (["x1", "x2"], {}, "payoffs has 2 formulas, but players is 3"),
        ("q1", {"strategies": ["q1", "q2", "q3"]}, "the name that each calls their own"),
        ("q*(9 - sum(q))", {}, "as in strategies: q"),
        ("q*(9 - Q)", {"strategies": "q"}, r"the total sum\(q\)"),
        ("x_i*(9 - sum(x))", {}, "A bare x is the player's own"),
        ("sum(x1)", {}, "Leave out the player's number"),
        ("sum(x, 2)", {}, "Give it 1"),
        ("mean(1 - x)", {"params": {"mean": 2}}, "may be the function or a product"),
        ("x", {"params": {"x": 2}}, "also a strategy"),
        ("x", {"players": 10**9}, "above the limit"),
        ("x", {"players": 0}, "players must be a whole number"),
        ("sum(" * (MAX_NESTING + 1) + "x" + ")" * (MAX_NESTING + 1), {}, "nesting is deeper"),
        ("x*a", {"params": {"a": "x+" * MAX_LENGTH}}, "above the limit"),
        ("+".join(f"sum(x^{k})" for k in range(1, MAX_AGGREGATES + 2)), {}, "different sums"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_names_its_cause(payoff, arguments, message):
    with pytest.raises(InputError, match=message):
        shared(payoff, **arguments)


def test_the_deepest_nesting_works():
    game = shared("mean(x + " * (MAX_NESTING - 1) + "x" + ")" * (MAX_NESTING - 1))
    assert game.drift(X[:, :3], 0)[0].tolist() == pytest.approx([MAX_NESTING / 3] * 3)
