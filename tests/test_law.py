import numpy as np
import pytest
import torch
from fitting import solve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lightning_gamedyn import InputError, NoDensityError
from lightning_gamedyn.games import Kopel, Quadratic
from lightning_gamedyn.initial import Normal, Point, Samples, Uniform

LOWER, UPPER = 0.01, 1.1


@pytest.fixture(scope="module")
def solution():
    return solve(
        Kopel(2, 0.3, lower=[LOWER, None], upper=[UPPER, None]), Uniform(0.1, 0.9), 0.25, samples=2048
    )


def test_shapes_are_those_of_a_distribution(solution):
    law = solution.at(0.2)
    assert isinstance(law, torch.distributions.Distribution) and law.has_rsample
    for shape in [(), (0,), (3,), (2, 3)]:
        x = law.rsample(shape)
        assert (x.shape, x.dtype) == ((*shape, 2), torch.float32)
        assert (law.log_prob(x).shape, law.score(x).shape) == (shape, x.shape)
    assert law.expand((4,)).sample((3,)).shape == (3, 4, 2)
    assert law.expand((4,)).log_prob(torch.ones(2)).shape == (4,)


@pytest.mark.parametrize("t", [0.001, 0.0777, 0.25])
def test_the_density_integrates_to_one_and_describes_the_samples(solution, t):
    first, second = torch.linspace(LOWER, UPPER, 160).double(), torch.linspace(-0.8, 1.8, 300).double()
    density = solution.at(t).log_prob(torch.cartesian_prod(first, second)).exp().view(160, 300)
    mass = torch.cumulative_trapezoid(torch.trapezoid(density, second), first)
    x = solution.at(t).sample((20_000,), torch.Generator().manual_seed(0))
    assert mass[-1] == pytest.approx(1, abs=2e-3)
    assert stats.kstest(x[:, 0], lambda v: np.interp(v, first[1:], mass)).statistic < 0.015


def test_the_score_is_the_gradient_of_log_prob(solution):
    law = solution.at(0.2)
    x = law.sample((4,), torch.Generator().manual_seed(0)).double().requires_grad_()
    torch.testing.assert_close(torch.autograd.grad(law.log_prob(x).sum(), x)[0], law.score(x))
    assert torch.autograd.gradcheck(law.log_prob, x, eps=1e-5, atol=1e-4)
    assert torch.autograd.gradcheck(law.score, x[:1], eps=1e-5, atol=1e-3)


def test_inference_mode_changes_nothing(solution):
    x = torch.tensor([[0.4, 0.5]])
    with torch.inference_mode():
        inside = solution.at(0.2).log_prob(x), solution.at(0.2).score(x)
    torch.testing.assert_close(inside, (solution.at(0.2).log_prob(x), solution.at(0.2).score(x)))


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.tuples(st.floats() | st.floats(0, 1.2), st.floats()), min_size=1, max_size=8))
def test_log_prob_is_never_nan_and_is_minus_infinity_outside_the_walls(solution, points):
    x = torch.tensor(points, dtype=torch.float64, requires_grad=True)
    log_prob = solution.at(0.25).log_prob(x)
    assert (log_prob < 10).all() and solution.at(0.25).score(x).isfinite().all()
    assert (log_prob[~((x[:, 0] >= LOWER) & (x[:, 0] <= UPPER))] == -torch.inf).all()


def test_rounding_to_float32_never_crosses_a_wall():
    x = solve(Quadratic([[0]], 0, 0, lower=0.01), Point(0.01), 1.0, samples=64).at(1.0).sample((3,))
    assert x.dtype == torch.float32 and (x.double() >= 0.01).all()


def test_a_law_that_float32_cannot_resolve_is_float64():
    x = solve(Quadratic([[0]], 0, 0.1), Normal(1e8, 0.1), 1.0, samples=256).at(1.0).sample((20_000,))
    assert x.dtype == torch.float64 and x.std() == pytest.approx(0.02**0.5, rel=0.03)


def test_time_zero_is_the_users_start(solution):
    x = solution.at(0).sample((5000,))
    assert x.min() >= 0.1 and x.max() <= 0.9
    assert solution.at(0).log_prob(torch.tensor([[0.5, 0.5], [0.5, 0.95]])).exp().tolist() == pytest.approx(
        [1 / 0.64, 0]
    )
    assert torch.equal(solution.push(x, 0), x)


def test_single_points_have_no_density_until_noise_spreads_them():
    points = torch.tensor([[0.0], [1.0]])
    solution = solve(Quadratic([[0]], 0, 0.1), Samples(points), 1.0, samples=256)
    assert solution.at(0).sample((99,)).unique().tolist() == [0, 1]
    with pytest.raises(NoDensityError, match="single points"):
        solution.at(0).log_prob(points)
    assert solution.at(1).log_prob(points).exp().tolist() == pytest.approx(
        [stats.norm(0, 0.1).pdf(0) / 2] * 2, rel=1e-3
    )


def test_trajectories_and_clouds_agree_with_push_in_any_order(solution):
    x0, times = torch.tensor([[0.2, 0.3], [0.8, 0.5]], dtype=torch.float64), [0.0, 0.1, 0.25, 0.05]
    torch.testing.assert_close(
        solution.trajectories(x0, times), torch.stack([solution.push(x0, t) for t in times])
    )
    cloud = solution.cloud(10, seed=3, rows=slice(2, 5))
    for t in times:
        torch.testing.assert_close(cloud.at(t), solution.cloud(10, seed=3).at(t)[2:5])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: s.at(0.3), "t is 0.3, but the solution covers 0 to 0.25"),
        (lambda s: s.at(-1), "t is -1"),
        (lambda s: s.at(float("nan")), "t must be a number"),
        (lambda s: s.push(torch.ones(4, 3), 0.1), r"shape \(4, 3\)"),
        (lambda s: s.push([[0.5, 0.5], [-1, 0.5]], 0.1), "Starting point 2"),
        (lambda s: s.at(0.1).log_prob("here"), "The points are 'here'"),
    ],
)
def test_bad_requests_are_named(solution, call, words):
    with pytest.raises(InputError, match=words):
        call(solution)
