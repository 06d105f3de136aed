import pytest
import torch
from own_classes import Wells

from lightning_gamedyn.dynamics import SDE, Box
from lightning_gamedyn.games import Formula, Game, Kopel, Quadratic


class OwnDrift(Game):
    matrix = torch.tensor([[-1.0, 0.5], [0.0, -2.0]], dtype=torch.float64)

    def payoffs(self, x, t):
        return x * (x @ self.matrix.T) - self.matrix.diagonal() * x**2 / 2

    def drift(self, x, t):
        return x @ self.matrix.T


GAMES = [
    Formula(["sin(t)*x1*x2 - x1^2", "3*x2"], 0.1),
    Kopel(3, 0.1),
    Quadratic([[-1, 2], [0, -1]], 1, 0.1),
    Wells(),
    OwnDrift(2, 0.1),
]


@pytest.mark.parametrize("game", GAMES, ids=lambda game: type(game).__name__)
def test_the_drift_answers_in_the_precision_of_its_points(game):
    sde, x = SDE.of(game), torch.rand(5, game.dim, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(sde.drift(x, 0.3), game.drift(x.double(), 0.3).float())
    assert sde.diffusion.increment(x, 0.3, 0.01, x).dtype == torch.float32


def test_the_equation_keeps_the_noise_and_the_walls_that_it_was_made_with():
    game = Kopel(2, 0.1, lower=0)
    sde = SDE.of(game)
    game.sigma[0], game.lower[0] = 5, -1
    assert sde.diffusion.sigma.tolist() == [0.1, 0.1] and sde.domain.lower.tolist() == [0, 0]


def test_a_mirror_flips_an_axis_for_an_odd_number_of_walls():
    unit = Box(["x"], torch.zeros(1), torch.ones(1))
    folded, sign = unit.reflect(torch.tensor([[-0.25], [2.5]]))
    assert folded.flatten().tolist() == [0.25, 0.5]
    assert sign.flatten().tolist() == [-1, 1]
