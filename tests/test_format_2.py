"""Runs written in format 2 go on giving the values that they gave then. Never write these files again."""

import json
import shutil
from pathlib import Path

import lightning as L
import pytest
import torch
from fitting import QUIET
from own_classes import Wells

import lightning_gamedyn as gd
from lightning_gamedyn.io.run_files import read_rows

FOLDER = Path(__file__).parent / "format_2"
VALUES = json.loads((FOLDER / "values.json").read_text())


def assert_values(solution, stored):
    t, points = stored["t"], torch.tensor(stored["points"], dtype=torch.float64)
    law = solution.at(t)
    given = {
        "midway": solution.push(points, t / 2),
        "push": solution.push(points, t),
        "log_prob": law.log_prob(points),
        "score": law.score(points),
    }
    torch.testing.assert_close(given, {name: points.new_tensor(stored[name]) for name in given})
    assert law.density_error == stored["density_error"]


@pytest.mark.parametrize("name", VALUES)
def test_it_gives_its_values(name):
    assert_values(gd.load(FOLDER / name), VALUES[name])


@pytest.mark.parametrize("name", [name for name in VALUES if name not in ("run", "rest.ckpt")])
def test_it_goes_on_and_keeps_its_past(name):
    own = {"game": Wells(2.0)} if name == "own_game.ckpt" else {}
    model = gd.GameDynamics.load_from_checkpoint(FOLDER / name, t_end=0.5, **own)
    L.Trainer(**QUIET).fit(model, ckpt_path=FOLDER / name)
    assert model.solution.t_end == 0.5 and model.solution.warnings == []
    assert_values(model.solution, VALUES[name])


def test_a_traced_game_has_its_drift():
    x = torch.tensor([[0.5], [-2.0]], dtype=torch.float64)
    torch.testing.assert_close(gd.load(FOLDER / "own_game.ckpt").sde.drift(x, 0.0), 2 * (x - x**3))


def test_its_run_folder_gets_a_report_and_goes_on(gamedyn):
    run = Path(shutil.copytree(FOLDER / "run", "run"))
    rows = read_rows(run / "metrics.csv")
    gamedyn("report", run).ok()
    resume = "--config", run / "config.yaml", "--ckpt_path", run / "last.ckpt"
    gamedyn("fit", *resume, "--model.t_end", 0.25).ok()
    assert gd.load(run).t_end == 0.25
    assert read_rows(run / "metrics.csv")[: len(rows)] == rows
    assert_values(gd.load(run), VALUES["run"])
