"""A game of the user's own class, stored as the operators that its payoffs ran."""

import io
import math

import lightning as L
import pytest
import torch
from fitting import QUIET
from own_classes import Wells
from torch import nn

import lightning_gamedyn as gd
from lightning_gamedyn.games.traced_game import ROWS, TracedGame, traced_game

torch.manual_seed(0)
MATRIX, NETWORK = torch.randn(3, 3), nn.Sequential(nn.Linear(3, 8), nn.Softplus(), nn.Linear(8, 3))


def filled(x, t):
    result = torch.zeros(len(x), 3, dtype=x.dtype)
    for i in range(3):
        result[:, i] = x[:, i] * x[:, i - 1]
        result[:, i] -= MATRIX[i, i].item() * x[:, i] ** 2
    return result


TRACEABLE = {
    "cournot": lambda x, t: (10 - x.sum(1, keepdim=True)).clamp(min=0) * x - x**1.5,
    "float32 matrix": lambda x, t: x * (x @ MATRIX.T),
    "network": lambda x, t: NETWORK(x),
    "logit": lambda x, t: x * (-x / 0.3).softmax(1),
    "time": lambda x, t: torch.where(t > 0.5, x.roll(1, 1) * x, torch.sin(t) * x**2),
    "columns": lambda x, t: [a * b - a.exp() for a, b in zip(x.unbind(1), x.flip(1).T, strict=True)],
    "reshaped": lambda x, t: (x.reshape(3 * len(x)) ** 3).view(x.shape[0], 3) * x[:, [2, 0, 1]],
    "pairs": lambda x, t: -(x[:, :, None] - x[:, None]).abs().mean(2) + x.min(1, keepdim=True).values,
    "einsum": lambda x, t: torch.einsum("ni,ij,nj->ni", x, MATRIX, x.detach()),
    "in place": filled,
}
UNTRACEABLE = {
    "math": lambda x, t: math.sin(t) * x,
    "branch on time": lambda x, t: x if t > 50 else -x,
    "branch on x": lambda x, t: x**2 if (x > 0).all() else -x,
    "time as a list": lambda x, t: x * (t.tolist() > 50),
    "random": lambda x, t: x * torch.rand(()),
    "constant like the batch": lambda x, t: ROWS * x,
}


def stand_in(payoffs):
    game = type("Own", (gd.games.Game,), {"payoffs": staticmethod(payoffs)})(3, ["0.1*x2", 1, 1], lower=0)
    return game, traced_game(game, torch.rand(ROWS, 3, dtype=torch.float64), 1.0)


@pytest.mark.parametrize("name", TRACEABLE)
def test_a_stored_trace_has_the_games_drift_at_other_points_and_times(name):
    game, traced = stand_in(TRACEABLE[name])
    torch.save(traced.traced, file := io.BytesIO())
    again = TracedGame(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert (again.autonomous, again.sigma) == (name != "time", game.sigma)
    for rows, t in [(1, 0.2), (3, 0.9), (50, 7.0)]:
        x = 5 * torch.rand(rows, 3, dtype=torch.float64)
        torch.testing.assert_close(again.drift(x, t), game.drift(x, t))
        torch.testing.assert_close(again.jacobian(x, t), game.jacobian(x, t))


@pytest.mark.parametrize("name", UNTRACEABLE)
def test_what_a_trace_would_get_wrong_is_not_traced(name):
    assert stand_in(UNTRACEABLE[name])[1] is None


@pytest.mark.parametrize("operator", ["from_file", "save", "as_strided", "__class__", "add.__call__"])
def test_a_checkpoint_can_name_arithmetic_alone(operator):
    traced = stand_in(TRACEABLE["cournot"])[1].traced
    traced["payoffs"]["operations"][0] = (operator, [], {})
    with pytest.raises(ValueError, match=operator):
        TracedGame(traced)


def test_a_loaded_run_has_its_density_and_payoffs_at_any_time_without_the_class(tmp_path):
    model = gd.GameDynamics(Wells(2.0), gd.initial.Normal(0, 0.5), 0.3, samples=512, tolerance=0.04)
    (trainer := L.Trainer(**QUIET)).fit(model)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded, x = gd.load(tmp_path), torch.tensor([[0.3], [-1.0]])
    ours, theirs = loaded.at(0.2), model.solution.at(0.2)
    assert loaded.game is None and ours.density_error == pytest.approx(theirs.density_error)
    torch.testing.assert_close((ours.log_prob(x), ours.payoffs), (theirs.log_prob(x), theirs.payoffs))
