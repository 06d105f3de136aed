"""A ridge segment's Gram matrices and the noise's modes, against autograd and dense matrices."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd.functional import jvp

from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.ridges import Ridges, RidgeSegment
from lightning_gamedyn.group import Group
from lightning_gamedyn.solver.ridge.gram import GramFactors, half_grams, products, whole_grams

DIM, SAMPLES = 11, 150
walls = pytest.mark.parametrize(
    "walled", [[], [4], [0, *range(2, DIM)], list(range(DIM))], ids=["none", "one", "all but one", "all"]
)


def random(*shape):
    return torch.randn(shape, dtype=torch.float64)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 140), st.integers(1, 20), st.integers(0, 9))
def test_products_match_a_plain_sum(size, count, samples):
    torch.manual_seed(0)
    rows, weights = random(size, samples), random(count, samples)
    expected = torch.einsum("an,bn,wn->wab", rows, rows, weights)
    torch.testing.assert_close(products(rows, rows[:3], weights), expected[:, :, :3])
    torch.testing.assert_close(whole_grams(half_grams(rows, weights)[1:], size, count), expected[1:])


def build(walled):
    """Return a segment's factors, its chunks, and by autograd its dense Gram matrices and slopes."""
    torch.manual_seed(0)
    d, ones = DIM, torch.ones(DIM, dtype=torch.float64)
    lower = (-torch.inf * ones).index_fill(0, torch.tensor(walled, dtype=torch.int64), -1.5)
    frame = Frame(0 * ones, ones, ones.diag() + 0.05, lower, -2 * lower)
    ridges = Ridges(random(d, 2), 0.5 + random(d, 2).abs(), random(d, 5) / 3, random(5), ones[:5])
    segment, s, weight = (
        RidgeSegment(frame, ridges),
        3 * torch.rand(SAMPLES, d).double() - 1.5,
        random(SAMPLES),
    )
    weight = weight.softmax(0)
    parts = [(segment.evaluation(x), w) for x, w in zip(s.split(100), weight.split(100), strict=True)]

    def features(points):
        units = torch.eye(segment.size // d, dtype=torch.float64).repeat_interleave(d, dim=1)
        return torch.stack([segment.shift(points, theta) for theta in units], dim=2)

    factors, values = GramFactors(segment, parts, 1e-3, Group()), features(s)
    grams = (
        torch.einsum("n,nia,nib->iab", weight, values, values) + factors.damping.view(-1, d).T.diag_embed()
    )
    slopes = [jvp(features, s, axis.expand_as(s))[1] for axis in ones.diag()]
    return factors, parts, grams, torch.stack(slopes) * weight.sqrt()[:, None, None]


@walls
def test_the_factors_invert_the_metric_with_any_number_of_walls(walled):
    factors, _, grams, _ = build(walled)
    theta = random(grams.shape[1], DIM)
    b = torch.einsum("iab,bi->ai", grams, theta)
    torch.testing.assert_close(factors(b.flatten()), theta.flatten())


@walls
def test_the_modes_solve_the_dense_eigenproblem(walled):
    factors, parts, grams, slopes = build(walled)
    root = random(DIM, DIM)
    diffusion = root @ root.T
    stiffness = torch.einsum("jnia,jk,knib->iab", slopes, diffusion, slopes)
    modes = factors.modes(parts, diffusion)
    torch.testing.assert_close(grams @ (modes.synthesis * modes.rates[:, None]) @ modes.analysis, stiffness)
