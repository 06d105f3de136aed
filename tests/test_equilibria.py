import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from lightning_gamedyn.equilibria import EquilibriumWarning, find_equilibria, search_box
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import Formula, Game, Kopel, Quadratic

pytestmark = pytest.mark.filterwarnings("error::lightning_gamedyn.equilibria.EquilibriumWarning")

# Each rest point up to permutation, with the real parts of its eigenvalues.
KOPEL = {
    2: {(0, 0): [2, -6], (0.5, 0.5): [-2, -2]},
    3: {(0, 0, 0): [6, -6, -6], (3 / 8,) * 3: [0, 0, -6], (0, 0.5, 0.5): [-2, -2, -2]},
    5: {
        (0,) * 5: [14, -6, -6, -6, -6],
        (7 / 32,) * 5: [1, 1, 1, 1, -14],
        (0, 0, 0, 0.5, 0.5): [2, 2, -2, -2, -10],
        (-9 / 32, -9 / 32, 15 / 32, 15 / 32, 15 / 32): [3, -3, -3, -3.5, -3.5],
        (-0.76894, *[0.32413] * 4): [1.558, 1.558, -4.372, -4.372, -4.372],
        (*[0.14462] * 4, 0.48769): [1.372, 1.372, 1.372, -1.223, -12.894],
    },
}


def game(*payoffs, **more):
    return Formula(payoffs, sigma=0.1, **more)


def verdicts(found, digits=5):
    assert all(e.isolated for e in found)
    table = {tuple(e.point.round(decimals=digits).tolist()): (e.stability, e.is_nash) for e in found}
    assert len(table) == len(found)
    return table


def at(found, point):
    (match,) = (e for e in found if np.allclose(e.point, point, rtol=0, atol=1e-5))
    return match


@pytest.mark.parametrize(("players", "count"), [(2, 2), (3, 5), (5, 32)])
def test_every_rest_point_of_kopels_game(players, count):
    found = find_equilibria(Kopel(players, 0.1), low=0.0, high=1.0)
    assert len(found) == count
    for pattern, eigenvalues in KOPEL[players].items():
        top = eigenvalues[0]
        for point in set(itertools.permutations(pattern)):
            match = at(found, point)
            np.testing.assert_allclose(match.eigenvalues.real, eigenvalues, atol=1e-3)
            assert match.stability == ("unstable" if top > 0 else "stable" if top < 0 else "degenerate")
            assert (match.is_nash, match.isolated, match.on_wall) == (True, True, False)


@pytest.mark.parametrize(
    ("scale", "shift", "payoff"),
    [([1e6] * 3, 0, 1e-6), ([1e-6] * 3, 0, 1e6), ([1] * 3, 1e6, 1), ([1e-3, 1, 1e3], -5, 1)],
)
def test_units_do_not_matter(scale, shift, payoff):
    u = [f"((x{i} - {shift}) / {s})" for i, s in enumerate(scale, 1)]
    rivals = [f"({u[i - 1]} + {u[i - 2]})" for i in range(3)]
    payoffs = [
        f"{payoff * s**2} * {x} * (4*{r}*(1 - {r}) - {x})" for x, r, s in zip(u, rivals, scale, strict=True)
    ]
    found = find_equilibria(game(*payoffs), shift, shift + np.array(scale))
    assert [e.stability for e in found] == ["stable"] * 3 + ["degenerate", "unstable"]
    expected = [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0], [0.375] * 3, [0] * 3]
    np.testing.assert_allclose([(e.point.numpy() - shift) / scale for e in found], expected, atol=1e-4)
    assert all(e.is_nash and e.isolated for e in found)


def test_walls_make_new_equilibria_and_stabilise_old_ones():
    found = find_equilibria(Kopel(5, 0.1, lower=0), 0, 1)
    # Those of the games with 2 to 5 active firms that have no negative output, and the origin.
    assert len(found) == 10 + 10 + 5 * (1 + 4) + (1 + 5) + 1
    priced_out = at(found, [0, *[5 / 18] * 4])
    assert (priced_out.on_wall, priced_out.is_nash, len(priced_out.eigenvalues)) == (True, True, 4)
    # Its only growing modes need a negative output.
    assert at(found, [0, 0, 0, 0.5, 0.5]).stability == "stable"
    assert at(found, [0] * 5).stability == "unstable"
    assert min(e.point.min() for e in found) == 0


UNIT_WALLS = {"lower": 0, "upper": 1}
CONTEST = ("x1/(x1 + x2) - x1", "x2/(x1 + x2) - x2")
STABLE_NASH, UNSTABLE = ("stable", True), ("unstable", False)
GAMES = {
    "an attractor that is not Nash": (Quadratic([[1, -3], [3, -2]], 0, 0), {(0, 0): ("stable", False)}),
    "stiff": (Quadratic([[-1e8, 0], [1, -1]], 1, 0), {(0, 1): STABLE_NASH}),
    "rotation": (game("-x1*x2", "x1*x2"), {(0, 0): ("degenerate", True)}),
    "far from the box": (game("(16e3 - x1)*x1"), {(8000,): STABLE_NASH}),
    "flat top": (game("-x1^2", "-(x2 - 0.3)^8"), {(0, 0.3): ("degenerate", True)}),
    "flat bottom": (game("x1^4"), {(0,): ("degenerate", False)}),
    "inflection": (game("x1^3"), {(0,): ("degenerate", False)}),
    "coordination": (
        game("x1*(2*x2 - 1)", "x2*(2*x1 - 1)", **UNIT_WALLS),
        {(0, 0): STABLE_NASH, (1, 1): STABLE_NASH, (0.5, 0.5): ("unstable", True)},
    ),
    "dominance": (game("x1", "-x2", **UNIT_WALLS), {(1, 0): STABLE_NASH}),
    "no drift at either wall": (game("x1^2/2 - x1^3/3", **UNIT_WALLS), {(1,): STABLE_NASH, (0,): UNSTABLE}),
    "infinite slope at a wall": (
        game("x1 - sqrt(x1)", lower=0, upper=2),
        {(0,): STABLE_NASH, (2,): STABLE_NASH, (0.25,): UNSTABLE},
    ),
    "a pole in the corner": (game(*CONTEST, lower=0), {(0.25, 0.25): STABLE_NASH}),
    "two players gain only jointly": (
        game("-x1^2 + 3*x1*x2", "-x2^2 + 3*x1*x2"),
        {(0, 0): ("unstable", True)},
    ),
    "one player makes that joint move": (
        game("-a^2 - b^2 + 3*a*b", strategies=[["a", "b"]]),
        {(0, 0): UNSTABLE},
    ),
    "walls bar the joint move": (
        game("-a^2 - b^2 - 3*a*b", strategies=[["a", "b"]], lower=0),
        {(0, 0): STABLE_NASH},
    ),
    "a capacity": (game("2*min(x1, 0.7) - x1*(1 + x2/4)", "-(x2 - x1/2)^2"), {(0.7, 0.35): STABLE_NASH}),
    "a trough": (
        game("abs(x1 - 0.4) - (x1 - 0.4)^2"),
        {(-0.1,): STABLE_NASH, (0.9,): STABLE_NASH, (0.4,): UNSTABLE},
    ),
    "a bump with fading tails": (game("exp(-30*x1^2)"), {(0,): STABLE_NASH}),
    "none: constant drift": (game("x1", "x2"), {}),
    "none: fading drift": (game("-exp(-x1)"), {}),
    "none: a pole": (game("log(x1)", lower=0), {}),
    "none: a near miss": (game("x1^3/3 + 1e-8*x1"), {}),
}


@pytest.mark.parametrize("name", GAMES)
def test_games_with_known_answers(name):
    subject, expected = GAMES[name]
    assert verdicts(find_equilibria(subject, 0, 1)) == expected


@pytest.mark.parametrize("seed", range(8))
def test_random_linear_games_in_a_box_against_trying_every_face(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(4, 4)) + np.eye(4) / 2
    offset = -matrix @ rng.uniform(size=4)
    expected = {}
    for face in itertools.product([0, 1, np.nan], repeat=4):
        free, x = np.isnan(face), np.nan_to_num(face)
        block = matrix[free][:, free]
        x[free] = np.linalg.solve(block, -(matrix @ x + offset)[free])
        if ((x >= 0) & (x <= 1)).all() and ((matrix @ x + offset) * (x - 0.5) > 0)[~free].all():
            stability = "stable" if (np.linalg.eigvals(block).real < 0).all() else "unstable"
            expected[tuple(x.round(5))] = (stability, (block.diagonal() < 0).all())
    assert verdicts(find_equilibria(Quadratic(matrix, offset, 0, **UNIT_WALLS), 0, 1)) == expected


def test_a_drift_that_underflows_in_a_wide_box_is_no_continuum():
    assert verdicts(find_equilibria(game("exp(-30*x1^2)"), -50, 60)) == {(0,): STABLE_NASH}


def logit_prices(firms, noise=0.25):
    terms = [f"exp((2 - x{i})/{noise})" for i in range(1, firms + 1)]
    return game(*(f"(x{i} - 1)*{term}/(1 + {' + '.join(terms)})" for i, term in enumerate(terms, 1)))


@pytest.mark.parametrize(("firms", "low", "high"), [(2, 0, 50), (2, -500, 500), (3, 0, 1e4)])
def test_logit_prices_in_a_box_that_is_mostly_a_plateau(firms, low, high):
    def markup_condition(p):
        share = 1 / (firms + np.exp((p - 2) / 0.25))
        return (p - 1) * (1 - share) - 0.25

    (found,) = find_equilibria(logit_prices(firms), low, high, starts=512)
    assert found.point.tolist() == pytest.approx([brentq(markup_condition, 1, 3)] * firms)
    assert (found.stability, found.is_nash, found.better_reply) == ("stable", True, None)


@pytest.mark.parametrize(
    ("payoffs", "expected"),
    [
        (["-exp(-(x1 - 7)^2)", "exp(-(x2 - 3)^2)"], {(7, 3): UNSTABLE}),
        (["-cosh(9*(x1 - x2/2 - 1))", "-cosh(9*(x2 - x1/2 - 1))"], {(2, 2): STABLE_NASH}),
    ],
)
def test_a_saddle_on_a_plateau_and_a_drift_that_overflows(payoffs, expected):
    assert verdicts(find_equilibria(game(*payoffs), 0, 200)) == expected


class LogUtility(Game):
    def payoffs(self, x, t):
        return x.log() - x**2 / 2


class LogUtilityWithDrift(LogUtility):
    def drift(self, x, t):
        return 1 / x - x


@pytest.mark.parametrize("subject", [game("log(x1) - x1^2/2"), LogUtility(1, 0), LogUtilityWithDrift(1, 0)])
def test_no_rest_point_lies_where_a_payoff_is_undefined(subject):
    assert verdicts(find_equilibria(subject, 0.1, 3)) == {(1,): STABLE_NASH}


STEEP_CONTEST = ("x1^3/(x1^3 + x2^3) - x1", "x2^3/(x1^3 + x2^3) - x2")


@pytest.mark.parametrize(("walls", "low"), [({}, 0), ({"lower": 0}, 0.5)])
def test_quitting_pays_more_than_a_local_equilibrium(walls, low):
    found = at(find_equilibria(game(*STEEP_CONTEST, **walls), low, 1, starts=128), [0.75, 0.75])
    reply = found.better_reply
    assert found.is_nash
    assert (reply.player, reply.gain) == (0, pytest.approx(0.25))
    assert reply.point.tolist() == pytest.approx([0, 0.75])


def test_a_box_that_the_package_chose_does_not_hide_quitting():
    (given,), (guessed,) = (
        search_box(game(*STEEP_CONTEST), 0.7, 0.8, 0, 64, guess)[0] for guess in (False, True)
    )
    assert (given.better_reply, guessed.better_reply.gain) == (None, pytest.approx(0.25))


def test_a_better_reply_may_be_a_narrow_peak_in_several_strategies():
    peak = "3*exp(-20*((a - 1)^2 + (b + 1)^2)) + exp(-20*(a^2 + b^2))"
    subject = game("-(c - a)^2", peak, strategies=["c", ["a", "b"]])
    found = find_equilibria(subject, -2, 2, starts=512)
    reply = at(found, [0, 0, 0]).better_reply
    assert (reply.player, reply.gain) == (1, pytest.approx(2, abs=1e-3))
    assert at(found, [1, 1, -1]).better_reply is None


@pytest.mark.parametrize("name", ["coordination", "a capacity", "a trough", "flat top", "rotation", "stiff"])
def test_indifference_and_rounding_are_no_better_reply(name):
    assert all(e.better_reply is None for e in find_equilibria(GAMES[name][0], 0, 1, starts=128) if e.is_nash)


def test_a_triple_root_blurred_by_rounding_is_one_point():
    found = find_equilibria(game("-x1^4 + 4*x1^3 - 6*x1^2 + 4*x1"), 0, 3)
    assert verdicts(found, digits=4) == {(1,): ("degenerate", True)}


def test_a_line_of_equilibria_is_announced_and_spanned_by_a_few_points():
    with pytest.warns(EquilibriumWarning, match="continuum") as caught:
        found = find_equilibria(game("-(x1 - x2)^2", "-(x1 - x2)^2"), 0, 1)
    assert caught[0].filename == __file__
    assert {(e.stability, e.is_nash, e.isolated) for e in found} == {("degenerate", True, False)}
    points = torch.stack([e.point for e in found])
    torch.testing.assert_close(points[:, 0], points[:, 1])
    assert 3 <= len(found) <= 10
    assert 0 <= points.min() < 0.1 and 0.9 < points.max() <= 1


def test_an_isolated_point_beside_a_continuum_is_kept():
    with pytest.warns(EquilibriumWarning, match="continuum"):
        *ring, centre = find_equilibria(game(*["-(x1^2 + x2^2 - 1)^2"] * 2), -2, 2)
    assert verdicts([centre]) == {(0, 0): UNSTABLE}
    assert [(e.isolated, e.point.norm().item()) for e in ring] == [(False, pytest.approx(1))] * len(ring)


def test_a_kink_that_cannot_be_searched_is_announced():
    with pytest.warns(EquilibriumWarning, match="kink"):
        find_equilibria(game("min(x1, x2) - 0.3*x1", "min(x1, x2) - 0.3*x2"), 0, 1)


def test_too_few_starts_are_announced_and_more_find_everything():
    wells = game(*(f"x{i}^2/2 - x{i}^4/4" for i in (1, 2, 3)))
    with pytest.warns(EquilibriumWarning, match="probably more.*20 starts"):
        find_equilibria(wells, -1.5, 1.5, starts=20)
    found = find_equilibria(wells, -1.5, 1.5)
    assert Counter((e.stability, e.is_nash) for e in found) == {STABLE_NASH: 8, UNSTABLE: 19}


def test_a_hundred_firms_of_which_most_stay_out():
    margins = 100 - np.arange(100) / 2
    (found,) = find_equilibria(Quadratic(-np.eye(100) - 1, margins, 0.1, lower=0), 0, 10)
    active = max(k for k in range(1, 101) if margins[k - 1] > margins[:k].sum() / (k + 1))
    np.testing.assert_allclose(
        found.point, (margins - margins[:active].sum() / (active + 1)).clip(0), atol=1e-9
    )
    assert (found.stability, found.is_nash, found.on_wall) == ("stable", True, True)


def test_a_subclass_at_a_given_time_in_inference_mode_and_without_touching_random_state():
    class Seasons(Game):
        def payoffs(self, x, t):
            return (12 + 3 * t - x.sum(1, keepdim=True)) * x - 9 * (x - 4).clamp(min=0) * torch.tensor([1, 0])

    before = torch.get_rng_state()
    with torch.inference_mode():
        (first,), (second,) = (
            find_equilibria(Seasons(2, 0.1), [1, 9], [1, 9], t=2, starts=32) for _ in range(2)
        )
    assert first.point.tolist() == pytest.approx([4, 7])
    assert first.eigenvalues.real.tolist() == pytest.approx([-2], rel=1e-3)
    assert torch.equal(first.point, second.point)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Kopel(2, 0.1), 1, 0), "For x1, low is 1 and high is 0"),
        ((Kopel(2, 0.1), [0, 0, 0], 1), "low has 3 values"),
        ((Kopel(2, 0.1), 0, float("inf")), "high is inf"),
        ((Kopel(2, 0.1), 0, 1, 0.0, 10**9), "starts is 1,000,000,000"),
        (("kopel_2", 0, 1), "game is 'kopel_2'"),
        ((game("x1/t - x1^2"), 0, 1), "t, which is time"),
        ((game("sqrt(x1)"), -9, -8), "no slope anywhere near low = -9"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        find_equilibria(*arguments)
