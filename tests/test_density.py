"""The density, and its estimate of its own error, against laws that are known."""

import math
import warnings

import lightning as L
import numpy as np
import pytest
import torch
from fitting import QUIET, density_problem, draws, gaussian, solve
from own_classes import Wells
from scipy import integrate, stats
from torch import distributions
from torch.special import ndtr

import lightning_gamedyn as gd
from lightning_gamedyn.density.closed_form import ClosedForm
from lightning_gamedyn.density.grid.finite_volumes import mesh
from lightning_gamedyn.density.grid.method import LogSpline
from lightning_gamedyn.density.paths.ends import PathEnds, step_error
from lightning_gamedyn.density.paths.features import directions
from lightning_gamedyn.density.paths.method import fit_paths
from lightning_gamedyn.density.problem import independent_blocks
from lightning_gamedyn.density.two_sample import cell_distance, dependence, errors_of_rivals
from lightning_gamedyn.diagnostics.verdict import judge
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.games import Formula, Kopel, Quadratic
from lightning_gamedyn.initial import Normal, Point, Samples, Uniform
from lightning_gamedyn.simulate.driver import step_work
from lightning_gamedyn.simulate.time_grid import time_grid

pytestmark = pytest.mark.filterwarnings("error::lightning_gamedyn.AccuracyWarning")

ROUGH = {"samples": 512, "tolerance": 0.04}  # the map only says where the mass is
SPIRAL = Quadratic([[-1, 2, 0], [-2, -0.5, 1], [0.5, 0, -2]], [1, 0, -1], [0.4, 0.2, 0.3])


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def box(low, high, cells):
    """Return the middles of equal cells, and their volume."""
    lines = [
        a + (b - a) * (torch.arange(cells).double() + 0.5) / cells for a, b in zip(low, high, strict=True)
    ]
    return torch.cartesian_prod(*lines).view(-1, len(low)), math.prod(np.subtract(high, low) / cells)


def check(law, energy, low, high, cells, limit):
    """Hold a law against the density ``exp(energy)``, normalised over a box, by quadrature."""
    x, volume = box(low, high, cells)
    claimed, true = law.log_prob(x).exp() * volume, energy(x).softmax(0)
    error = (claimed - true).abs().sum().item() / 2
    assert error < limit
    assert error <= 2 * law.density_error + 0.002 and law.density_error <= 3 * error + 0.01
    assert claimed.sum() == pytest.approx(1, abs=0.005)
    assert law.log_prob(law.sample((5000,), seeded())).isfinite().all()


def problem_of(game, start, t, tolerance=0.01):
    sde = SDE.of(game)
    x = torch.randn(512, game.dim, dtype=torch.float64, generator=seeded())
    return density_problem(sde, start, [(0.0, x), (t, x)], tolerance)


@pytest.mark.parametrize("std", [0.3, 0])
def test_a_linear_game_has_its_normal_law_far_into_the_tails(std):
    solution = solve(SPIRAL, Normal([1, 0, 2], std), 2.0, **ROUGH)
    x = 5 * torch.randn(50, 3, dtype=torch.float64, generator=seeded())
    for t in (0.01, 2.0):
        law = solution.at(t)
        torch.testing.assert_close(law.log_prob(x), gaussian(SPIRAL, [1, 0, 2], std, t).log_prob(x))
        assert law.density_error == 0


def test_a_table_in_a_linear_game_gives_a_mixture():
    points = torch.randn(40, 3, dtype=torch.float64, generator=seeded())
    law, x = solve(SPIRAL, Samples(points), 0.3, **ROUGH).at(0.3), points[:9] / 2
    bumps = torch.stack([gaussian(SPIRAL, point.numpy(), 0, 0.3).log_prob(x) for point in points])
    torch.testing.assert_close(law.log_prob(x), bumps.logsumexp(0) - math.log(40))


@pytest.mark.parametrize(("wall", "touched"), [(-0.9, True), (-2.0, False)])
def test_the_closed_form_is_refused_if_a_wall_is_touched_even_in_passing(wall, touched):
    # In one turn the mean dips to -1, and comes back.
    game = Quadratic([[0, -1], [1, 0]], 0, 0.05, lower=[wall, None])
    objection = ClosedForm().objection(problem_of(game, Normal([1, 0], 0.05), 6.28))
    assert objection == ("the law comes near a wall" if touched else None)


@pytest.mark.parametrize("t", [25.0, 75.0])
def test_two_wells_rest_at_gibbs_law_however_long_the_horizon(t):
    game = Formula(["x1^2/2 - x1^4/4 + x1/5"], sigma=0.9)
    law = solve(game, Uniform(-0.5, 0), t, **ROUGH).at(t)
    check(law, lambda x: 2 * game.payoffs(x, 0.0)[:, 0] / 0.9**2, [-4], [4], 2000, 0.002)


def test_a_thin_layer_on_a_wall_is_right_up_to_the_wall():
    law = solve(Formula(["-x1"], 0.1, lower=0, upper=1), Uniform(0, 1), 2.0, **ROUGH).at(2.0)
    x = torch.tensor([[0], [0.001], [0.02]], dtype=torch.float64)
    torch.testing.assert_close(law.log_prob(x), math.log(200) - 200 * x[:, 0], atol=0.01, rtol=0)
    assert law.score(x).flatten().tolist() == pytest.approx([-200] * 3, rel=0.02)


@pytest.mark.parametrize("t", [0.002, 0.5])
def test_the_edges_of_a_uniform_start_spread_as_they_should(t):
    shrink, noise = math.exp(-t), math.sqrt(0.045 * (1 - math.exp(-2 * t)))
    law = solve(Quadratic([[-1]], 0, 0.3), Uniform(0, 1), t, **ROUGH).at(t)
    check(law, lambda x: (ndtr(x / noise) - ndtr((x - shrink) / noise)).log()[:, 0], [-1], [2], 3000, 0.001)


def test_a_table_beside_a_wall_is_blurred_and_mirrored():
    points = torch.rand(30, 2, dtype=torch.float64, generator=seeded())
    law = solve(Quadratic(torch.zeros(2, 2), 0, 0.2, lower=[0, None]), Samples(points), 0.5, **ROUGH).at(0.5)
    images = torch.cat([points, points * torch.tensor([-1, 1])])
    check(law, lambda x: (-torch.cdist(x, images).square() / 0.04).logsumexp(1), [0, -1], [2, 2], 150, 0.003)


def test_a_pulse_in_time_is_not_stepped_over():
    game = Formula(["20*exp(-((t - 3)/0.05)^2)*x1 - x1^2/2"], 0.5)
    mean = integrate.quad(lambda s: 20 * math.exp(-(((s - 3) / 0.05) ** 2) + s - 3.3), 2.5, 3.3)[0]
    law = solve(game, Normal(0, 0.125**0.5), 3.3, **ROUGH).at(3.3)
    check(law, lambda x: -4 * (x[:, 0] - mean) ** 2, [-2], [4], 1000, 0.003)


def test_a_ring_that_turns_keeps_gibbs_law():
    well = "-(x1^2 + x2^2 - 1)^2/4"
    game = Formula([f"{well} - 2*x1*x2", f"{well} + 2*x1*x2"], 0.7)
    law = solve(game, Normal(0, 0.6), 4.0, **ROUGH).at(4.0)
    check(law, lambda x: -((x.square().sum(1) - 1) ** 2) / 2 / 0.49, [-2.5] * 2, [2.5] * 2, 100, 0.005)


@pytest.fixture(scope="module")
def neighbours():
    common = "-(x1^4 + x2^4 + x3^4)/4 + x1^2/2 - (x1 - x2)^2/4 - (x2 - x3)^2/4"
    model = gd.GameDynamics(Formula([common] * 3, 1.0, lower=[None, None, 0]), Normal(0, 0.7), 4.0, **ROUGH)
    trainer = L.Trainer(**QUIET)
    trainer.fit(model)
    return model, trainer


def test_three_coupled_players_with_a_wall_get_their_density_from_paths(neighbours):
    model, _ = neighbours
    check(
        model.solution.at(4.0), lambda x: 2 * model.game.payoffs(x, 0.0)[:, 0], [-3, -3, 0], [3] * 3, 48, 0.04
    )


def test_a_density_from_paths_has_its_score_and_falls_off(neighbours):
    law = neighbours[0].solution.at(4.0)
    x = law.sample((3,), seeded()).double().requires_grad_()
    assert torch.autograd.gradcheck(law.log_prob, x, eps=1e-5, atol=1e-4)
    torch.testing.assert_close(torch.autograd.grad(law.log_prob(x).sum(), x)[0], law.score(x))
    rays = torch.randn(200, 3, dtype=torch.float64, generator=seeded())
    rays = torch.cat([rays[:, :2], rays[:, 2:].abs()], 1) / rays.norm(dim=1, keepdim=True)
    far = torch.stack([law.log_prob(rays * distance) for distance in (10, 100, 1e4, 1e30)])
    assert (far[0] < -12).all() and (far.diff(dim=0) < 0).all()


def test_a_loaded_run_has_the_same_density_whether_it_was_stored_or_is_found_again(neighbours, tmp_path):
    model, trainer = neighbours
    law, x = model.solution.at(4.0), torch.rand(20, 3, generator=seeded())
    expected = law.log_prob(x)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    stored, again = gd.load(tmp_path), gd.load(tmp_path)
    assert list(stored.densities.chosen) == [4.0] and stored.checks["density"].value == law.density_error
    again.densities.chosen.clear()
    for solution in (stored, again):
        with torch.inference_mode():
            assert torch.equal(solution.at(4.0).log_prob(x), expected)
        assert solution.at(4.0).density_error == law.density_error
        assert solution.at(4.0).score(x).isfinite().all()


class Seasons(Wells):
    def payoffs(self, x, t):
        return super().payoffs(x, t) + math.sin(t) * x


def test_a_game_that_cannot_be_traced_keeps_its_last_density_and_needs_its_code_for_others(tmp_path):
    model, trainer = gd.GameDynamics(Seasons(2.0), Normal(0, 0.5), 0.3, **ROUGH), L.Trainer(**QUIET)
    trainer.fit(model)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    x, bare, whole = torch.tensor([[0.3], [-1.0]]), gd.load(tmp_path), gd.load(tmp_path, game=Seasons(2.0))
    assert torch.equal(bare.at(0.3).log_prob(x), model.solution.at(0.3).log_prob(x))
    assert torch.equal(whole.at(0.2).log_prob(x), model.solution.at(0.2).log_prob(x))
    with pytest.warns(gd.AccuracyWarning, match="not measured.*game="):
        torch.testing.assert_close(bare.at(0.2).log_prob(x), whole.at(0.2).log_prob(x), atol=0.3, rtol=0)
    assert math.isnan(bare.at(0.2).density_error)
    with pytest.raises(gd.InputError, match="different game"):
        gd.load(tmp_path, game=Seasons(3.0))


def test_strategies_that_never_meet_are_solved_apart():
    game = Formula(
        ["-x1^4/4 - x1*x3", "-x2^2", "x3*x1 - x3^2", "-x4^2 + x4*x2*max(0, 1 - 50*abs(t - 0.77))", "-x5^4"],
        1.0,
    )
    assert independent_blocks(problem_of(game, Normal(0, 1), 1.0)) == [[0, 2], [1, 3], [4]]
    assert independent_blocks(problem_of(game, Samples(torch.eye(5)), 1.0)) == [[0, 1, 2, 3, 4]]


def test_ten_independent_players_are_as_right_as_one():
    law = solve(Formula([f"-x{i}^4/4" for i in range(1, 11)], 1.0), Normal(0, 0.7), 4.0, **ROUGH).at(4.0)
    x = law.sample((500,), seeded()).double()
    true = stats.gennorm(4, scale=2**0.25).logpdf(x).sum(1)
    assert np.abs(law.log_prob(x).numpy() - true).max() < 0.01 and law.density_error < 0.001


def test_without_noise_the_error_is_measured_along_the_paths():
    solution = solve(Formula(["-x1^4/4"], 0), Normal(0, 0.7), 1.0, samples=256, tolerance=0.1)
    x, volume = box([-1.5], [1.5], 6000)
    stretch = (1 - 2 * x[:, 0] ** 2).clamp(min=1e-12) ** -0.5
    true = distributions.Normal(0.0, 0.7).log_prob(x[:, 0] * stretch).exp() * stretch**3
    error = (solution.at(1.0).log_prob(x).exp() - true).abs().sum().item() * volume / 2
    assert solution.at(1.0).density_error == pytest.approx(error, rel=0.2, abs=0.002)


def test_a_density_that_is_far_off_says_so_everywhere():
    # With no noise, all that started below t lies on the wall itself.
    piled = solve(Formula(["-x1"], 0, lower=0), Uniform(0, 1), 0.3, samples=512)
    assert judge(piled).density == "skipped" and "not checked" in judge(piled).headline
    for ask in (piled.at(0.3).log_prob, piled.at(0.3).score):
        with pytest.warns(gd.AccuracyWarning, match="off by about 3.\\..% in total variation"):
            ask(torch.tensor([[0.5]]))
    assert piled.at(0.3).density_error == pytest.approx(0.3, abs=0.03)
    assert judge(piled).headline == "This run's draws can be trusted, but its density cannot"
    assert piled.density_warning == piled.checks["density"].message and piled.warnings == []


def test_the_mass_that_escapes_is_missing_from_the_density():
    game = Kopel(2, 0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.AccuracyWarning)
        solution = solve(game, Uniform(0, 1), 2.5, samples=512, tolerance=0.005)
    paths = torch.rand(60_000, 2, generator=(generator := seeded()))
    for _ in range(500):
        paths += 0.005 * game.drift(paths, 0.0) + 0.1 * 0.005**0.5 * torch.randn(
            60_000, 2, generator=generator
        )
    x, volume = box([-0.5] * 2, [1.5] * 2, 300)
    lost = 1 - (paths.abs() < 1.5).all(1).double().mean().item()
    assert 1 - solution.at(2.5).log_prob(x).exp().sum().item() * volume == pytest.approx(lost, abs=6e-4)
    assert lost > 7e-4 and draws(solution, 2.5).isfinite().all()


def test_a_fit_that_goes_on_forgets_its_verdict_on_the_density():
    model = gd.GameDynamics(Quadratic([[-1]], 0, 0.5), Normal(0, 1), 0.2, **ROUGH)
    L.Trainer(**QUIET, max_steps=1).fit(model)
    assert model.solution.check_density().status == "passed" and not model.finished
    L.Trainer(**QUIET).fit(model)
    assert judge(model.solution).density == "skipped"


def test_long_paths_are_split_only_once_they_would_forget_their_parent():
    fast = PathEnds(problem_of(Quadratic(-torch.eye(8), 0, 2**0.5), Point(3), 200.0, tolerance=0.05))
    x = fast.first(20_000)[0]
    assert fast.plan.times[0] > 150 and x.std() == pytest.approx(1, abs=0.02) and x.mean().abs() < 0.01
    walks = Quadratic(torch.diag(torch.tensor([-1.0, *[0] * 7])), 0, 1.0)
    assert PathEnds(problem_of(walks, Point(0), 300.0, tolerance=0.05)).plan.times[0] == 0


def test_paths_that_a_long_step_throws_out_do_not_shorten_the_later_steps():
    sde = SDE.of(Formula(["-(x1^2 - 1)^2/4 + 0.1*x1"], sigma=0.4))
    x = torch.full((512, 1), -1.0, dtype=torch.float64)
    x[:20] = 30.0
    assert len(time_grid(sde, x, 40.0, 0.003, torch.Generator().manual_seed(0))) < 1000


def test_the_error_of_long_steps_is_that_of_heuns_variance():
    # Heun's steps of h leave an Ornstein-Uhlenbeck process with this share of its variance.
    h, sde = 0.5, SDE.of(Quadratic([[-1]], 0, 2**0.5))
    share = 2 * h * (1 - h / 2) ** 2 / (1 - (1 - h + h * h / 2) ** 2)
    x = torch.linspace(-6, 6, 2001)
    true = (
        torch.trapezoid((torch.tensor(stats.norm.pdf(x) - stats.norm.pdf(x, scale=share**0.5))).abs(), x) / 2
    )
    measured = step_error(sde, torch.zeros(20_000, 1), [h * k for k in range(12)], seeded())
    assert measured == pytest.approx(true.item(), rel=0.3)


def test_the_two_sample_measures_find_known_gaps():
    x, y = torch.randn(2, 100_000, 2, dtype=torch.float64, generator=seeded())
    ones = torch.ones(len(y), dtype=torch.float64)
    assert cell_distance(x, y, ones) < 0.01
    assert cell_distance(x + torch.tensor([0.2, 0]), y, ones) == pytest.approx(
        2 * stats.norm.cdf(0.1) - 1, rel=0.15
    )
    assert dependence(x, y) < 0.03 and 3 <= dependence(x, 0.5 * x + 0.75**0.5 * y) < 7
    # One rival is shifted along the first axis, and the other along the second.
    log_ratio = (0.3 * x[:, 0] - 0.045) - (0.1 * x[:, 1] - 0.005)
    assert errors_of_rivals(log_ratio, 0.0) == pytest.approx((0.119, 0.04), rel=0.25)


def test_a_poor_rival_does_not_inflate_a_right_estimate():
    x = torch.randn(200_000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    # The two are shifted in opposite ways, so their errors are far from independent.
    log_ratio, errors = (0.7 * x - 0.245) - (-0.03 * x - 0.00045), (0.274, 0.012)
    assert errors_of_rivals(log_ratio, errors[1]) == pytest.approx(errors, rel=0.1)


def test_a_dearer_game_is_given_fewer_paths():
    class Dear(gd.games.Game):
        def payoffs(self, x, t):
            return -sum((x * k).cos() / k**2 for k in range(1, 200))

    cheap, dear = (problem_of(game, Normal(0, 1), 1.0) for game in (SPIRAL, Dear(players=3, sigma=1.0)))
    work = [step_work(problem.sde, problem.snapshots[0].x, 1.0) for problem in (cheap, dear)]
    # Two drifts, each forward and back through 199 terms of four operations on three strategies.
    assert work[0] < 100 and work[1] == pytest.approx(2 * 2 * 199 * 4 * 3, rel=0.2)


@pytest.mark.parametrize(("apart", "found"), [(0.0, 0), (1.2, 1)])
def test_few_paths_show_a_mild_split_across_the_axes_and_none_in_a_normal_law(apart, found):
    generator, across = torch.Generator().manual_seed(0), torch.full((9,), 1 / 3)
    x = torch.randn(20_000, 9, generator=generator)
    x += apart * torch.randn(20_000, 1, generator=generator).sign() * across
    variances, axes = torch.linalg.eigh(x.T.cov())
    new = directions((x - x.mean(0)) @ (axes * variances.rsqrt() @ axes.T), torch.eye(9), generator)[:, 9:]
    assert new.shape[1] == found and ((across @ new).abs() > 0.98).all()


def test_a_law_that_bends_along_the_axes_is_fitted_on_them():
    z = torch.randn(2, 30_000, 3, generator=seeded()) / 2
    x = z.clone()
    for i in (1, 2):
        x[..., i] += (2 * x[..., i - 1]).sin()
    density, error = fit_paths(x[0], None, 1.0, SDE.of(SPIRAL).domain, seeded())
    ratio = (density.log_prob(x[1].double()) - distributions.Normal(0, 0.5).log_prob(z[1]).sum(1)).exp()
    true = (1 - ratio).clamp(min=0).mean().item()
    assert true < 0.04 and error / 2 < true < 2 * error and density.logit.basis.directions.shape == (3, 3)


@pytest.mark.parametrize("sizes", [(7,), (7, 5)])
def test_a_spline_is_the_same_on_a_mesh_as_point_by_point(sizes):
    generator = torch.Generator().manual_seed(0)
    nodes = [torch.rand(n, generator=generator).double().sort().values for n in sizes]
    ends = torch.tensor([[-0.1], [1.1]]).double().expand(2, len(sizes))
    spline = LogSpline(nodes, torch.randn(sizes, generator=generator).double(), ends)
    lines = [torch.linspace(-1, 2, 3 * n).double().numpy() for n in sizes]
    torch.testing.assert_close(spline.on_mesh(lines).flatten(), spline.log_prob(mesh(lines)))
