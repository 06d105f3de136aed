"""Mixed strategies: coordinates, starts and fits, against closed forms and the stated equation."""

import contextlib
import csv
import io
import math

import numpy as np
import pytest
import torch
from fitting import QUIET, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch import Trainer
from scipy import stats

import lightning_gamedyn as gd
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.flow.base import sobol_cube
from lightning_gamedyn.flow.starts import base_of
from lightning_gamedyn.games import Kopel, Replicator
from lightning_gamedyn.initial import Dirichlet, Normal, Point, Samples
from lightning_gamedyn.plots.view import Projection

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=100)
# At rest its law is Dirichlet's, with a concentration of 2 / (3 sigma²) (Hofbauer and Imhof).
CYCLE = [[-1, -1, 1], [1, -1, -1], [-1, 1, -1]]
UNEVEN = [[[1, 0, 2], [0, 2, 1]], [[0, 1, 0], [2, 0, 1]]]
CONFIG = """\
model:
  game:
    class_path: Replicator
    init_args:
      payoffs: [[-1, -1, 1], [1, -1, -1], [-1, 1, -1]]
      strategies: [rock, paper, scissors]
      sigma: 0.5
  initial: {class_path: Dirichlet, init_args: {concentration: [8, 3, 3]}}
  t_end: 0.5
  tolerance: 0.04
trainer: {logger: false}
"""


def seeded():
    return torch.Generator().manual_seed(0)


@QUICK
@given(st.lists(st.integers(2, 5), min_size=1, max_size=2), st.integers(0, 10**6))
def test_log_ratios_follow_the_stated_equation_with_independent_noise(sizes, seed):
    random, n = np.random.default_rng(seed), sum(sizes)
    a, b = random.normal(size=(2, sizes[0], sizes[-1]))
    sigma, y = random.choice([0, 0.1, 1], n), torch.from_numpy(random.normal(size=(4, n)))
    game = Replicator([a, b] if sizes[1:] else a, sigma, exploration=0.3)
    sde, parts = SDE.of(game), [part.softmax(1).numpy() for part in y.split(sizes, dim=1)]
    earned = np.hstack([parts[-1] @ a.T, parts[0] @ b][: len(sizes)])
    contrasts = sde.domain.contrasts
    z = y @ contrasts.T
    torch.testing.assert_close(sde.domain.to_strategies(z), torch.from_numpy(np.hstack(parts)))
    torch.testing.assert_close(
        sde.drift(z, 0), (torch.from_numpy(earned - sigma**2 / 2) - 0.3 * y) @ contrasts.T
    )
    noise = contrasts * torch.from_numpy(sigma)
    torch.testing.assert_close(noise @ noise.T, sde.diffusion.sigma.square().diag())
    slopes = torch.autograd.functional.jacobian(lambda z: sde.drift(z, 0).sum(0), z)
    torch.testing.assert_close(sde.drift.jacobian(z, 0), slopes.transpose(0, 1))
    # The game's own drift is that of the shares, without the noise.
    velocity = sde.drift(z, 0) + contrasts @ game.sigma.square() / 2
    shares, moving = torch.autograd.functional.jvp(sde.domain.to_strategies, z, velocity)
    torch.testing.assert_close(game.drift(shares, 0), moving)


@pytest.mark.parametrize(
    "correlation", [None, 0.4, np.corrcoef(np.random.default_rng(0).normal(size=(5, 9)))]
)
@pytest.mark.parametrize("formulas", [False, True])
def test_log_ratios_carry_any_noise_of_the_actions(formulas, correlation):
    sigma = ["x3 - t"] * 2 + ["0.5"] * 3 if formulas else [0.1, 0.2, 0.3, 0.4, 0.5]
    sde = SDE.of(Replicator(UNEVEN, sigma, correlation=correlation))
    x = torch.tensor([0.3, 0.7, 0.1, 0.4, 0.5], dtype=torch.float64)
    z, matrix = (
        sde.domain.to_coordinates(x).expand(3, 3),
        np.ones((5, 5)) * (0 if correlation is None else correlation),
    )
    np.fill_diagonal(matrix, 1)
    loads = sde.domain.contrasts.numpy() * ([-0.9] * 2 + [0.5] * 3 if formulas else sigma)
    root = sde.diffusion.increment(z, 1.0, 1.0, torch.eye(3, dtype=torch.float64)).numpy()
    assert root.T @ root == pytest.approx(loads @ matrix @ loads.T, abs=1e-10)


@pytest.mark.parametrize("alpha", [[1, 1, 2, 3, 4], [0.01, 0.3, 50, 0.002, 1], [1e8, 3e8, 1e9, 1e9, 2]])
def test_both_ways_to_draw_from_dirichlet_have_its_moments(alpha):
    domain = SDE.of(Replicator(UNEVEN, [0.1, 0.2, 0, 0.3, 0.4])).domain
    base = base_of(Dirichlet(alpha), domain)
    exact = np.concatenate([stats.dirichlet(alpha[:2]).mean(), stats.dirichlet(alpha[2:]).mean()])
    for z in (base.sample(sobol_cube(2**14, base.columns)), Dirichlet(alpha).draw(50_000, domain, seeded())):
        scaled = (z - base.anchors) / base.std
        assert [*scaled.mean(0), *scaled.std(0)] == pytest.approx([0] * 3 + [1] * 3, abs=0.02)
        assert domain.to_strategies(z).mean(0).numpy() == pytest.approx(exact, abs=0.003)


def test_the_start_has_dirichlets_density_score_and_entropy():
    alpha = torch.tensor([2, 0.7, 1.5, 3, 4], dtype=torch.float64)
    game = Replicator(UNEVEN, [0.1, 0.2, 0, 0.3, 0.4])
    law = gd.GameDynamics(game, Dirichlet(alpha), 1).solution.at(0)
    parts = [torch.distributions.Dirichlet(part) for part in alpha.split([2, 3])]
    x = Dirichlet(1).draw(20, game, seeded()).requires_grad_()
    torch.testing.assert_close(law.log_prob(x), parts[0].log_prob(x[:, :2]) + parts[1].log_prob(x[:, 2:]))
    torch.testing.assert_close(law.score(x), torch.autograd.grad(law.log_prob(x).sum(), x)[0])
    torch.testing.assert_close(law.score(x)[:, 2:].diff(), ((alpha - 1) / x)[:, 2:].diff())
    assert law.entropy().item() == pytest.approx(sum(part.entropy() for part in parts).item(), abs=2e-3)
    off = torch.tensor([[0.5, 0.6, 0.2, 0.3, 0.5], [0, 1, 0.2, 0.3, 0.5], [math.nan] * 5])
    assert law.log_prob(off).tolist() == [-math.inf] * 3 and not law.score(off).any()
    assert law.support.check(law.sample((9,))).all() and not law.support.check(off[0])


def test_a_cycle_stays_at_its_known_law():
    solution = solve(Replicator(CYCLE, 0.5), Dirichlet(8 / 3), 2, tolerance=0.02)
    law, exact = solution.at(2), torch.distributions.Dirichlet(torch.full((3,), 8 / 3))
    x = law.sample((5000,), seeded())
    assert law.support.check(x).all() and not solution.warnings
    assert [*law.mean, *law.stddev] == pytest.approx([1 / 3] * 3 + exact.stddev.tolist(), abs=3e-3)
    assert (exact.log_prob(x) - law.log_prob(x)).expm1().abs().mean() / 2 < 0.002
    assert law.entropy().item() == pytest.approx(exact.entropy().item(), abs=0.02)
    assert law.expect("x1 + x2 + x3").item() == pytest.approx(1)
    assert law.payoffs.item() == pytest.approx(-3 * (exact.variance[0] + 1 / 9).item(), abs=3e-3)


@pytest.mark.parametrize("start", [Point([0.2, 0.8]), Samples([[0.2, 0.8]] * 2)])
def test_a_dominated_action_dies_out_by_the_closed_form(start):
    # The log-ratio is a Brownian motion with the drift 3 - (0.36 - 0.64) / 2.
    solution = solve(Replicator([[4, 4], [1, 1]], [0.6, 0.8]), start, 50)
    for t in (0.5, 50):
        law, exact = solution.at(t), stats.norm(math.log(0.25) + 3.14 * t, math.sqrt(t))
        x = law.sample((4000,), seeded())
        ratio = (x[:, 0].log() - x[:, 1].log()).numpy()
        assert stats.kstest(ratio, exact.cdf).statistic < 0.03
        assert law.log_prob(x).numpy() == pytest.approx(
            exact.logpdf(ratio) - x.log().sum(1).numpy(), abs=1e-3
        )
    assert not solution.warnings
    path = solution.trajectories([0.2, 0.8], [0, 0.5])
    torch.testing.assert_close(path[1], solution.push([0.2, 0.8], 0.5))
    assert path[0].tolist() == pytest.approx([0.2, 0.8])


def test_a_resumed_fit_is_the_unbroken_one(tmp_path):
    def fit(ckpt_path=None, **limits):
        model = gd.GameDynamics(Replicator(UNEVEN, 0.3, 0.1), Dirichlet(5), 1, tolerance=0.05)
        trainer = Trainer(**QUIET, **limits)
        trainer.fit(model, ckpt_path=ckpt_path)
        trainer.save_checkpoint(tmp_path / "run.ckpt")
        return gd.load(tmp_path / "run.ckpt")

    whole = fit()
    assert 0 < fit(max_steps=1).t_end < 1
    assert torch.equal(fit(tmp_path / "run.ckpt").at(1).mean, whole.at(1).mean)


def test_the_commands_and_the_callbacks_speak_of_shares(gamedyn, tmp_path):
    def table(*words):
        header, *rows = csv.reader(io.StringIO(gamedyn(*words).ok().out))
        assert header[:3] == ["rock", "paper", "scissors"]
        return np.array([row[:3] for row in rows], dtype=float)

    transfer = (
        "{class_path: Transfer, init_args: {initial: {class_path: Dirichlet, init_args: {concentration: 9}}}}"
    )
    more = ("--config", "trajectories", "--trainer.callbacks+", transfer, "--trainer.callbacks.times=[0]")
    gamedyn("fit", "--config", CONFIG, *more, "--trainer.default_root_dir", "run").ok()
    fitted, simulated = (
        table("sample", "run", "--n", 4000),
        table("simulate", "--config", CONFIG, "--n", 4000),
    )
    assert fitted.sum(1) == pytest.approx(1, abs=1e-6) and simulated.sum(1) == pytest.approx(1, abs=1e-6)
    assert fitted.mean(0) == pytest.approx(simulated.mean(0), abs=0.01)
    assert table("equilibria", "--config", CONFIG)[0] == pytest.approx(1 / 3)
    (tmp_path / "points.csv").write_text("scissors,rock,paper\n0.2,0.5,0.3\n")
    assert table("push", "run", "--points", "points.csv", "--t", 0)[0] == pytest.approx([0.5, 0.3, 0.2])
    page = (tmp_path / "run/report.html").read_text("utf-8")
    assert "(0.3333, 0.3333, 0.3333)" in page and '"triangles": [[0, 1, 2]]' in page


@pytest.mark.parametrize(
    ("payoffs", "asked", "names", "is_triangle", "is_whole"),
    [
        (CYCLE, None, ["x1", "x2", "x3"], True, True),
        (CYCLE, ["x3", "x1"], ["x3", "x1"], False, True),
        (np.eye(2), None, ["x1"], False, True),
        ([np.eye(2)] * 2, None, ["x1", "x3"], False, True),
        (UNEVEN, None, ["x3", "x4", "x5"], True, False),
        (np.eye(5), None, ["x1", "x2"], False, False),
    ],
)
def test_pictures_leave_out_the_shares_that_follow_from_the_others(
    payoffs, asked, names, is_triangle, is_whole
):
    shown = Projection(SDE.of(Replicator(payoffs, 0)).domain, asked, most=2)
    assert (shown.names, shown.is_triangle, not shown.note) == (names, is_triangle, is_whole)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Replicator([[1, 2, 3], [4, 5, 6]], 0), "2 by 3. Give a square"),
        (lambda: Replicator([UNEVEN[0], np.transpose(UNEVEN[1])], 0), "2 by 3 and 3 by 2"),
        (lambda: Replicator([CYCLE] * 3, 0), "two matrices"),
        (lambda: Replicator([[1, 2], [3]], 0), "payoffs has 2 rows, but row 2"),
        (lambda: Replicator([[1]], 0), "at least 2 actions"),
        (lambda: Replicator([[0] * 1001] * 1001, 0), "limit of 1,000"),
        (lambda: Replicator(CYCLE, ["x1", "x2", "x3"]), "the same entry"),
        (lambda: Replicator(CYCLE, 0, -1), "exploration must not be negative"),
        (lambda: Replicator(CYCLE, 0, strategies=["a", "b"]), "each of the 3 actions"),
        (lambda: setattr(Replicator(CYCLE, 0), "lower", 0.1), "takes no lower"),
        (lambda: type("Own", (Replicator,), {"payoffs": print})(CYCLE, 0), "follows its matrices"),
        (lambda: Dirichlet([1, 0]), "from 0.001"),
        (lambda: Dirichlet([1, 2]).check(Replicator(CYCLE, 0)), "a list of 3"),
        (lambda: Dirichlet(1).check(Kopel(2, 0)), "only a Replicator"),
        (lambda: Normal(0.3, 0.1).check(Replicator(CYCLE, 0)), "Use Dirichlet"),
        (lambda: Point([0.5, 0.5, 0]).check(Replicator(CYCLE, 0)), "0 for x3.*above 0"),
        (lambda: Samples([[0.33] * 3, [20, 30, 50]]).check(Replicator(CYCLE, 0)), "Row 2.*add up to 100"),
    ],
)
def test_what_makes_no_sense_is_refused(build, message):
    with pytest.raises(gd.InputError, match=message):
        build()


@QUICK
@given(
    st.recursive(st.sampled_from([0, 1.5, "2", None, "a"]), lambda x: st.lists(x, max_size=3), max_leaves=12)
)
def test_any_nesting_is_a_game_or_an_input_error(payoffs):
    with contextlib.suppress(gd.InputError):
        game = Replicator(payoffs, 0.1)
        assert gd.games.rebuild(game.spec()).spec() == game.spec()
