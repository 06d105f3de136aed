import json
import math

import numpy as np
import pytest
import torch

from lightning_gamedyn.arguments import number, shown, whole
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import Formula, Game, Kopel, Quadratic, rebuild

X = torch.tensor([[0.3, 0.7, -0.2], [1.5, 0.1, 0.4]], dtype=torch.float64)
BUILT_IN = [
    Kopel(3, [0.1, 0, 0.2], mu=1.5, a=4, b=0.7, lower=[0, None, -1]),
    Quadratic([[-2, 1, 0], [3, -1, 0.5], [0, -4, 1]], [1, 2, 3], 0.3, upper=5),
    Formula(["a*x1*x2^2 - x1^2", "sin(x2*x3 + t)", "-exp(x3*x1)"], 0.1, params={"a": 2}),
]


class Market(Game):
    """A user's game, with a float32 tensor of its own."""

    def __init__(self, demand=16.0, sigma=0.5, **walls):
        super().__init__(players=3, sigma=sigma, **walls)
        self.demand = demand
        self.effects = torch.ones(3, 3)

    def payoffs(self, x, t):
        return (self.demand - x @ self.effects) * x


def subclass(payoffs, players=3, **more):
    return type("Mine", (Game,), {"payoffs": lambda self, x, t: payoffs(x, t)})(players, 0.1, **more)


def differences(function):
    """Return (n, outputs, dim) slopes at X."""
    steps = 1e-6 * torch.eye(3, dtype=torch.float64)
    return torch.stack([(function(X + step, 0.4) - function(X - step, 0.4)) / 2e-6 for step in steps], dim=2)


@pytest.mark.parametrize("game", [*BUILT_IN, Market()], ids=lambda game: type(game).__name__)
class TestEveryGame:
    def test_the_drift_is_each_payoffs_own_slope(self, game):
        own = differences(game.checked_payoffs).diagonal(dim1=1, dim2=2)
        torch.testing.assert_close(game.drift(X, 0.4), own)
        torch.testing.assert_close(Game.drift(game, X, 0.4), own)

    def test_the_jacobian_is_the_drifts_slope(self, game):
        torch.testing.assert_close(game.jacobian(X, 0.4), differences(game.drift))

    def test_inference_mode_changes_nothing(self, game):
        with torch.inference_mode():
            drift, jacobian = game.drift(X.clone(), 0.4), game.jacobian(X.clone(), 0.4)
        assert torch.equal(drift, game.drift(X, 0.4))
        assert torch.equal(jacobian, game.jacobian(X, 0.4))

    def test_the_drift_keeps_precision_and_device_and_takes_no_rows(self, game):
        assert game.drift(X.float(), 0.4).dtype == torch.float32
        assert game.drift(X.to("meta"), 0.4).device.type == "meta"
        assert game.drift(X[:0], 0.4).shape == (0, 3)

    def test_a_lost_row_leaves_the_others_alone(self, game):
        with_lost = torch.cat([X, torch.full_like(X, math.nan)])
        torch.testing.assert_close(game.drift(with_lost, 0.4)[:2], game.drift(X, 0.4))


def test_kopels_drift_off_the_wall_equilibrium():
    point = torch.tensor([[0, *[5 / 18] * 4]], dtype=torch.float64)
    assert Kopel(5, 0.1).drift(point, 0)[0].tolist() == pytest.approx([-40 / 81, 0, 0, 0, 0])


@pytest.mark.parametrize("game", BUILT_IN, ids=lambda game: type(game).__name__)
def test_a_built_in_game_comes_back_from_its_spec(game):
    copy = rebuild(json.loads(json.dumps(game.spec(), allow_nan=False)))
    assert copy.describe() == game.describe()
    assert torch.equal(copy.drift(X, 0.4), game.drift(X, 0.4))


def test_specs_are_equal_just_for_equal_games():
    assert Kopel(2, 0.1).spec() == Kopel("2", np.array([0.1, 0.1]), lower=-math.inf).spec()
    assert Market().spec() == Market(16.0, sigma=0.5).spec() != Market(17.0).spec()
    assert Market().spec() != Market(lower=0).spec()
    assert rebuild(Market().spec()) is None
    with pytest.raises(InputError, match="damaged"):
        rebuild({"class_path": "lightning_gamedyn.games.Kopel", "init_args": {}})


def test_a_description_tells_the_constants_noise_and_walls():
    text = "\n".join(Market(demand=20, lower=[0, None, 1]).describe())
    for words in (
        "Market: 3 players",
        "demand = 20",
        "0.5 for every strategy",
        "Lower wall: 0 for x1, 1 for x3",
    ):
        assert words in text


def test_new_payoffs_replace_a_parents_closed_forms():
    class Taxed(Kopel):
        def payoffs(self, x, t):
            return super().payoffs(x, t) - t * x**2

    taxed, plain = Taxed(3, 0.1), Kopel(3, 0.1)
    torch.testing.assert_close(taxed.drift(X, 0.5), plain.drift(X, 0.5) - X)
    torch.testing.assert_close(taxed.jacobian(X, 0.5), plain.jacobian(X, 0.5) - torch.eye(3))
    assert not taxed.autonomous


def test_a_subclass_with_several_strategies_a_player_may_return_a_list():
    game = subclass(lambda x, t: [x.prod(1), x[:, 2] ** 2], players=2, strategies=[["p", "q"], "r"])
    p, q, r = X.T
    torch.testing.assert_close(game.drift(X, 0), torch.stack([q * r, p * r, 2 * r], dim=1))


def test_noise_and_walls_that_a_subclass_assigns_stay_usable():
    game = Market()
    game.sigma, game.lower = 0.2, [0, None, 1]
    assert game.spec() == Market(sigma=0.2, lower=[0, None, 1]).spec()
    assert game.sigma.tolist() == [0.2] * 3


@pytest.mark.parametrize("wave", [math.sin, torch.sin, lambda t: np.sin(float(t))])
def test_a_subclass_may_read_time_with_any_library(wave):
    game = subclass(lambda x, t: x * wave(t))
    assert game.drift(X, 0.4)[0, 0].item() == pytest.approx(math.sin(0.4))
    assert not game.autonomous
    assert Market().autonomous


@pytest.mark.parametrize(
    ("payoffs", "message"),
    [
        (lambda x, t: x.sum(1), r"returned shape \(2,\).*shape \(2, 3\)"),
        (lambda x, t: None, "returned NoneType"),
        (lambda x, t: x.detach() ** 2, "cannot trace"),
        (lambda x, t: np.sin(x), "torch operations only"),
        (lambda x, t: x @ torch.ones(4, 4), r"failed for x of shape \(2, 3\)"),
        (lambda x, t: x[:, [0, 1, 3]], r"failed for x of shape \(2, 3\)"),
    ],
)
def test_faulty_payoffs_are_explained(payoffs, message):
    with pytest.raises(InputError, match=f"Mine.payoffs .*{message}"):
        subclass(payoffs).drift(X, 0)


def test_a_subclass_that_skips_the_base_constructor_is_told():
    class Hasty(Game):
        def __init__(self):
            self.demand = 16

        def payoffs(self, x, t):
            return x

    with pytest.raises(InputError, match=r"Hasty.*super\(\).__init__\(players"):
        Hasty().describe()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Game(2, 0.1), "Game has no payoffs"),
        (lambda: Kopel(0, 0.1), "players must be a whole number of at least 1, but is 0"),
        (lambda: Kopel(2.5, 0.1), "players .* 2.5"),
        (lambda: Kopel(10**9, 0.1), "above the limit of 10,000"),
        (lambda: Kopel(2, [0.1] * 3), r"sigma has 3 values, \[0.1, 0.1, 0.1\].*list of 2"),
        (lambda: Kopel(2, -0.1), "sigma must not be negative, but is -0.1"),
        (lambda: Kopel(2, [0.1, "loud"]), "Entry 2 of sigma.*unknown name 'loud'"),
        (lambda: Kopel(2, []), "sigma is an empty list"),
        (lambda: Kopel(2, 0.1, mu=math.inf), "mu is inf"),
        (lambda: Kopel(2, 0.1, lower=[0, 2], upper=1), "for x2 lower is 2 and upper is 1"),
        (lambda: Quadratic([[1, 2], [3]], 0, 0), r"row 2 is \[3\]"),
        (lambda: Quadratic([[1, 2], [3, 4]], [0], 0), "offset has 1 value"),
    ],
)
def test_bad_arguments_are_named_with_their_value(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_numbers_come_from_yaml_numpy_and_torch_alike():
    assert [number("a", v) for v in ("1e-3", 1, np.float32(0.5), torch.tensor(2))] == [0.001, 1, 0.5, 2]
    assert [whole("n", v) for v in ("1e4", 3.0, np.int64(2), 2**63 + 1)] == [10_000, 3, 2, 2**63 + 1]
    for bad in (True, None, "nan", [1], 10**400):
        with pytest.raises(InputError, match="a must be a number"):
            number("a", bad)
    assert len(shown(list(range(10**5)))) < 100
    assert len(shown([[["x" * 99] * 9] * 9] * 9)) < 400
