"""Populations in fits, simulations and equilibria, against closed forms."""

import math
import pickle
import warnings
from dataclasses import replace

import pytest
import torch
from fitting import QUIET, paths_of, solve
from lightning.pytorch import Trainer

import lightning_gamedyn as gd
from lightning_gamedyn.equilibria import EquilibriumWarning, find_equilibria
from lightning_gamedyn.games import Formula, Game
from lightning_gamedyn.initial import Normal, Point
from lightning_gamedyn.simulate import Paths

# The drift is 1 - x - 2 E(x). So the mean decays to 1/3 at the rate 3, and the variance to 1/8 at the rate 2.
CONGESTION = Formula(["x1*(1 - 2*E(x1')) - x1^2/2"], 0.5)
START = Normal(2, 0.2)
CONFIG = """\
model:
  game: {class_path: Formula, init_args: {payoffs: ["E(min(x1, x1')) - x1*E(x1') - x1^2"], sigma: 0.5}}
  initial: {class_path: Normal, init_args: {mean: 1, std: 0.3}}
  t_end: 0.3
  samples: 1001
default_callbacks: false
trainer: {logger: false, precision: 64-true}
"""


class Congestion(Game):
    def __init__(self):
        super().__init__(players=1, sigma=0.5)

    def payoffs(self, x, t, population):
        return x * (1 - 2 * population.mean) - x**2 / 2


def moments(t, variance=0.04):
    return 1 / 3 + 5 / 3 * math.exp(-3 * t), math.sqrt(1 / 8 + (variance - 1 / 8) * math.exp(-2 * t))


@pytest.fixture(scope="module")
def solution():
    return solve(CONGESTION, START, 1)


def test_the_law_follows_its_own_mean(solution):
    for t in (0.2, 1):
        law, (mean, spread) = solution.at(t), moments(t)
        assert (law.mean.item(), law.stddev.item()) == pytest.approx((mean, spread), abs=2e-3)
    assert law.payoffs.item() == pytest.approx(mean - 2 * mean**2 - (mean**2 + spread**2) / 2, abs=2e-3)
    assert law.expect("E(abs(x1 - x1'))").item() == pytest.approx(2 * spread / math.sqrt(math.pi), abs=2e-3)
    x = law.sample((2000,), torch.Generator().manual_seed(0))
    exact = torch.distributions.Normal(mean, spread).log_prob(x[:, 0])
    assert (1 - (exact - law.log_prob(x)).exp()).abs().mean() / 2 < 1e-5
    assert law.density_error < 1e-5
    assert solution.checks["monte_carlo"].status == "passed"


def test_a_subclass_from_a_point_in_small_chunks():
    law = solve(Congestion(), Point(2), 1, chunk_size=300).at(1)
    assert (law.mean.item(), law.stddev.item()) == pytest.approx(moments(1, 0), abs=3e-3)


def test_a_solution_hands_out_an_ordinary_equation(solution):
    sde, zero = solution.sde, torch.zeros(1, 1)
    assert not (sde.drift.interacting or sde.drift.autonomous)
    times = [0.9, 0.013, 0.5, 0.0, 1.0, 0.31]
    drifts = [sde.drift(zero, t).item() for t in times]
    assert drifts == pytest.approx([1 - 2 * moments(t)[0] for t in times], abs=4e-3)
    twin = pickle.loads(pickle.dumps(replace(solution)))
    assert [twin.sde.drift(zero, t).item() for t in times[::-1]] == drifts[::-1]
    assert sde.drift(zero, 7).item() == drifts[4]
    # A player who starts at 0 does not draw the population along.
    mean = Paths(sde, Point(0), 4000, scheme="heun", h=0.02).at(1).mean().item()
    assert mean == pytest.approx(moments(1)[0] - 2 / math.e, abs=0.02)


def test_even_a_few_paths_belong_to_a_large_population():
    few, many = (paths_of(CONGESTION, START, count, 0.01, scheme="heun").at(1) for count in (3, 10_000))
    assert torch.equal(few, many[:3])
    assert many.mean().item() == pytest.approx(moments(1)[0], abs=1e-3)
    assert many.std().item() == pytest.approx(moments(1)[1], rel=0.02)


def test_the_step_sees_a_quick_response_to_the_mean():
    assert paths_of(Formula(["-5000*x1*E(x1')"], 0), START, 10_000).at(0.002).mean().abs() < 1e-3


def test_a_resumed_fit_is_the_unbroken_one(tmp_path):
    def fit(ckpt_path=None, **limits):
        model, trainer = gd.GameDynamics(CONGESTION, START, 0.5), Trainer(**QUIET, **limits)
        trainer.fit(model, ckpt_path=ckpt_path)
        trainer.save_checkpoint(tmp_path / "run.ckpt")
        return gd.load(tmp_path / "run.ckpt")

    whole = fit()
    assert 0 < fit(max_steps=2).t_end < 0.5
    resumed = fit(tmp_path / "run.ckpt")
    assert torch.equal(resumed.at(0.5).mean, whole.at(0.5).mean)
    assert resumed.checks == whole.checks


def test_two_processes_share_one_population(gamedyn, processes, tmp_path):
    gamedyn("fit", "--config", CONFIG, "--trainer.default_root_dir", "one").ok()
    for result in processes("fit", "--config", CONFIG, "--trainer.default_root_dir", "two", cwd=tmp_path):
        result.ok()
    points = torch.linspace(0, 2, 9, dtype=torch.float64)[:, None]
    one, two = gd.load("one"), gd.load("two")
    torch.testing.assert_close(one.push(points, 0.3), two.push(points, 0.3), atol=1e-6, rtol=0)
    assert one.checks["monte_carlo"].value == pytest.approx(two.checks["monte_carlo"].value, abs=1e-6)


def test_the_callbacks_and_the_report_work_and_transfer_is_refused(tmp_path):
    c = gd.callbacks
    callbacks = [c.Wasserstein(0.3, paths=500), c.EquilibriumProximity(0.3), c.Trajectories(), c.Report()]
    trainer = Trainer(**QUIET, default_root_dir=tmp_path, callbacks=callbacks)
    trainer.fit(gd.GameDynamics(CONGESTION, START, 0.3))
    assert trainer.callback_metrics["w2/sliced"] < 0.05
    assert trainer.callback_metrics["equilibrium/distance"] == pytest.approx(
        moments(0.3)[0] - 1 / 3, abs=0.02
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<td>0.333" in page and "the whole population plays the same" in page
    assert "had not settled" not in page
    with pytest.raises(gd.InputError, match="Transfer has no meaning"):
        Trainer(**QUIET, callbacks=[c.Transfer(Point(0))]).fit(gd.GameDynamics(CONGESTION, START, 0.3))


@pytest.mark.parametrize(
    ("game", "expected"),
    [
        (CONGESTION, [(1 / 3, "stable", True, [-1, -3])]),
        (Congestion(), [(1 / 3, "stable", True, [-1, -3])]),
        # Nobody gains alone, but the population drifts off as one.
        (Formula(["2*x1*E(x1') - x1^2/2"], 0), [(0, "unstable", True, [1, -1])]),
        # The mean returns, but each player gains by leaving it.
        (Formula(["x1^2/2 - 3*x1*E(x1')"], 0), [(0, "unstable", False, [1, -2])]),
        (Formula(["2*min(x1, 0.5) - x1*E(x1') - x1^2/2"], 0), [(0.5, "stable", True, [])]),
    ],
)
def test_rest_points_are_judged_for_one_player_and_for_all(game, expected):
    found = find_equilibria(game, -1, 1, starts=64)
    assert len(found) == len(expected)
    for entry, (point, stability, is_nash, eigenvalues) in zip(found, expected, strict=True):
        assert (entry.stability, entry.is_nash, entry.better_reply is None) == (stability, is_nash, is_nash)
        assert [entry.point.item(), *entry.eigenvalues.real] == pytest.approx([point, *eigenvalues], abs=1e-6)


@pytest.mark.parametrize(("cost", "continuum"), [(0.25, True), (1.25, False)])
def test_every_common_effort_is_an_equilibrium_unless_it_costs_too_much(cost, continuum):
    game = Formula([f"E(min(x1, x1')) - {cost}*x1"], 0, lower=110, upper=170)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EquilibriumWarning)
        found = find_equilibria(game, 110, 170, starts=64)
    assert ["continuum" in str(warning.message) for warning in caught] == [True] * continuum
    assert all(e.is_nash and e.better_reply is None and e.isolated != continuum for e in found)
    assert len(found) > 3 if continuum else [e.point.item() for e in found] == [110]
