"""Runs written in format 1 go on giving the values that they gave then. Never write these files again."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import lightning_gamedyn as gd

FOLDER = Path(__file__).parent / "format_1"
VALUES = json.loads((FOLDER / "values.json").read_text())


def assert_values(solution, rows):
    for row in rows:
        law, points = solution.at(row["t"]), row["points"]
        given = {
            "push": solution.push(points, row["t"]),
            "log_prob": law.log_prob(points),
            "score": law.score(points),
        }
        torch.testing.assert_close(
            given, {name: torch.tensor(row[name], dtype=torch.float64) for name in given}
        )


@pytest.mark.parametrize("name", VALUES)
def test_it_gives_its_values(name):
    assert_values(gd.load(FOLDER / name), VALUES[name])


def test_its_run_folder_gets_a_report_and_goes_on(gamedyn):
    run = Path(shutil.copytree(FOLDER / "run", "run"))
    rows = (run / "metrics.csv").read_text().splitlines()
    gamedyn("report", run).ok()
    gamedyn(
        "fit", "--config", run / "config.yaml", "--ckpt_path", run / "last.ckpt", "--model.t_end", 0.25
    ).ok()
    assert gd.load(run).t_end == 0.25
    assert (run / "metrics.csv").read_text().splitlines()[: len(rows)] == rows
    assert_values(gd.load(run), VALUES["run"])
