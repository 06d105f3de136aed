"""The linear solvers and the time integrators, on problems with known answers."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_gamedyn.flow.path import DenseOutput
from lightning_gamedyn.solver import integrators
from lightning_gamedyn.solver.linear import conjugate_gradient, minres
from lightning_gamedyn.solver.statistics import quantiles


@pytest.mark.parametrize(
    "solver", [partial(conjugate_gradient, precondition=torch.clone, guess=None), minres]
)
@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(1, 12), st.integers(0, 4), st.integers(0, 999))
def test_solvers_reach_the_pseudo_inverse(solver, rank, nullity, seed):
    root = torch.randn(
        rank + nullity, rank, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )
    matrix = root @ root.T
    b = matrix.sum(1)
    solve = solver(lambda v: matrix @ v, b, tolerance=1e-11, limit=200)
    torch.testing.assert_close(solve.value, torch.linalg.pinv(matrix, rtol=1e-12) @ b, atol=1e-4, rtol=1e-4)


def test_a_good_guess_and_a_zero_b_need_no_iteration():
    b = torch.tensor([1.0, 2.0], dtype=torch.float64)
    assert conjugate_gradient(lambda v: 2 * v, b, torch.clone, b / 2, 1e-8, 9).iterations == 0
    assert conjugate_gradient(lambda v: 2 * v, 0 * b, torch.clone, None, 1e-8, 9)[1:] == (0, 0)


def test_conjugate_gradient_reports_a_breakdown():
    solve = conjugate_gradient(torch.zeros_like, torch.ones(2), torch.clone, None, 1e-8, 9)
    assert math.isnan(solve.residual) and solve.value.isfinite().all() and solve.iterations == 1


def logistic(t, y):
    return math.cos(t) * y * (1 - y)


def exact(t):
    return torch.tensor([1 / (1 + 4 * math.exp(-math.sin(t)))], dtype=torch.float64)


RULES = [
    (integrators.euler, 1),
    (partial(integrators.chebyshev, radius=900), 2),
    (integrators.runge_kutta, 4),
]


@pytest.mark.parametrize(("rule", "order"), RULES)
def test_the_order_in_time(rule, order):
    counts, errors = [16, 32, 64, 128], []
    for count in counts:
        y = exact(0)
        for i in range(count):
            y = rule(logistic, i / count, y, logistic(i / count, y), 1 / count).theta
        errors.append(abs(y - exact(1)).item())
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("rule", [rule for rule, _ in RULES])
def test_the_error_estimate_covers_the_step_and_its_interpolation(rule):
    first = logistic(1.0, exact(1.0))
    step = rule(logistic, 1.0, exact(1.0), first, 0.2)
    last = logistic(1.2, step.theta)
    track = DenseOutput(None, (1.0,), (exact(1.0),)).extended(1.2, step.theta, torch.stack(step.slopes(last)))
    errors = [abs(track.theta(t) - exact(t)).item() for t in (1.0, 1.05, 1.1, 1.2)]
    assert max(errors) < 3 * step.error(last).abs().item() < 0.02


@pytest.mark.parametrize("radius", [3.0, 100.0, 1e5])
def test_chebyshev_steps_damp_every_fast_mode(radius):
    decay = torch.linspace(2.5, radius, 2000, dtype=torch.float64)
    step = integrators.chebyshev(lambda t, y: -decay * y, 0.0, torch.ones_like(decay), -decay, 1.0, radius)
    assert step.theta.abs().max() < 0.45


def modes_with(rates):
    eye = torch.eye(len(rates), dtype=torch.float64)[None]
    return integrators.Modes(torch.tensor([rates], dtype=torch.float64), eye, eye)


def test_exponential_steps_keep_fast_modes_at_their_rest():
    decay = torch.tensor([0.5, 20.0, 1e4], dtype=torch.float64)
    y, modes = torch.zeros_like(decay), modes_with((1.5 * decay).tolist())
    for i in range(5):
        y = integrators.exponential(lambda t, y: decay * (1 - y), i / 5, y, decay * (1 - y), 0.2, modes).theta
    torch.testing.assert_close(y, 1 - (-decay).exp(), atol=1e-5, rtol=0)


def test_the_error_estimate_sees_a_mode_that_is_not_as_fast_as_stated():
    one = torch.ones(1, dtype=torch.float64)
    step = integrators.exponential(lambda t, y: one, 0.0, 0 * one, one, 1.0, modes_with([3.0]))
    assert 0.2 < step.error(one) / (1 - step.theta) < 2


def test_weighted_quantiles_of_a_tilted_grid():
    x = torch.linspace(0, 1, 2001, dtype=torch.float64)[:, None]
    levels = x.new_tensor([0.01, 0.25, 0.81])
    torch.testing.assert_close(
        quantiles(x, x[:, 0], *levels.tolist())[:, 0], levels.sqrt(), atol=1e-3, rtol=0
    )
