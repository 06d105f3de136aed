import itertools
import math
from types import SimpleNamespace

import ot
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_gamedyn.diagnostics import measurements
from lightning_gamedyn.diagnostics.measurements import times_until
from lightning_gamedyn.diagnostics.metrics import Wasserstein, exact_w2, sliced_w2
from lightning_gamedyn.group import ALONE


def normal(n, dim, seed):
    return torch.randn(n, dim, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def every_form():
    return Wasserstein(least=torch.zeros(2))


def measure(metric, samples, reference):
    metric.update(samples, reference)
    return {name: value.item() for name, value in metric.compute().items()}


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 6), st.integers(1, 3), st.integers(0, 1000))
def test_exact_w2_is_the_best_of_all_matchings(n, dim, seed):
    a, b = normal(n, dim, seed), normal(n, dim, seed + 1)
    best = min((a - b[list(order)]).square().sum(1).mean() for order in itertools.permutations(range(n)))
    assert exact_w2(a, b) == pytest.approx(math.sqrt(best), rel=1e-9)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (normal(1000, 5, 0), normal(1000, 5, 1)),
        (normal(400, 2, 0) ** 3, normal(400, 2, 1) ** 3),
        (normal(400, 1, 0), 5 * normal(400, 1, 1) + 30),
        (normal(400, 2, 0).round(), normal(400, 2, 1).sign()),
        (torch.zeros(400, 2).double(), normal(400, 2, 1)),
        (torch.zeros(400, 2).double(), torch.ones(400, 2).double()),
        (normal(400, 2, 0) + 1e3 * (torch.arange(400)[:, None] < 3), normal(400, 2, 1)),
    ],
    ids=["default size", "heavy tails", "far apart", "ties", "one point", "two points", "outliers"],
)
@pytest.mark.filterwarnings("error")
def test_exact_w2_agrees_with_the_network_simplex(a, b):
    cost = (a[:, None] - b).square().sum(2).numpy()
    assert exact_w2(a, b) == pytest.approx(math.sqrt(ot.emd2([], [], cost, numItermax=10**8)), rel=1e-9)


def test_nan_is_not_taken_for_a_perfect_match():
    assert math.isnan(exact_w2(torch.tensor([[math.nan], [1.0]]), torch.tensor([[0.0], [1.0]])))


@pytest.mark.parametrize(("scale", "origin"), [(1e-6, 0.0), (1e6, 0.0), (1.0, 1e9), (1e-6, 1e2)])
def test_units_and_origin_do_not_matter(scale, origin):
    a, b = 1.2 * normal(300, 2, 0), normal(300, 2, 1)
    plain = measure(every_form(), a, b)
    expected = {name: value if "relative" in name else scale * value for name, value in plain.items()}
    assert len(expected) == 6
    assert measure(every_form(), origin + scale * a, origin + scale * b) == pytest.approx(
        expected, rel=1e-5, abs=0
    )


@pytest.mark.parametrize("dim", [1, 3, 70])
def test_sliced_w2_of_a_shift_is_its_length_over_the_root_of_the_dimension(dim):
    a, shift = normal(200, dim, 0), normal(1, dim, 1)
    assert sliced_w2(a + shift, a)[0] == pytest.approx(shift.norm().item() / math.sqrt(dim), rel=1e-9)


@pytest.mark.parametrize("gap", [0.0, 20.0])
def test_the_sliced_floor_is_what_independent_samples_score(gap):
    def draw(seed):
        x = normal(1000, 3, seed)
        return x[:, :2] + gap * (x[:, 2:] > 0)

    results = torch.tensor([sliced_w2(draw(2 * k), draw(2 * k + 1)) for k in range(40)])
    distance, floor = results.square().mean(0).sqrt().tolist()
    assert floor == pytest.approx(distance, rel=0.15)


def test_the_exact_floor_compares_two_parts_of_the_reference():
    reference = torch.tensor([[0.0], [1.0], [3.0], [4.0]])
    assert measure(Wasserstein(), reference + 10, reference) == pytest.approx({"exact": 10, "floor": 3})


def test_a_strategy_in_small_units_counts_in_the_relative_distance():
    units = torch.tensor([1e6, 1e-6])
    reference = normal(2000, 2, 0)
    result = measure(every_form(), (reference + torch.tensor([0.0, 1.0])) * units, reference * units)
    assert result["relative"] == pytest.approx(1 / math.sqrt(2), rel=0.03)


def test_escaped_rows_and_empty_updates_leave_no_mark():
    a, b = normal(100, 2, 0), normal(100, 2, 1)
    lost = torch.tensor([[math.nan, 0.0], [1.0, math.inf]], dtype=torch.float64)
    metric = every_form()
    metric.update(a[:0], b[:0])
    metric.update(torch.cat([lost, a[:30]]), b[:70])
    assert measure(metric, a[30:], torch.cat([b[70:], lost])) == measure(every_form(), a, b)
    assert all(math.isnan(value) for value in measure(every_form(), lost, b).values())
    assert all(math.isnan(value) for value in measure(every_form(), a, lost).values())


def test_escaped_rows_are_counted():
    rows = torch.tensor([[0.0], [math.nan], [1.0], [-math.inf], [2.0]])
    assert measurements.escaped(ALONE, rows) == 0.4


def test_shares_are_of_all_the_mass_and_the_distance_of_what_remains(monkeypatch):
    found = torch.tensor([1.0, 2.0, math.nan, 6.0]), torch.tensor([3, 3, 1, 2])
    monkeypatch.setattr(measurements, "nearest", lambda *_: found)
    rest_points = [SimpleNamespace(number=number) for number in (1, 2, 3)]
    assert measurements.proximity(ALONE, normal(4, 1, 0), rest_points, None) == {
        "equilibrium/distance": 3,
        "equilibrium/share_1": 0,
        "equilibrium/share_2": 0.25,
        "equilibrium/share_3": 0.5,
    }


def test_the_times_of_measurements_end_with_t_end_and_do_not_repeat_it():
    assert times_until(1.0, None, 5) == [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]
    assert times_until(1.0, [0.5, 1.0, 3.0], 5) == [0.5, 1.0]
