"""Runs written in format 3 go on giving the values that they gave then. Never write these files again."""

import json
from pathlib import Path

import lightning as L
import pytest
import torch
from fitting import QUIET
from test_format_2 import assert_values

import lightning_gamedyn as gd

FOLDER = Path(__file__).parent / "format_3"
VALUES = json.loads((FOLDER / "values.json").read_text())


def assert_own_map(solution, stored):
    law, points = solution.at(stored["t"], "map"), torch.tensor(stored["points"], dtype=torch.float64)
    torch.testing.assert_close(law.log_prob(points), points.new_tensor(stored["own_log_prob"]))
    torch.testing.assert_close(law.sample((3,), torch.Generator().manual_seed(0)), points.float())


@pytest.mark.parametrize("name", VALUES)
def test_it_gives_its_values_and_goes_on_and_keeps_them(name):
    model = gd.GameDynamics.load_from_checkpoint(FOLDER / name, t_end=0.3)
    L.Trainer(**QUIET).fit(model, ckpt_path=FOLDER / name)
    assert model.solution.t_end == 0.3
    for solution in (gd.load(FOLDER / name), model.solution):
        assert_values(solution, VALUES[name])
        assert_own_map(solution, VALUES[name])


@pytest.mark.parametrize("path", ["format_2/mlp.ckpt", "format_2/population.ckpt", "format_2/run"])
def test_an_earlier_run_keeps_the_map_that_it_had(path):
    solution = gd.load(FOLDER.parent / path)
    law = solution.at(solution.t_end, "map")
    z = law.base_dist.sample((5,))
    torch.testing.assert_close(torch.distributions.ComposeTransform(law.transforms)(z), law.push(z))
