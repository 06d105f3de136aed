import math

import pytest
import torch

from lightning_gamedyn.dynamics.escape import Bulk


def normal(n, dim=2, seed=0):
    return torch.randn(n, dim, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def escaped_rows(points):
    return Bulk.of(points).escaped(points).nonzero().flatten().tolist()


@pytest.mark.parametrize(("n", "dim"), [(1, 1), (4, 2), (100, 2), (10_000, 1), (5000, 100)])
def test_nothing_escapes_from_a_normal_law(n, dim):
    assert escaped_rows(normal(n, dim)) == []


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 0), (1e-6, 0), (1, 1e9), ([1e-6, 1e6], 5)])
def test_far_and_non_finite_points_escape_in_any_units(scale, shift):
    points = normal(2000)
    points[:5, 0] = torch.tensor([math.nan, math.inf, -math.inf, 1e30, -30])
    points[5, 1] = 30
    assert escaped_rows(points * torch.tensor(scale, dtype=torch.float64) + shift) == list(range(6))


def test_a_minor_mode_far_from_a_narrow_main_one_has_not_escaped():
    points = 1e-4 * normal(2000)
    points[:60] += 1
    points[-1] = 100
    assert escaped_rows(points) == [1999]


def test_a_large_share_on_its_way_to_infinity_has_escaped():
    points = normal(2000)
    points[:200, 0] = torch.logspace(2, 200, 200, dtype=torch.float64)
    assert escaped_rows(points) == list(range(200))


def test_a_point_mass_tolerates_rounding_but_not_flight():
    points = torch.tensor([[2.0, 0.0]], dtype=torch.float64).repeat(500, 1)
    points[0] += 1e-7
    points[1, 0] = 1e9
    points[2, 1] = math.nan
    assert escaped_rows(points) == [1, 2]


def test_a_law_with_no_finite_point_has_escaped_whole():
    lost = torch.full((10, 2), math.nan, dtype=torch.float64)
    assert escaped_rows(lost) == list(range(10))
    assert Bulk.of(normal(500)).escaped(lost[:0]).shape == (0,)
