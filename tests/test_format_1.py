"""Runs written in format 1 go on giving the values that they gave then. Never write these files again."""

import json
import shutil
from pathlib import Path

import lightning as L
import pytest
import torch
from fitting import QUIET, draws, paths_of
from own_classes import Wells, small_field

import lightning_gamedyn as gd
from lightning_gamedyn.callbacks import EquilibriumProximity, MetricsCSV, Wasserstein
from lightning_gamedyn.io.run_files import read_rows

FOLDER = Path(__file__).parent / "format_1"
VALUES = json.loads((FOLDER / "values.json").read_text())
MIDWAY = json.loads((FOLDER / "midway/values.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:The density is lumpy")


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
    rows = read_rows(run / "metrics.csv")
    gamedyn("report", run).ok()
    gamedyn(
        "fit", "--config", run / "config.yaml", "--ckpt_path", run / "last.ckpt", "--model.t_end", 0.25
    ).ok()
    assert gd.load(run).t_end == 0.25
    assert read_rows(run / "metrics.csv")[: len(rows)] == rows
    assert_values(gd.load(run), VALUES["run"])


@pytest.mark.filterwarnings("ignore:The density at.*stored by an earlier release")
@pytest.mark.parametrize("name", MIDWAY)
def test_a_run_stopped_midway_opens_whole(name):
    solution = gd.load(FOLDER / f"midway/{name}.ckpt", field=small_field() if name == "own_field" else None)
    for member in ("warnings", "density_warning", "accumulated_error"):
        assert getattr(solution, member) == MIDWAY[name][member]
    assert (solution.game is None) == (name == "own_game")
    assert_values(solution, MIDWAY[name]["rows"])


@pytest.mark.parametrize("name", [name for name in MIDWAY if name != "warned"])
def test_a_run_stopped_midway_goes_on_to_the_right_law(name, tmp_path):
    path = FOLDER / f"midway/{name}.ckpt"
    own = {"own_game": {"game": Wells(2.0)}, "own_field": {"field": small_field()}}.get(name, {})
    model, table = gd.GameDynamics.load_from_checkpoint(path, **own), MetricsCSV()
    callbacks = [table, Wasserstein(paths=200, points=50), EquilibriumProximity()] * (name == "own_game")
    trainer = L.Trainer(**QUIET, callbacks=callbacks, default_root_dir=tmp_path)
    trainer.fit(model, ckpt_path=path)
    trainer.save_checkpoint(tmp_path / "last.ckpt")

    solution = gd.load(tmp_path, field=own.get("field"))
    assert solution.t_end == solution.t_goal and solution.warnings == []
    assert_values(solution, MIDWAY[name]["rows"])
    true = paths_of(model.game, model.initial, 10_000, h=0.005).at(model.t)
    levels = true.new_tensor([0.1, 0.3, 0.7, 0.9])
    gap = draws(solution, model.t, 10_000).quantile(levels, dim=0) - true.quantile(levels, dim=0)
    assert (gap.abs() < 0.15 * true.std(0)).all()
    if callbacks:
        assert [row["t"] for row in table.rows if "w2/exact" in row] == [k / 10 for k in range(11)]


def test_a_run_that_was_warned_of_goes_on_without_repeating_its_warnings():
    model = gd.GameDynamics.load_from_checkpoint(FOLDER / "midway/warned.ckpt")
    L.Trainer(**QUIET).fit(model)
    assert model.t == 1 and model.solution.warnings == MIDWAY["warned"]["warnings"]
