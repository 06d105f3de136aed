"""The rest points of matrix games, against textbook answers and counting theorems."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import expit

from lightning_gamedyn.equilibria import EquilibriumWarning, find_equilibria
from lightning_gamedyn.games import Replicator

BATTLE = [[[2, 0], [0, 1]], [[1, 0], [0, 2]]]


def listed(payoffs, exploration=0):
    found = find_equilibria(Replicator(payoffs, 0.1, exploration), 0, 1)
    return {tuple(e.point.round(decimals=4).tolist()): (e.stability, e.is_nash) for e in found}


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_textbook_games_in_any_units(unit):
    stable, nash, neither = ("stable", True), ("unstable", True), ("unstable", False)
    assert listed(unit * np.array([[0, 3], [1, 2]])) == {(0.5, 0.5): stable, (1, 0): neither, (0, 1): neither}
    assert listed(unit * np.array(BATTLE)) == {
        (1, 0, 1, 0): stable,
        (0, 1, 0, 1): stable,
        (0.6667, 0.3333, 0.3333, 0.6667): nash,
        (1, 0, 0, 1): neither,
        (0, 1, 1, 0): neither,
    }
    zero_sum = unit * np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
    assert listed(zero_sum)[(0.3333,) * 3] == ("degenerate", True)


def test_a_mix_that_is_stable_on_its_face_fails_against_a_third_action():
    found = find_equilibria(Replicator([[0, 3, 0], [1, 2, 0], [2, 2, 1]], 0), 0, 1)
    (mix,) = (e for e in found if e.point.tolist() == pytest.approx([0.5, 0.5, 0]))
    assert (mix.stability, mix.is_nash, mix.on_wall) == ("unstable", False, True)
    assert [*mix.eigenvalues.real, mix.better_reply.gain] == pytest.approx([0.5, -0.5, 0.5])
    assert mix.better_reply.point.tolist() == [0, 0, 1]


@pytest.mark.parametrize("seed", range(12))
def test_a_random_game_has_an_odd_number_of_nash_equilibria_and_the_drifts_own_rates(seed):
    random = np.random.default_rng(seed)
    game = Replicator(random.normal(size=(2, 3, 4) if seed % 2 else (5, 5)), 0)
    found = find_equilibria(game, 0, 1)
    assert sum(e.is_nash for e in found) % 2 == 1
    for e in found:
        assert game.drift(e.point[None], 0).abs().max() < 1e-12
        # The sum of each population's shares adds a rate of 0.
        rates = torch.linalg.eigvals(game.jacobian(e.point[None], 0)[0]).real
        assert sorted(rates.tolist()) == pytest.approx(
            sorted([*e.eigenvalues.real.tolist(), *[0] * game.players]), abs=1e-7
        )


def test_an_empty_threat_lies_on_a_continuum_that_is_partly_nash():
    # The entrant stays out or enters, and the incumbent would fight or share.
    with pytest.warns(EquilibriumWarning, match="continuum"):
        found = find_equilibria(Replicator([[[0, 0], [-1, 3]], [[2, 2], [-1, 1]]], 0), 0, 1)
    assert [e.point.tolist() for e in found if e.stability == "stable"] == [[0, 1, 0, 1]]
    assert all(e.isolated == (e.point[0] == 0) for e in found)
    threats = [(e.point[2].item(), e.is_nash) for e in found if e.point[0] == 1]
    assert all(is_nash == (fights > 0.749) for fights, is_nash in threats)
    assert any(0.749 < fights < 1 for fights, _ in threats)


def test_too_many_faces_are_owned_up_to():
    with pytest.warns(EquilibriumWarning, match="too many mixes"):
        found = find_equilibria(Replicator(np.random.default_rng(0).normal(size=(2, 9, 9)), 0), 0, 1)
    assert sum((e.point == 1).sum() == 2 for e in found) == 81


@pytest.mark.parametrize(("exploration", "count"), [(1, 1), (0.3, 3), (0.002, 3)])
def test_with_exploration_the_rest_points_are_the_logit_equilibria(exploration, count):
    def excess(z):
        return 3 * expit(z) - 1 - exploration * z

    grid = np.linspace(-2, 3, 20_002) / exploration
    roots = [brentq(excess, *grid[i : i + 2]) for i in np.diff(np.sign(excess(grid))).nonzero()[0]]
    expected = {(round(expit(z), 4), round(expit(-z), 4)): k % 2 == 0 for k, z in enumerate(roots)}
    found = listed([[2, 0], [0, 1]], exploration)
    assert len(found) == count
    assert {point: stability == "stable" for point, (stability, _) in found.items()} == expected
