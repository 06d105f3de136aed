"""The map's own law, which starts anew from a smooth base shortly before the time asked."""

import math
import pickle

import pytest
import torch
from fitting import begin, finish, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from pretend_device import DEVICE, PretendDevice
from scipy import stats

import lightning_gamedyn as gd
from lightning_gamedyn.dynamics import Box
from lightning_gamedyn.flow.base import sobol_cube
from lightning_gamedyn.flow.mixture import MixtureBase
from lightning_gamedyn.games import Formula, Kopel, Quadratic, Replicator
from lightning_gamedyn.initial import Dirichlet, Normal, Samples, Uniform
from lightning_gamedyn.io import schema
from lightning_gamedyn.simulate import Driver
from lightning_gamedyn.solution import own_map

WELLS = Formula(["-(x1^2 - 1)^2/4 + 0.1*x1"], sigma=0.7)
ROWS = torch.randn(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
DECAY = Quadratic(-torch.eye(2), offset=0, sigma=0.5)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def error_of(law, log_prob):
    x = law.sample((4000,), seeded()).double()
    return float((log_prob(x) - law.log_prob(x)).expm1().abs().mean()) / 2


def at_rest_in_wells(x):
    grid = torch.linspace(-5, 5, 10_001, dtype=torch.float64)
    weight, values = (2 / 0.7**2 * (0.1 * y - (y**2 - 1) ** 2 / 4) for y in (grid, x[:, 0]))
    return values - weight.logsumexp(0) - math.log(1e-3)


def from_rows(x):
    bumps = torch.distributions.Normal(ROWS / math.e, (0.125 * -math.expm1(-2)) ** 0.5)
    return bumps.log_prob(x[:, None]).sum(2).logsumexp(1) - math.log(len(ROWS))


@pytest.fixture(scope="module")
def long_fit():
    return finish(begin(WELLS, Normal(-1, 0.2), 100.0, tolerance=0.02))


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), apart=st.booleans(), upper=st.sampled_from([1.5, math.inf]))
def test_a_mixture_between_walls_has_mass_1_and_draws_where_its_density_is(seed, apart, upper):
    def normal(*shape):
        return torch.randn(shape, dtype=torch.float64, generator=generator)

    generator, one = seeded(seed), torch.ones(2, dtype=torch.float64)
    box = Box(["a", "b"], one.new_tensor([-1, -0.5]), one.new_tensor([2, upper]))
    roots = (1.5 + normal(3, 2).abs()).diag_embed() + normal(3, 2, 2).tril(-1) * (not apart)
    weights, blocks = normal(3, 1 + apart).log_softmax(0), torch.tensor([0, int(apart)])
    base = MixtureBase(0.3 * one[None], 0 * one, 0.8 * one, box, normal(3, 2), roots, weights, blocks)
    sides = [(-1, 2), (-0.5, min(upper, 7))]
    grid = torch.cartesian_prod(*(a + (b - a) * (torch.arange(300).double() + 0.5) / 300 for a, b in sides))
    masses = base.log_prob(grid).exp() * math.prod((b - a) / 300 for a, b in sides)
    x = base.sample(sobol_cube(2**13, base.columns))
    assert masses.sum() == pytest.approx(1, abs=0.004) and box.contains(x).all()
    moments = [torch.column_stack([y, y.prod(1)]) for y in (x, grid)]
    torch.testing.assert_close(moments[0].mean(0), masses @ moments[1], atol=0.015, rtol=0)


def test_a_base_takes_the_shape_of_a_layer_on_a_wall():
    x = -sobol_cube(2**14, 1).log() / 5
    base = own_map.mixture_base(x, [[0]], Box(["x"], x.new_zeros(1), x.new_full((1,), math.inf)))
    assert (base.log_prob(x) - (math.log(5) - 5 * x[:, 0])).abs().mean() < 0.015


def test_its_error_and_its_length_do_not_grow_with_the_horizon(long_fit):
    solution = long_fit.solution
    law = solution.at(100.0, method="map")
    assert len(law.transforms) <= 8 < len(solution.path.chain)
    error = error_of(law, at_rest_in_wells)
    assert error < 0.01 and error <= 2 * law.density_error + 0.002 and law.density_error <= 3 * error + 0.01


def test_the_natural_gradient_steps_carry_the_law_and_not_the_base():
    law = solve(DECAY, Samples(ROWS), 1.0, tolerance=0.02).at(1.0, method="map")
    assert error_of(law, from_rows) < 0.015 and error_of(law, law.base_dist.log_prob) > 0.2


def test_the_field_decides_the_density():
    def error(field):
        solution = solve(DECAY, Samples(ROWS), 1.0, tolerance=0.05, field=field)
        return error_of(solution.at(1.0, method="map"), from_rows)

    assert error(gd.MLP(32, 2)) < 0.04 < 0.08 < error(gd.MLP(1, 1))


def test_a_short_chain_from_a_smooth_start_needs_no_new_base():
    solution = solve(WELLS, Normal(-1, 0.2), 0.5, tolerance=0.05)
    start = solution.at(0.5, method="map").base_dist
    assert stats.kstest(start.sample((2000,))[:, 0], stats.norm(-1, 0.2).cdf).statistic < 0.06


def test_auto_draws_from_the_map_alone_within_the_tolerance(long_fit, monkeypatch):
    solution = long_fit.solution
    solution.check_density()
    assert solution.sources() == ("grid", 0)
    monkeypatch.delattr(Driver, "step")
    assert torch.equal(*(solution.at(100.0, method).sample((50,), seeded()) for method in ("auto", "map")))


def test_auto_tries_the_map_for_more_strategies_once_the_sdes_steps_are_many():
    solution = solve(
        Formula(["-x1^2 - x1", "-x2^2", "-x3^2"], 0.5, lower=0),
        Uniform(0, 1),
        12.0,
        tolerance=0.05,
        form="weak",
    )
    assert solution._drawing(0.5).step_count > 0 and solution._finished(12.0).step_count > 500
    assert torch.equal(*(solution.at(12.0, method).sample((50,), seeded()) for method in ("auto", "map")))


def test_a_poor_new_map_is_dropped_and_the_sde_finishes_the_draws(monkeypatch):
    fitted = own_map.mixture_base
    monkeypatch.setattr(own_map, "mixture_base", lambda x, *rest: fitted(x + 1, *rest))
    solution = solve(DECAY, Samples(ROWS), 1.0, tolerance=0.02)
    assert len(solution.at(1.0, method="map").transforms) == len(solution.path.chain)
    assert solution.sources() == (None, None)
    assert solution.at(1.0).method == "closed_form" and solution.sources().sde_steps > 0


def test_push_stays_the_fitted_map(long_fit):
    x, solution = torch.tensor([[-1.2], [-0.9]], dtype=torch.float64), long_fit.solution
    assert torch.equal(solution.at(100.0, method="map").push(x), solution.path.map(100.0).forward(x))


def test_a_stored_run_has_the_map_without_finding_it_again(long_fit, monkeypatch):
    expected = long_fit.solution.at(100.0, method="map").sample((9,), seeded())
    monkeypatch.delattr(Driver, "step")
    for kept in (
        schema.read_solution(long_fit.state(), WELLS, None, "cpu"),
        pickle.loads(pickle.dumps(long_fit.solution)),
    ):
        assert torch.equal(kept.at(100.0, method="map").sample((9,), seeded()), expected)


@pytest.mark.parametrize(
    ("game", "start"),
    [(Kopel(2, 0.2, lower=0), Uniform(0, 1)), (Replicator([[0, 3], [1, 2]], 0.3), Dirichlet(3))],
    ids=["walls", "shares"],
)
def test_one_pass_gives_the_draws_and_their_density_on_the_device(game, start):
    with PretendDevice():
        law = solve(game, start, 0.3, tolerance=0.1, device=DEVICE).at(0.3, method="map")
        x, log_prob = law.rsample_and_log_prob((4, 5), seeded())
        assert x.device == log_prob.device == DEVICE and torch.equal(x, law.sample((4, 5), seeded()))
        torch.testing.assert_close(log_prob.cpu(), law.log_prob(x).cpu(), atol=1e-3, rtol=0)
