import math

import pytest
import torch
from scipy.stats import norm

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.escape import blank_escaped
from lightning_gamedyn.equilibria.basins import attraction
from lightning_gamedyn.equilibria.tracker import CONTINUUM, EquilibriumTracker, nearest
from lightning_gamedyn.games import Formula, Game, Kopel


def cloud(centre, spread, n=2000):
    noise = torch.randn(n, len(centre), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return torch.tensor(centre, dtype=torch.float64) + spread * noise


def surveyed(game, samples, **region):
    tracker = EquilibriumTracker({})
    tracker.update(SDE.of(game), 0.0, samples, 1.0, **region)
    return tracker


def attracted(game, samples):
    tracker = surveyed(game, samples)
    shares = attraction(tracker.field(SDE.of(game), 0.0), samples, tracker.at(0.0))["shares"]
    return {rest.point[0]: shares[rest.number] for rest in tracker.at(0.0)}


def test_numbers_stay_when_the_law_moves_on_to_new_rest_points():
    game = Formula(["exp(-x1^2) + exp(-(x1 - 100)^2)"], sigma=0.1)
    tracker = surveyed(game, cloud([0.0], 0.5))
    before = {rest.number: rest.point for rest in tracker.at(0.0)}
    assert all(abs(point[0]) < 50 for point in before.values())
    tracker.update(SDE.of(game), 1.0, cloud([100.0], 0.5), 1.0)
    after = {rest.number: rest.point for rest in tracker.at(1.0)}
    assert all(after[number] == pytest.approx(point) for number, point in before.items())
    assert any(point == pytest.approx([100.0]) for point in after.values())


def test_a_law_that_stays_put_is_searched_once():
    game = Formula(["-x1^2"], sigma=0.1)
    tracker = surveyed(game, cloud([0.0], 1.0))
    tracker.update(SDE.of(game), 0.5, cloud([0.5], 0.3), 1.0)
    assert tracker.times == [0.0]


def test_moving_rest_points_keep_their_numbers():
    game = Formula(["(x1 - t)^2/2 - (x1 - t)^4/4"], sigma=0.1)
    tracker = surveyed(game, cloud([0.0], 1.0))
    tracker.update(SDE.of(game), 0.3, cloud([0.3], 1.0), 1.0)
    assert [r.point[0] + 0.3 for r in tracker.at(0.0)] == pytest.approx([r.point[0] for r in tracker.at(0.3)])
    assert tracker.at(0.2) is None


@pytest.mark.parametrize(
    ("payoff", "true_distance", "tolerance"),
    [
        ("-(x1 - x2)^2", lambda x: (x[:, 0] - x[:, 1]).abs() / math.sqrt(2), 1e-9),
        ("-(x1^2 + x2^2 - 1)^2", lambda x: (x.norm(dim=1) - 1).abs().minimum(x.norm(dim=1)), 0.1),
    ],
)
def test_distance_to_a_continuum(payoff, true_distance, tolerance):
    game, samples = Formula([payoff, payoff], sigma=0.1), cloud([0.0, 0.0], 0.7)
    tracker = surveyed(game, samples)
    distances, numbers = nearest(samples, tracker.at(0.0), tracker.field(SDE.of(game), 0.0))
    assert (distances - true_distance(samples)).abs().max() < tolerance
    assert distances.mean().item() == pytest.approx(true_distance(samples).mean().item(), rel=0.02)
    assert CONTINUUM in numbers


def test_a_search_that_the_users_code_refuses_is_noted_and_not_fatal():
    class Touchy(Game):
        def payoffs(self, x, t):
            if (x <= 0).any():
                raise ValueError("prices must be positive")
            return x.log() - x

    tracker = surveyed(Touchy(players=1, sigma=0.01), cloud([1.0], 0.1), low=-1.0, high=2.0)
    assert not tracker.at(0.0)
    assert "prices must be positive" in tracker.remarks[0]


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_attraction_follows_the_basins_and_not_the_distances(unit):
    # The basins meet at 0, but the point half way between the stable points is 1.5.
    payoff = "-((x1/u)^4/4 - (x1/u)^3 - 2*(x1/u)^2)"
    game = Formula([payoff], sigma=0.1, params={"u": unit})
    shares = attracted(game, cloud([0.5], 1.0) * unit)
    left, middle, right = (shares[point] for point in sorted(shares))
    assert (left, middle, right) == pytest.approx((norm.cdf(-0.5), 0, norm.cdf(0.5)), abs=0.02)


def test_the_centre_of_a_rotation_attracts_nothing():
    shares = attracted(Formula(["-x1*x2", "x1*x2"], sigma=0.1), cloud([0.0, 0.0], 1.0))
    assert sum(shares.values()) < 0.005


def test_a_wall_attracts_what_drifts_into_it():
    assert attracted(Formula(["-x1"], sigma=0.1, lower=0), cloud([0.0], 1.0).abs()) == {0.0: pytest.approx(1)}


def test_mass_that_only_passes_a_degenerate_point_is_not_attracted_by_it():
    samples = cloud([0.4, 0.4, 0.4], 0.1)
    game = Kopel(players=3, sigma=0.1)
    tracker = surveyed(game, samples, low=0, high=1)
    shares = attraction(tracker.field(SDE.of(game), 0.0), samples, tracker.at(0.0))["shares"]
    for rest in tracker.at(0.0):
        assert shares[rest.number] == pytest.approx(1 / 3 if rest.stability == "stable" else 0, abs=0.03)


def test_a_laggard_has_not_escaped_but_a_path_beyond_the_laws_old_ground_has():
    saved = {}
    blank_escaped([torch.linspace(-1, 1, 500, dtype=torch.float64)[:, None]], saved)
    later = torch.cat([cloud([0.0], 0.01), torch.tensor([[1.0], [3.0]])])
    (blanked,) = blank_escaped([later], saved)
    assert blanked.isnan().nonzero()[:, 0].tolist() == [len(later) - 1]
