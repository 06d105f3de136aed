"""The density of a population, and of other drifts that change with time, apart from any map."""

import math
from dataclasses import replace

import pytest
import torch
from fitting import density_problem
from torch.distributions import Normal

from lightning_gamedyn import initial
from lightning_gamedyn.density.auto import best_product
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.flow.base import sobol_cube
from lightning_gamedyn.games import Formula, Population


def density(game, start, t, draws):
    """Return the density, given rough draws at any time in place of the map's."""
    sde = SDE.of(game)
    sde = replace(sde, drift=sde.drift.following(lambda s: Population(draws(s))))
    return best_product(density_problem(sde, start, [(t * k / 8, draws(t * k / 8)) for k in range(9)], 0.2))


def congestion(t, variance, push=1.0):
    """Return the law under the drift push - x - 2 E(x) and a sigma of 0.5, from a mean of 2."""
    mean = push / 3 + (2 - push / 3) * math.exp(-3 * t)
    return Normal(mean, math.sqrt(1 / 8 + (variance - 1 / 8) * math.exp(-2 * t)))


def test_a_grid_is_its_own_population():
    # The logit equilibrium has the mean 154.26 (Anderson, Goeree and Holt), and the draws have 140.
    game = Formula(["E(min(x1, x1')) - x1/4"], 14.8**0.5, lower=110, upper=170)
    found = density(game, initial.Uniform(110, 170), 600, lambda t: 110 + 60 * sobol_cube(256, 1))
    x = torch.linspace(110.05, 169.95, 600, dtype=torch.float64)[:, None]
    assert (found.log_prob(x).exp() @ x).item() / 10 == pytest.approx(154.26, abs=0.01)
    assert found.error < 1e-3


@pytest.mark.parametrize(
    ("start", "variance", "is_exact"),
    [(initial.Normal(2, 0.2), 0.04, True), (initial.Uniform(1.9, 2.1), 0.04 / 12, False)],
)
def test_a_wrong_mean_field_is_left_aside_or_owned_up_to(start, variance, is_exact):
    game, cube = Formula("x*(1 - 2*E(x')) - x^2/2", 0.5, players=2), sobol_cube(1024, 2)
    found = density(game, start, 1, lambda t: congestion(t, variance, push=1.1).icdf(cube))
    exact = congestion(1, variance)
    x = exact.icdf(cube)
    error = (found.log_prob(x) - exact.log_prob(x).sum(1)).expm1().abs().mean().item() / 2
    assert error < 1e-5 if is_exact else error > 0.03
    assert found.error == pytest.approx(error, rel=0.2, abs=1e-5)


def test_an_affine_drift_that_changes_with_time_has_a_closed_form():
    def exact(t):
        return Normal(math.exp(-(t**2) / 2), math.sqrt(math.exp(-(t**2)) * (0.04 + t)))

    cube, game = sobol_cube(256, 1), Formula(["-t*x1^2/2"], "exp(-t^2/2)")
    found, x = (
        density(game, initial.Normal(1, 0.2), 1.5, lambda t: exact(t).icdf(cube)),
        exact(1.5).icdf(cube),
    )
    torch.testing.assert_close(found.log_prob(x), exact(1.5).log_prob(x)[:, 0], atol=1e-5, rtol=0)
    assert found.error == 0
