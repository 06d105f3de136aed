"""Each method answers under its own name, or says why it cannot. A solution is a value."""

import dataclasses
import math
import pickle

import pytest
import torch
from fitting import begin, gaussian, solve
from torch.distributions import ComposeTransform, TransformedDistribution

import lightning_gamedyn as gd
from lightning_gamedyn.games import Formula, Kopel, Quadratic, Replicator
from lightning_gamedyn.initial import Dirichlet, Normal, Point, Uniform
from lightning_gamedyn.io import schema
from lightning_gamedyn.simulate import Driver

ROUGH = {"samples": 512, "tolerance": 0.05}
LINEAR = Quadratic([[-2, 1], [1, -2]], [1, 0], 0.5)


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.fixture(scope="module")
def at_rest():
    return solve(LINEAR, Normal(0, 0.3), math.inf, **ROUGH)


@pytest.mark.parametrize(
    ("method", "limit"),
    [("closed_form", 1e-9), ("grid", 0.002), ("gibbs", 0.01), ("paths", 0.03), ("map", 0.005)],
)
def test_each_method_is_right_and_knows_its_error(at_rest, method, limit):
    law, exact = at_rest.at(math.inf, method=method), gaussian(LINEAR, 0, 0.3, at_rest.t_end)
    x = law.sample((5000,), seeded()).double()
    error = float((law.log_prob(x) - exact.log_prob(x)).expm1().abs().mean()) / 2
    assert law.method == method and error < limit
    assert error <= 2 * law.density_error + 0.002 and law.density_error <= 3 * error + 0.01
    assert at_rest.at(math.inf).method == "closed_form"


@pytest.mark.parametrize("method", ["auto", "closed_form", "grid", "paths", "map"])
def test_each_method_gives_the_start_at_time_0(at_rest, method):
    law, x = at_rest.at(0, method=method), torch.tensor([[0.0, 0.0], [0.3, -0.2]], dtype=torch.float64)
    torch.testing.assert_close(law.log_prob(x), gaussian(LINEAR, 0, 0.3, 0).log_prob(x), atol=0.06, rtol=0)


def test_blocks_that_differ_bear_the_last_name():
    solution = solve(Formula(["-x1^2", "-x2^4"], 0.5), Normal(0, 0.3), 0.1, **ROUGH)
    assert solution.sources() == (None, 0)
    assert solution.at(0.1).method == "grid" and solution.sources() == ("grid", 0)
    assert [factor.method for factor in solution.densities.chosen[0.1].factors] == ["closed_form", "grid"]


@pytest.mark.parametrize(
    ("game", "start", "method", "reason"),
    [
        (Kopel(2, 0.1), Normal(0.5, 0.1), "closed_form", "not affine"),
        (LINEAR, Uniform(0, 1), "closed_form", "the start is not a Normal"),
        (Kopel(3, 0.1), Normal(0.5, 0.1), "grid", "but 3 depend on each other"),
        (Kopel(2, [0.1, 0]), Normal(0.5, 0.1), "grid", "x2 has no noise"),
        (LINEAR, Point(0), "gibbs", "t_end=inf"),
        (Kopel(2, 0), Normal(0.5, 0.1), "paths", "no noise"),
    ],
)
def test_a_method_that_does_not_suit_is_refused_at_once(game, start, method, reason, monkeypatch):
    solution = solve(game, start, 0.02, **ROUGH)
    monkeypatch.delattr(Driver, "step")
    with pytest.raises(gd.InputError, match=f'"{method}" does not suit.*{reason}'):
        solution.at(0.02, method=method)


@pytest.mark.parametrize("method", ["Grid", None, ["map"]])
def test_an_unknown_method_is_refused_with_the_known_ones(at_rest, method):
    with pytest.raises(gd.InputError, match="auto, closed_form, grid, gibbs, paths, map"):
        at_rest.at(0.1, method=method)


@pytest.mark.parametrize(
    ("game", "start"),
    [
        (Kopel(2, 0.1, lower=0), Uniform(0, 1)),
        (Replicator([[0, 2, 1], [1, 0, 2], [2, 1, 0]], 0.3), Dirichlet(3)),
    ],
    ids=["walls", "shares"],
)
def test_the_maps_law_is_its_base_sent_through_its_transforms(game, start, monkeypatch):
    law = solve(game, start, 0.2, form="weak", **ROUGH).at(0.2, method="map")
    monkeypatch.delattr(Driver, "step")
    assert isinstance(law, TransformedDistribution)
    plain = TransformedDistribution(law.base_dist, law.transforms, validate_args=False)
    with torch.random.fork_rng():
        x, ours = ((torch.manual_seed(0) and each.sample((50,))) for each in (plain, law))
    torch.testing.assert_close(ours, x.float())
    torch.testing.assert_close(law.log_prob(x), plain.log_prob(x))
    z, forward = law.base_dist.sample(), ComposeTransform(law.transforms)
    jacobian = torch.autograd.functional.jacobian(forward, z)[: len(z)]
    torch.testing.assert_close(law.log_prob(forward(z)), law.base_dist.log_prob(z) - jacobian.slogdet()[1])
    assert law.expand([3]).sample((2,)).shape == (2, 3, game.dim) and law.expand(
        [3]
    ).base_dist.batch_shape == (3,)


def test_the_draws_do_not_depend_on_the_records_of_the_checks():
    solution = solve(Kopel(3, 0.1), Uniform(0, 1), 0.1, form="weak", **ROUGH)
    bare = dataclasses.replace(solution, records=())
    assert solution.sources().sde_steps > 0
    assert torch.equal(*(each.at(0.1).sample((9,), seeded()) for each in (solution, bare)))


def test_a_stored_density_keeps_its_name_and_a_named_one_is_not_stored():
    fit = begin(LINEAR, Normal(0, 0.3), 0.1, **ROUGH)
    fit.step()
    t = fit.solution.t_end
    assert fit.solution.at(t, method="grid").density_error > 0 and fit.state()["densities"]["found"] == []
    fit.check_density()
    assert schema.read_solution(fit.state(), None, None, "cpu").at(t).method == "closed_form"


def test_a_solution_stays_as_it_was_when_the_fit_goes_on():
    fit = begin(Kopel(2, 0.1), Uniform(0, 1), 1.0, **ROUGH)
    fit.step()
    early = fit.solution
    before = early.t_end, early.checks, early.at(early.t_end).sample((5,), seeded()).tolist()
    fit.step()
    fit.compare(last=True)
    assert fit.solution.t_end > early.t_end
    for kept in (early, pickle.loads(pickle.dumps(early))):
        assert (kept.t_end, kept.checks, kept.at(kept.t_end).sample((5,), seeded()).tolist()) == before
    with pytest.raises(dataclasses.FrozenInstanceError):
        early.tolerance = 0.1
