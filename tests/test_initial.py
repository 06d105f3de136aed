import numpy as np
import pytest
import torch
from fitting import domain_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lightning_gamedyn import InputError
from lightning_gamedyn.dynamics import Box
from lightning_gamedyn.flow.base import uniform_cube
from lightning_gamedyn.flow.starts import base_of
from lightning_gamedyn.games import Kopel, Quadratic
from lightning_gamedyn.initial import Normal, Point, Samples, Uniform, fingerprint, rebuild

STARTS = [Uniform(0.0, 0.6), Normal(0.2, 0.3), Point(0.0), Samples([0.1, 0.15, 0.9])]


@pytest.mark.parametrize("start", STARTS, ids=lambda start: type(start).__name__)
@pytest.mark.parametrize("walls", [{}, {"lower": 0}, {"upper": 1}, {"lower": 0, "upper": 1}], ids=str)
@pytest.mark.parametrize("blur", [0.05, 0.7, 9.0])
def test_the_reference_density_is_that_of_its_samples(start, walls, blur):
    domain = domain_of(Quadratic([[0]], 0, 1, **walls))
    reference = base_of(start, domain).blurred(torch.tensor([blur]))
    reach = 3 + 8 * blur
    grid = torch.linspace(walls.get("lower", -reach), walls.get("upper", reach), 4001, dtype=torch.float64)
    mass = torch.cumulative_trapezoid(reference.log_prob(grid[:, None]).exp(), grid)
    x = reference.sample(uniform_cube(20_000, reference.columns, torch.Generator().manual_seed(0)))
    assert mass[-1] == pytest.approx(1, abs=1e-4)
    assert stats.kstest(x[:, 0], lambda v: np.interp(v, grid[1:], mass)).statistic < 0.015


def test_a_blurred_box_keeps_its_score_far_out():
    reference = base_of(Uniform(0, 1), domain_of(Quadratic([[0]], 0, 1))).blurred(torch.tensor([0.01]))
    score = reference.score(torch.tensor([[-1.0], [0.5], [2.0]], dtype=torch.float64))
    assert score[:, 0].tolist() == pytest.approx([1e4, 0, -1e4], rel=1e-3, abs=1e-9)


@settings(derandomize=True, deadline=None)
@given(st.floats(-50, 50), st.floats(-3, 3), st.floats(0.1, 4))
def test_folding_is_repeated_reflection(x, lower, width):
    expected, upper = x, lower + width
    while not lower <= expected <= upper:
        expected = 2 * lower - expected if expected < lower else 2 * upper - expected
    point, *walls = torch.tensor([[x], [lower], [upper]], dtype=torch.float64)
    folded, _ = Box(["x"], *walls).reflect(point)
    assert folded.item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("start", STARTS, ids=lambda start: type(start).__name__)
def test_a_start_survives_its_spec(start):
    domain = domain_of(Quadratic([[0]], 0, 1))
    assert fingerprint(rebuild(start.spec()), domain) == fingerprint(start, domain)


def test_equal_starts_match_however_they_are_written():
    domain = domain_of(Kopel(2, 0.1))
    assert fingerprint(Uniform(0, "1e0"), domain) == fingerprint(Uniform([0, 0], np.ones(2)), domain)
    assert fingerprint(Uniform(0, 1), domain) != fingerprint(Normal(0, 1), domain)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Uniform(1, 0), "low is 1"),
        (lambda: Uniform([0, 0], [1, 1, 1]), "high has 3 values"),
        (lambda: Uniform(-0.5, 1), "low is -0.5 for x1, outside the wall lower = 0"),
        (lambda: Normal(0.5, -1), "std must not be negative"),
        (lambda: Normal(0.5, [1, 1, 1]), "std has 3 values"),
        (lambda: Point([0.5, "wide"]), "entry 2 of at"),
        (lambda: Samples([[0.1, 0.2], [0.3, -4]]), "Row 2 .* -4 for x2"),
        (lambda: Samples([[0.1, float("nan")]]), "Row 1 of source"),
        (lambda: Samples([[0.1, 0.2], [0.3]]), "source is"),
        (lambda: Samples(np.zeros((5, 3))), r"shape \(5, 3\)"),
        (lambda: Samples([]), "source has shape"),
    ],
)
def test_a_bad_start_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make().check(domain_of(Kopel(2, 0.1, lower=0)))
