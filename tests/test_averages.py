"""Moments, entropy, expectations and payoffs, against closed forms."""

import contextlib
import math

import pytest
import torch
from fitting import QUIET, gaussian, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch import Trainer
from scipy import stats
from torch.distributions import biject_to, transform_to

import lightning_gamedyn as gd
from lightning_gamedyn.games import Formula, Quadratic
from lightning_gamedyn.games.language.parser import MAX_NESTING
from lightning_gamedyn.initial import Normal, Point, Samples, Uniform
from lightning_gamedyn.io.run_files import read_rows

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=100)
DUOPOLY = Quadratic([[-2, -1], [-1, -2]], offset=[6, 5], sigma=0.5)


def start_law(game, start):
    return gd.GameDynamics(game, start, 1).solution.at(0)


POINTS = torch.tensor([[1.0, 2.0], [2.0, 2.0], [3.0, -1.0]])
THREE_POINTS = start_law(Formula(["x1*Q", "x2"], 0, {"Q": "x1 + x2"}), Samples(POINTS))


@pytest.fixture(scope="module")
def solution():
    return solve(DUOPOLY, Normal(1, 0.3), 1)


def test_a_fitted_normal_law_answers_as_the_exact_one(solution):
    law, exact = solution.at(0.7), gaussian(DUOPOLY, 1, 0.3, 0.7)
    (m1, m2), ((v1, c), (_, v2)) = exact.mean.tolist(), exact.covariance_matrix.tolist()
    for name, error in (("mean", 1e-3), ("stddev", 1e-3), ("variance", 5e-4), ("covariance_matrix", 5e-4)):
        torch.testing.assert_close(getattr(law, name), getattr(exact, name).float(), atol=error, rtol=0)
    assert law.entropy().item() == pytest.approx(exact.entropy().item(), abs=0.01)
    assert law.expect("x1*x2").item() == pytest.approx(m1 * m2 + c, abs=2e-3)
    chance = stats.norm.cdf((m1 - m2) / math.sqrt(v1 + v2 - 2 * c))
    assert law.expect("x1 > x2").item() == pytest.approx(chance, abs=2e-3)
    assert law.expect(lambda x: x[:, 0] > x[:, 1]).item() == pytest.approx(chance, abs=2e-3)
    payoffs = [6 * m1 - m1**2 - v1 - m1 * m2 - c, 5 * m2 - m2**2 - v2 - m1 * m2 - c]
    assert law.payoffs.tolist() == pytest.approx(payoffs, abs=3e-3)


def test_the_quadrature_alone_errs_by_a_small_share_of_the_tolerance():
    law = start_law(Formula("x*(c - sum(x))", 1, {"c": list(range(20))}, players=20), Normal(1, 2))
    assert (law.mean - 1).abs().max() < 2e-4
    assert (law.covariance_matrix / 4 - torch.eye(20)).abs().max() < 3e-3
    assert law.entropy().item() == pytest.approx(20 * stats.norm(1, 2).entropy(), abs=3e-3)
    assert law.expect("sum(x) > 25").item() == pytest.approx(stats.norm(20, 80**0.5).sf(25), abs=3e-3)
    assert law.expect("c*x").tolist() == pytest.approx(list(range(20)), abs=3e-3)


def test_answers_repeat_and_leave_no_trace(solution):
    state, law = torch.get_rng_state(), solution.at(1)
    law.mean.zero_()
    law.expect(lambda x: x.zero_())
    assert torch.equal(law.mean, solution.at(1).mean)
    assert torch.equal(law.expect(lambda x: x.numpy()), law.mean)
    assert torch.equal(state, torch.get_rng_state())


def test_batches_and_gradients(solution):
    law, weight = solution.at(0).expand((3,)), torch.ones(2, requires_grad=True)
    shapes = [x.shape for x in (law.stddev, law.covariance_matrix, law.entropy(), law.expect("x1"))]
    assert shapes == [(3, 2), (3, 2, 2), (3,), (3,)]
    law.expect(lambda x: x @ weight)[0].backward()
    assert weight.grad.tolist() == pytest.approx([1, 1], abs=1e-4)


def test_a_start_on_points_has_their_moments_exactly():
    torch.testing.assert_close(THREE_POINTS.covariance_matrix, POINTS.T.cov(correction=0))
    assert start_law(DUOPOLY, Point(0.1)).variance.tolist() == [0, 0]
    with pytest.raises(gd.NoDensityError):
        THREE_POINTS.entropy()


@pytest.mark.parametrize(
    ("text", "total"),
    [
        ("x1 >= x2", 2),
        ("x1 == x2", 1),
        ("1 < x1 ≤ 3", 2),
        ("x1 > 2 or x1 < 2 and x2 > 0", 2),
        ("(x1 > 2 or x1 < 2) and x2 > 0", 1),
        ("Q * (x2 > 0) + t", 7),
        ("2 > 1", 3),
        ("(" * (MAX_NESTING - 1) + "x1 > 1" + ")" * (MAX_NESTING - 1), 2),
        ("abs(" * (MAX_NESTING - 1) + "x1" + ")" * (MAX_NESTING - 1), 6),
    ],
    ids=lambda value: str(value)[:30],
)
def test_conditions_and_parameters(text, total):
    assert THREE_POINTS.expect(text).item() == pytest.approx(total / 3)


@QUICK
@given(
    st.lists(st.sampled_from(["x1", "Q", " and ", " or ", "<=", *"<>=()*,1!'E"]), max_size=10).map("".join)
)
def test_any_question_is_answered_or_refused(text):
    with contextlib.suppress(gd.InputError):
        assert THREE_POINTS.expect(text).isfinite()


@pytest.mark.parametrize(
    ("f", "message"),
    [
        ("log(x2)", r"not defined at 33.3% of the mass.*\[3.0, -1.0\]"),
        ("x3", "unknown name 'x3'. Use one of x1, x2, Q"),
        ("x1 = x2", "compare with =="),
        ("x1 > 0 & x2 > 0", "with and, or"),
        (3, "Give a formula"),
        (lambda x: x.sum(), "a row for each point"),
        (lambda x: x[0], "a row for each point"),
    ],
)
def test_a_bad_question_names_its_fault(f, message):
    with pytest.raises(gd.InputError, match=message):
        THREE_POINTS.expect(f)


@pytest.mark.parametrize(
    ("lower", "upper"), [(0, None), (None, 1), (0, 1), ([0, 0, None, None], [None, 1, 1, None])]
)
def test_the_support_has_a_bijection_whichever_sides_have_walls(lower, upper):
    law = start_law(Formula("x", 1, players=4, lower=lower, upper=upper), Uniform(0, 1))
    free = torch.linspace(-3, 3, 20, dtype=torch.float64).view(5, 4)
    for transform in (biject_to(law.support), transform_to(law.support)):
        x = transform(free)
        assert law.support.check(x).all()
        torch.testing.assert_close(transform.inv(x), free)
        slopes = torch.autograd.functional.jacobian(transform, free[0])
        torch.testing.assert_close(transform.log_abs_det_jacobian(free, x)[0], slopes.slogdet()[1])
    walls = torch.tensor([[0.0] * 4, [1.0] * 4, [-0.1, 0, 1.1, 0]])
    assert law.support.check(walls).tolist() == [True, True, False]


def test_means_and_payoffs_are_logged_and_reported(tmp_path):
    model = gd.GameDynamics(DUOPOLY, Normal(1, 0.3), 0.5)
    callbacks = [gd.callbacks.MetricsCSV(), gd.callbacks.Report()]
    Trainer(**QUIET, default_root_dir=tmp_path, callbacks=callbacks).fit(model)
    rows = read_rows(tmp_path / "metrics.csv")
    assert rows[-1]["t"] == 0.5
    for row in rows:
        assert [row["mean/x1"], row["mean/x2"]] == pytest.approx(
            gaussian(DUOPOLY, 1, 0.3, row["t"]).mean, abs=1e-3
        )
    assert [row["payoff/1"], row["payoff/2"]] == pytest.approx(model.solution.at(0.5).payoffs, abs=2e-3)
    assert f"player 2 <b>{row['payoff/2']:.4g}</b>" in (tmp_path / "report.html").read_text("utf-8")
