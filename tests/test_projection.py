"""The map's derivatives, Ĝ and b, against autograd and dense matrices."""

from dataclasses import replace

import pytest
import torch
from fitting import begin, domain_of, problem
from torch import nn

from lightning_gamedyn import MLP
from lightning_gamedyn.flow.evaluation import Evaluation
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.network import Network, NetworkSegment
from lightning_gamedyn.flow.ridges import Ridges, RidgeSegment
from lightning_gamedyn.flow.starts import base_of
from lightning_gamedyn.games import Formula, Kopel
from lightning_gamedyn.group import Group
from lightning_gamedyn.initial import Normal, Uniform
from lightning_gamedyn.solver.ensemble import Ensemble
from lightning_gamedyn.solver.network.ansatz import NetworkAnsatz
from lightning_gamedyn.solver.projection import Projection
from lightning_gamedyn.solver.ridge.ansatz import RidgeAnsatz
from lightning_gamedyn.solver.ridge.gram import GramFactors
from lightning_gamedyn.solver.ridge.pursuit import pair_ridges
from lightning_gamedyn.solver.ridge.regression import Objective, ObliqueRidges, Regression
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.statistics import first_statistics
from lightning_gamedyn.solver.velocity import Velocity

WALLS = {"lower": [0, None], "upper": [1.5, None]}


class Timed(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.gain = nn.Linear(2, 2), nn.Parameter(torch.ones(2))

    def forward(self, t, x):
        return self.gain * torch.sin(self.layer(x) + t)


def random(*shape):
    return torch.randn(shape, dtype=torch.float64)


SCHEMES = {"one step": (1, "euler"), "three steps": (3, "euler"), "midpoint": (1, "midpoint")}


def build(kind, game, count=64, scored=True, **settings):
    """Return a projection on a small segment, a θ away from the identity, and the samples with their law."""
    torch.manual_seed(0)
    pair = random(2).new_tensor
    frame = Frame(pair([0.5, 0.4]), pair([0.2, 0.2]), pair([[1.1, 0.2], [0.2, 1.1]]), game.lower, game.upper)
    task = problem(game, **{"products": "float64"} | settings)
    if kind == "affine":
        segment = RidgeSegment(frame, Ridges(*[random(2, 0)] * 3, random(0), random(0)))
        ansatz = RidgeAnsatz(task)
    elif kind == "ridges":
        ridges = Ridges(
            random(2, 3), 0.5 + random(2, 3).abs(), random(2, 4) / 2, random(4), 0.5 + random(4).abs()
        )
        segment, ansatz = RidgeSegment(frame, ridges), RidgeAnsatz(task)
    else:
        network = Network(Timed() if kind == "timed" else MLP(5, 2), 2)
        if network.mlp:
            network.module[-1].weight /= 300  # so that a θ of 0.04 keeps the map near the identity
        segment = NetworkSegment(frame, network, *SCHEMES.get(kind, (2, "rk4")))
        ansatz = NetworkAnsatz(task, segment.network)
    start = base_of(Normal([0.5, 0.4], 0.2), domain_of(game))
    ensemble = Ensemble.draw(start, count, 0, scored, Group())
    state = State(0.0, 0 * frame.scale, first_statistics(ensemble, task.sde, 1.0), 1.0, None, False)
    velocity = Velocity(task, frame, ensemble, state, 0.0)
    velocity.ensemble, velocity.s = ensemble, frame.standard(ensemble.x)  # with no sample down-weighted
    return Projection(ansatz, velocity, segment), 0.04 * random(segment.size), ensemble, start


def right_side(projection, theta):
    return projection.right_side(0.0, theta, projection.metric(theta)).b


def log_density(segment, theta, start, x):
    """Return the image's log-density at T(x), by autograd through the ODE solve alone."""
    y = segment.forward(x, theta)
    rows = [torch.autograd.grad(total, x, create_graph=True)[0] for total in y.sum(0)]
    jacobian = torch.stack(rows, dim=1)
    return y, start.log_prob(x) - jacobian.det().log(), jacobian


kinds = pytest.mark.parametrize("kind", ["affine", "ridges", "mlp", "one step", "timed"])
walled = pytest.mark.parametrize("walls", [{}, WALLS], ids=["free", "walled"])


@kinds
def test_a_new_segment_is_the_identity(kind):
    projection, theta, ensemble, _ = build(kind, Kopel(2, 0.3))
    assert torch.equal(projection.segment.forward(ensemble.x, 0 * theta), ensemble.x)


@walled
@pytest.mark.parametrize("kind", ["ridges", "mlp", *SCHEMES])
def test_closed_form_derivatives_match_autograd(kind, walls):
    projection, theta, ensemble, _ = build(kind, Kopel(2, 0.3, **walls))
    segment, s = projection.segment, projection.velocity.s
    closed = segment.evaluation(s).transport(theta, ensemble.score)
    torch.testing.assert_close(closed, Evaluation(segment.shift, s).transport(theta, ensemble.score))


def test_the_written_out_network_is_the_module():
    network, s = Network(MLP(7, 3), 3), random(20, 3)
    theta = 0.1 * random(sum(network.sizes))
    expected = network.evaluate(s[0, 0], s, theta) - network.module(s)
    torch.testing.assert_close(network(s[0, 0], s, theta), expected)


@kinds
@walled
def test_the_inverse_and_its_volume_are_those_of_the_forward_map(kind, walls):
    projection, theta, ensemble, start = build(kind, Kopel(2, 0.3, **walls))
    y, _, jacobian = log_density(projection.segment, theta, start, ensemble.x.clone().requires_grad_())
    x, log_det = projection.segment.inverse(y.detach(), theta)
    torch.testing.assert_close((x, log_det), (ensemble.x, jacobian.det().log()))


@kinds
@walled
@pytest.mark.parametrize("chunk_size", [None, 1])
def test_the_metric_and_b_match_dense_matrices(kind, walls, chunk_size):
    game = Kopel(2, 0.5, **walls)
    projection, theta, ensemble, start = build(kind, game, 40, chunk_size=chunk_size)
    segment, scale = projection.segment, projection.segment.frame.scale
    dense = torch.autograd.functional.jacobian(lambda at: segment.forward(ensemble.x, at) / scale, theta)
    metric, v = projection.metric(theta), random(len(theta))
    gram = torch.einsum("n,nip,niq->pq", ensemble.weight, dense, dense)
    torch.testing.assert_close(metric(v) - metric.damping * v, gram @ v)

    x = ensemble.x.clone().requires_grad_()
    y, log_rho, jacobian = log_density(segment, theta, start, x)
    score = torch.linalg.solve(jacobian.mT, torch.autograd.grad(log_rho.sum(), x)[0])
    velocity = (game.drift(y, 0.0) - game.sigma**2 / 2 * score) / scale
    expected = torch.einsum("n,nip,ni->p", ensemble.weight, dense, velocity)
    torch.testing.assert_close(right_side(projection, theta), expected)


@walled
def test_the_rate_solves_the_dense_system_in_one_iteration(walls):
    projection, theta, *_ = build("ridges", Kopel(2, 0.5, **walls), 512)
    rate = projection(0.0, theta)
    gram = torch.stack([rate.metric(v) for v in torch.eye(len(theta), dtype=torch.float64)])
    torch.testing.assert_close(
        rate.value, torch.linalg.solve(gram, right_side(projection, theta)), rtol=1e-5, atol=1e-6
    )
    assert rate.solve.iterations == 1


@walled
@pytest.mark.parametrize("kind", ["ridges", "mlp", *SCHEMES])
def test_the_weak_forms_closed_derivatives_match_autograd(kind, walls):
    projection, theta, *_ = build(kind, Kopel(2, 0.3, **walls))
    segment, s, weight, cross = projection.segment, projection.velocity.s, random(64, 2), random(64, 2, 2)
    cross.diagonal(dim1=1, dim2=2).zero_()
    closed, automatic = (
        evaluation.divergence(theta, weight, cross)
        for evaluation in (segment.evaluation(s), Evaluation(segment.shift, s))
    )
    torch.testing.assert_close((closed.shift, closed.b), (automatic.shift, automatic.b))
    torch.testing.assert_close(closed.stretch(weight), automatic.stretch(weight))


def test_in_many_dimensions_probes_stand_in_for_the_inverse_jacobian():
    torch.manual_seed(0)
    d, ones = 12, torch.ones(12, dtype=torch.float64)
    ridges = Ridges(random(d, 3), 0.5 + random(d, 3).abs(), random(d, 5) / 3, random(5), ones[:5])
    segment = RidgeSegment(Frame(0 * ones, ones, ones.diag(), -3 * ones, torch.inf * ones), ridges)
    s, theta = random(4096, d).clamp(min=-2.9), 0.04 * random(segment.size)
    weight, v = ones.expand(4096, d) / 4096, random(4096, d)
    probed, exact = (
        p.divergence(theta, weight) for p in (segment.evaluation(s), Evaluation(segment.shift, s))
    )
    torch.testing.assert_close(probed.stretch(v), exact.stretch(v))
    change = exact.b - segment.evaluation(s).first_divergence(weight)
    assert (probed.b - exact.b).norm() < 0.1 * change.norm()


@kinds
@walled
@pytest.mark.parametrize("scored", [True, False], ids=["strong", "weak"])
def test_float32_products_give_the_same_b_and_metric(kind, walls, scored):
    found = []
    for products in ("float64", "float32"):
        projection, theta, *_ = build(kind, Kopel(2, 0.5, **walls), 256, scored, products=products)
        found.append(torch.cat([right_side(projection, theta), projection.metric(theta)(theta)]))
    assert not torch.equal(*found)
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)


def test_layer_factors_save_iterations():
    projection, theta, *_ = build("mlp", Kopel(2, 0.5), 512, max_iterations=8, linear_tolerance=1e-12)
    metric = projection.metric(theta)
    b = right_side(projection, theta)

    def energy(precondition):
        x = projection._solve(replace(metric, precondition=precondition), b).value
        return x @ metric(x) / 2 - x @ b

    assert energy(metric.precondition) < energy(torch.clone)


@kinds
@walled
def test_the_weak_form_agrees_with_the_strong_one(kind, walls):
    game = Kopel(2, 0.5, **walls)
    strong, weak = (right_side(*build(kind, game, 2**14, scored)[:2]) for scored in (True, False))
    assert (strong - weak).norm() < 2e-3 * strong.norm()


@kinds
def test_in_a_potential_game_b_is_minus_the_free_energys_gradient(kind):
    potential = "-x1^4 - x2^2 + x1*x2"
    game = Formula([potential] * 2, sigma=0.4)
    projection, theta, ensemble, start = build(kind, game, 2**14)
    at = theta.clone().requires_grad_()
    y, log_rho, _ = log_density(projection.segment, at, start, ensemble.x.clone().requires_grad_())
    free_energy = ensemble.weight @ (0.4**2 / 2 * log_rho - game.payoffs(y, 0.0)[:, 0])
    # b is in standard units, whose length is 0.2.
    gradient = torch.autograd.grad(free_energy, at)[0] / 0.2**2
    assert (right_side(projection, theta) + gradient).norm() < 2e-3 * gradient.norm()


@walled
@pytest.mark.parametrize("scored", [True, False], ids=["strong", "weak"])
def test_oblique_features_are_fitted_to_the_solvers_own_objective(walls, scored):
    projection, theta, ensemble, _ = build("ridges", Kopel(2, 0.5, **walls), 512, scored)
    base, velocity = projection.segment, projection.velocity
    ridges = ObliqueRidges.of(base)
    rate = projection(0.0, 0 * theta)
    samples, damping = replace(ensemble, x=velocity.s), projection.ansatz.damping(velocity)
    fit = Regression(
        base, ridges, Objective(samples, rate.side.target, velocity.form.by_parts, 1e-9, damping)
    )
    rate = Projection(projection.ansatz, velocity, fit.segment)(0.0, 0 * theta)
    torch.testing.assert_close(fit.theta, rate.value.view(-1, 2)[3:7], rtol=1e-5, atol=1e-6)

    nudge = 1e-5 * random(3, 4)
    ahead, behind = (
        fit.with_ridges(replace(ridges, weights=ridges.weights + sign * nudge)).loss for sign in (1, -1)
    )
    assert (behind - ahead) / 4 == pytest.approx(float((fit.gradient() * nudge).sum()), rel=1e-3)


def test_pair_features_lie_on_the_strategies_that_depend_on_each_other():
    ones = torch.ones(5, dtype=torch.float64)
    precision = ones.diag()
    precision[1, 3] = precision[3, 1] = -0.4
    values, axes = torch.linalg.eigh(precision)
    frame = Frame(0 * ones, ones, axes * values.sqrt() @ axes.T, -torch.inf * ones, torch.inf * ones)
    normals = frame.whitening @ pair_ridges(frame).weights[:-1]
    assert normals.shape == (5, 8) and normals[[0, 2, 4]].abs().max() < 1e-12


def test_the_logged_residual_of_an_exact_solve_is_measured(monkeypatch):
    def logged():
        return begin(Kopel(2, 0.1), Uniform(0, 1), 0.1, samples=256).step()["solver/cg_residual"]

    assert 0 < logged() < 1e-5
    exact = GramFactors.__call__
    monkeypatch.setattr(GramFactors, "__call__", lambda self, b: 0.9 * exact(self, b))
    assert logged() == pytest.approx(0.1, rel=1e-3)
