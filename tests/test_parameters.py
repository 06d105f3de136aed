"""Parameters as tensors: slopes against differences, no new parse or trace, and no grad lost in silence."""

import copy
import io
import math
import pickle
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from own_classes import Wells
from pretend_device import DEVICE, PretendDevice
from torch import nn
from torch.autograd import forward_ad

import lightning_gamedyn as gd
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.drift import play_of
from lightning_gamedyn.games import Formula, Game, Kopel, Population, Quadratic, Replicator, rebuild
from lightning_gamedyn.games.language import scope
from lightning_gamedyn.games.parameters import parameters, with_parameters
from lightning_gamedyn.games.traced_game import ROWS, TracedGame, traced_game
from lightning_gamedyn.initial import Normal, Point, Samples

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def uniform(*shape):
    return 0.2 + torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def leaf(value=0.5):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


class Market(Game):
    def __init__(self, demand=4, power=2.0, rounds=2, floor=0.0, sigma=0.3):
        super().__init__(players=2, sigma=sigma)
        self.demand, self.power, self.rounds, self.floor = demand, power, rounds, floor
        self.effects = torch.tensor([[1.0, 0.5], [0.25, 2.0]], dtype=torch.float64)

    def payoffs(self, x, t):
        return (self.demand - x @ self.effects) * x**self.power


class Fussy(Market):
    """It needs two of its numbers as Python's own."""

    def payoffs(self, x, t):
        return sum(super(Fussy, self).payoffs(x, t) for _ in range(self.rounds)) * math.exp(self.floor)


def stored(game):
    torch.save(traced_game(game, uniform(ROWS, 2), 1.0).traced, file := io.BytesIO())
    return TracedGame(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


LONG = "+".join(f"w{i}*x{i}" for i in range(1, 8))
GAMES = {
    "zeros and ones": lambda: Formula(
        ["a*x1*x2^2 + x1^p/b + z*sin(t)*x1^2", "x2^(q + z) * exp(z*x1) + b^x2 - P*x2"],
        ["s + z*x1", "s*x2^b"],
        {"a": 1, "b": 1, "z": 0, "p": 2, "q": 1, "s": 0.3, "P": "sqrt(a + b*x2)"},
    ),
    "lists": lambda: Formula(
        "k*x*(a - sum(c*x)) - x^e + z*prod(x)",
        "s",
        {"k": 1, "a": 0, "c": [1, 1, 1], "e": [2, 1, 1.5], "z": [0, 0, 0], "s": [0.1, 0.2, 0.3]},
        players=3,
    ),
    "long sum": lambda: Formula([f"({LONG})^2"] * 7, 0.2, {f"w{i}": i - 2 for i in range(1, 8)}),
    "population": lambda: Formula(
        ["E(exp(k*(x1 - x1'))) + E((x1 - z*x2')^2) + E(tanh(k*x1 - x2'/b))", "E((3 + x2 - x2')^p) * x1"],
        "s*x1",
        {"k": 1, "z": 0, "b": 2, "p": 2, "s": 1},
    ),
    "kopel": lambda: Kopel(3, [0.1, 0.2, 0.3], mu=0, correlation=0.3),
    "quadratic": lambda: Quadratic([[-1, 0], [1, -2]], 0, 0.5),
    "one population": lambda: Replicator([[0, 3, 1], [1, 2, 0], [1, 0, 1]], 0.3, exploration=0.1),
    "two populations": lambda: Replicator(
        [[[1, 0], [0, 2]], [[0, 1], [3, 0]]], [0.1, 0.2, 0.3, 0.4], exploration=1, correlation=0.2
    ),
    "python": Market,
    "traced": lambda: stored(Market()),
}


def terms(game):
    """Return all that reads a parameter, mixed into one number by fixed weights."""
    sde = SDE.of(game)
    x, y = uniform(4, sde.dim), uniform(4, game.dim)
    play = play_of(game).among(uniform(9, game.dim))
    parts = [play(y, 0.4), play.payoffs(y, 0.4), play.jacobian(y, 0.4), sde.drift(x, 0.4)]
    parts += [sde.diffusion.increment(x, 0.4, 1.0, x), sde.domain.to_strategies(x)]
    flat = torch.cat([part.flatten() for part in parts])
    return flat @ uniform(len(flat))


@pytest.mark.parametrize("name", GAMES)
def test_slopes_in_every_parameter_agree_with_differences(name):
    game = GAMES[name]()
    values = {key: value.clone().requires_grad_() for key, value in parameters(game).items()}
    total = terms(with_parameters(game, values))
    torch.testing.assert_close(total.detach(), terms(game))
    slopes = torch.autograd.grad(total, list(values.values()), materialize_grads=True)
    for (key, value), slope in zip(parameters(game).items(), slopes, strict=True):
        step = 1e-6 * uniform(value.numel()).view_as(value)
        up, down = (terms(with_parameters(game, {key: value + side * step})) for side in (1, -1))
        assert float((slope * step).sum()) == pytest.approx(float(up - down) / 2, rel=1e-5, abs=1e-12), key


def test_the_parameters_of_each_game():
    assert {name: sorted(parameters(GAMES[name]())) for name in list(GAMES)[4:]} == {
        "kopel": ["a", "b", "fixed_cost", "mu", "sigma"],
        "quadratic": ["matrix", "offset", "sigma"],
        "one population": ["exploration", "payoffs", "sigma"],
        "two populations": ["exploration", "payoffs", "sigma"],
        "python": ["demand", "effects", "floor", "power", "rounds", "sigma"],
        "traced": ["demand", "effects", "power", "sigma"],
    }
    assert sorted(parameters(GAMES["zeros and ones"]())) == [*"abpqsz"]
    with pytest.raises(gd.InputError, match="'nu' is not a parameter.*'mu'"):
        with_parameters(Kopel(2, 0.1), {"nu": 1})
    with pytest.raises(gd.InputError, match="sigma must not be negative"):
        with_parameters(Kopel(2, 0.1), {"sigma": leaf(-1.0)})


FORMS = ["({} + {})", "({} * {})", "({} / (2 + {}^2))", "sin({} - {})", "(1 + {}^2)^tanh({})", "sum({} * {})"]


@QUICK
@given(
    st.recursive(
        st.sampled_from(["x", "x2", "A", "B", "t", "E(A*x')", "E(tanh(B*x - x'))"]),
        lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts),
        max_leaves=6,
    ),
    st.sampled_from([0, 1, -1, 0.5]),
    st.sampled_from([0, 1, 2]),
)
def test_a_parameter_gives_what_its_number_in_the_text_gives(text, a, b):
    text, x, population = f"x*{text}", uniform(3, 2), Population(uniform(5, 2))
    written = Formula(text.replace("A", f"({a})").replace("B", str(b)), 0, players=2)
    for params in ({"A": a, "B": b}, {"A": leaf(a), "B": b}, {"A": [a, a], "B": leaf(b)}):
        game = Formula(text, 0, params, players=2)
        torch.testing.assert_close(game.drift(x, 0.3, population), written.drift(x, 0.3, population))


def test_a_term_that_a_parameter_switches_off_is_absent():
    game = Formula(["z*(log(x1) + t*x1 + x1*E(x1')) - x1^2"], "s + z*x1", {"z": 0, "s": 0.5})
    sde = SDE.of(game)
    assert (sde.autonomous, sde.drift.reads_population, sde.diffusion.is_constant) == (True, False, True)
    assert game.payoffs(torch.tensor([[-2.0]]), 0).item() == -4
    assert SDE.of(Formula(["x1", "x2"], ["z*x1", "x2"], {"z": 0})).diffusion.noisy.tolist() == [False, True]
    with pytest.raises(gd.InputError, match="z in params.*not a finite number"):
        Formula(["x1/z"], 0, {"z": 0})


def test_a_mean_from_a_table_has_its_slope():
    draws, x, k = torch.special.ndtri(uniform(3000, 1) - 0.2), uniform(5, 1), leaf()
    drift = Formula(["E(softplus(k*(x1 - k*x1')))"], 0, {"k": k}).drift(x, 0, Population(draws))
    exact = (k * (k * (x - k * draws.T)).sigmoid()).mean(1)
    ours, theirs = (torch.autograd.grad(values.sum(), k) for values in (drift, exact))
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=0)


def test_another_value_parses_nothing(monkeypatch):
    game, x = (
        Formula("x*(a - c*P)", "s*x", {"a": 2, "c": [1, 2], "s": 1, "P": "sum(x)"}, players=2),
        uniform(3, 2),
    )
    expected = terms(Formula("x*(a - c*P)", "0.5*x", {"a": 0, "c": [3, 2], "P": "sum(x)"}, players=2))
    monkeypatch.setattr(scope, "parse", None)
    values = {"a": leaf(0.0), "c": [3, 2], "s": leaf()}
    before = game.drift(x, 0)
    torch.testing.assert_close(terms(with_parameters(game, values)), expected)
    assert torch.equal(game.drift(x, 0), before)
    game.params.update(values)
    for twin in (game, copy.deepcopy(game), pickle.loads(pickle.dumps(game))):
        torch.testing.assert_close(terms(twin), expected)


def test_a_copy_that_is_first_used_in_inference_mode_can_still_be_differentiated():
    game, x = copy.deepcopy(GAMES["lists"]()), uniform(2, 3)
    with torch.inference_mode():
        game.drift(x, 0)
    torch.testing.assert_close(game.jacobian(x, 0), GAMES["lists"]().jacobian(x, 0))


def test_a_trace_of_a_shipped_games_subclass_has_its_parents_parameters():
    game = type("Taxed", (Kopel,), {"payoffs": lambda self, x, t: Kopel.payoffs(self, x, t) - x})(2, 0.1)
    torch.testing.assert_close(*(terms(with_parameters(each, {"mu": 0})) for each in (stored(game), game)))


def test_a_stored_trace_follows_other_values_and_leaves_out_those_that_it_cannot():
    traced, values = stored(Fussy()), {"demand": -7, "power": 2.5, "effects": uniform(2, 2)}
    assert sorted(parameters(traced)) == ["demand", "effects", "power", "sigma"]
    torch.testing.assert_close(*(terms(with_parameters(game, values)) for game in (traced, Fussy())))


WITH_ONE = {
    "a in params": lambda a: Formula(["a*E(x1'^a)*x1^2"], 0.1, {"a": a}),
    "c in params": lambda a: Formula("c*x^2", 0.1, {"c": [a, 1]}, players=2),
    "s in params": lambda a: Formula(["x1"], "s^2", {"s": a}),
    "mu": lambda a: Kopel(2, 0.1, mu=a),
    "sigma": lambda a: Kopel(2, a),
    "matrix": lambda a: Quadratic([[a, 1], [0, a]], 0, 0.1),
    "offset": lambda a: Quadratic([[1, 1], [0, 1]], a, 0.1),
    "payoffs": lambda a: Replicator([[0, a], [1, 0]], 0.1),
    "exploration": lambda a: Replicator([[0, 1], [1, 0]], 0.1, exploration=a),
    "demand": lambda a: Market(demand=a),
}


@pytest.mark.parametrize("name", WITH_ONE)
def test_an_optimisers_steps_reach_the_game_and_its_spec_stays_plain(name):
    value = nn.Parameter(torch.tensor(0.5))
    game = WITH_ONE[name](value)
    for _ in range(2):
        value.grad = None
        terms(game).backward()
        with torch.no_grad():
            value += 0.25
    plain = WITH_ONE[name](1.0)
    assert value.grad != 0 and (game.spec(), game.describe()) == (plain.spec(), plain.describe())
    torch.testing.assert_close(terms(game), terms(rebuild(game.spec()) or plain))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_forward_mode_gives_the_same_slope():
    (expected,) = torch.autograd.grad(terms(WITH_ONE["c in params"](value := leaf())), value)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(value.detach(), torch.ones_like(value))
        torch.testing.assert_close(forward_ad.unpack_dual(terms(WITH_ONE["c in params"](dual)))[1], expected)


@pytest.mark.parametrize("name", WITH_ONE)
def test_what_cannot_return_a_slope_refuses_the_parameter(name):
    game = WITH_ONE[name](leaf())
    for use in (lambda: gd.GameDynamics(game, Point(0.5), 1), lambda: gd.find_equilibria(game, 0, 1)):
        with pytest.raises(gd.InputError, match=f"^{name} requires grad.*Detach it"):
            use()


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("lower", lambda a: Kopel(2, 0.1, lower=a)),
        ("upper", lambda a: Kopel(2, 0.1, upper=[None, a])),
        ("correlation", lambda a: Kopel(2, 0.1, correlation=a)),
        ("correlation", lambda a: Kopel(2, 0.1, correlation=a + torch.eye(2) / 2)),
        ("sigma", lambda a: Kopel(2, ["x1", a])),
        ("players", lambda a: Kopel(4 * a, 0.1)),
        ("std", lambda a: Normal(0, a.expand(2))),
        ("source", lambda a: Samples(a.expand(3, 2))),
        ("t_end", lambda a: gd.GameDynamics(Kopel(2, 0.1), Point(0.5), a)),
        ("low", lambda a: gd.find_equilibria(Kopel(2, 0.1), a, 1)),
        ("depth", lambda a: gd.load(Path(__file__).parent / "format_2/own_game.ckpt", game=Wells(a))),
    ],
)
def test_a_plain_number_refuses_a_grad(name, use):
    with pytest.raises(gd.InputError, match=f"{name} requires grad.*Detach it"):
        use(leaf())


def test_a_grad_that_the_payoffs_reach_by_another_way_is_refused_and_one_of_their_own_is_not():
    def own(payoffs):
        return type("Own", (Game,), {"payoffs": lambda self, x, t: payoffs(x)})(2, 0.1)

    outer = leaf()
    for use in (lambda g: gd.GameDynamics(g, Point(0.5), 1), lambda g: gd.find_equilibria(g, 0, 1)):
        with pytest.raises(gd.InputError, match="Own.payoffs reads a tensor that requires grad.*Detach it"):
            use(own(lambda x: outer * x - x**2))
        use(own(lambda x: leaf() * x - x**2))


def test_a_networks_weights_are_constants_with_a_warning():
    game = type("Learnt", (Game,), {"payoffs": lambda self, x, t: self.net(x) * x})(2, 0.1)
    game.net = nn.Linear(2, 2)
    with pytest.warns(UserWarning, match=r"Linear in Learnt are taken as constants.*requires_grad_\(False\)"):
        copied = gd.GameDynamics(game, Point(0.5), 1).solution.game
    assert game.net.weight.requires_grad and not copied.net.weight.requires_grad
    assert not game.drift(uniform(3, 2), 0).requires_grad


class Placing(Market):
    def payoffs(self, x, t):
        return x * (x @ self.effects.to(x))


class ClosedForm(Market):
    def drift(self, x, t):
        return self.demand - x @ self.effects.T


@pytest.mark.parametrize("kind", [Market, Placing, ClosedForm])
def test_a_users_tensors_are_sent_once_and_again_when_they_have_changed(kind):
    game, x, sent = kind(), uniform(3, 2), []
    drift = SDE.of(game).drift
    with PretendDevice() as device:
        far = x.to(DEVICE)
        for change in (0, 0, 0, 1, 0):
            game.effects += change
            device.numbers_sent = 0
            result = drift(far, 0.0)
            sent.append(device.numbers_sent)
        result = result.cpu()
    assert sent == [4, 0, 0, 4, 0]
    torch.testing.assert_close(result, drift(x, 0.0))
