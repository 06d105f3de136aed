import sys
from pathlib import Path

import lightning as L
import pytest
import torch
from watching import QUIET, decay, fit, pictures

import lightning_gamedyn as gd
from lightning_gamedyn.callbacks import (
    EquilibriumProximity,
    LastCheckpoint,
    Snapshots,
    Trajectories,
    Transfer,
    Wasserstein,
)
from lightning_gamedyn.io.checkpoint import CALLBACKS_KEY
from lightning_gamedyn.simulate import Paths


def observers():
    return [
        Wasserstein([0, 0.001, 0.3], paths=301, points=50),
        EquilibriumProximity([0.3]),
        Snapshots([0], points=50),
        Trajectories(),
        Transfer(gd.initial.Normal(2.0, 0.05), [1]),
    ]


def saved_rows(folder):
    return torch.load(folder / "last.ckpt", weights_only=True)[CALLBACKS_KEY]["rows"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return folder, fit(decay(), observers(), folder)


def test_a_resumed_fit_loses_and_doubles_nothing(unbroken, tmp_path):
    folder, whole = unbroken
    first = fit(decay(), observers(), tmp_path, max_steps=2)
    second = fit(decay(), observers(), tmp_path, tmp_path / "last.ckpt")
    assert first.having("escaped") and second.having("escaped")
    assert first.having("escaped") + second.having("escaped") == whole.having("escaped")
    assert first.images + second.images == whole.images
    assert pictures(tmp_path) == pictures(folder)

    again = fit(decay(), observers(), tmp_path, tmp_path / "last.ckpt")
    assert (again.having("escaped"), again.images) == ([], [])


def test_an_extended_fit_goes_on_and_redraws_on_wider_axes(tmp_path):
    def callbacks():
        return [Wasserstein([0.05, 1], paths=200), Snapshots([0], points=200)]

    fit(decay(0.1), callbacks(), tmp_path)
    before = pictures(tmp_path)
    logger = fit(decay(2.0), callbacks(), tmp_path, tmp_path / "last.ckpt")
    assert [row["t"] for row in logger.having("escaped")] == [1, 2]
    assert [row["t"] for row in saved_rows(tmp_path)] == [0.05, 0.1, 1, 2]
    after = pictures(tmp_path)
    assert list(after) == ["law_000_t0.png", "law_001_t0.1.png", "law_002_t2.png", "law_overview.png"]
    assert after["law_000_t0.png"] != before["law_000_t0.png"]


def test_a_moment_that_is_cut_short_comes_again_once(tmp_path, monkeypatch):
    def callbacks():
        return [Wasserstein([0, 0.01], paths=100), EquilibriumProximity([0.01])]

    trainer = L.Trainer(callbacks=callbacks(), logger=False, enable_checkpointing=False, **QUIET)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(EquilibriumProximity, "_observe", lambda *_: 1 / 0)
        trainer.fit(decay(0.01))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    fit(decay(0.01), callbacks(), tmp_path, tmp_path / "last.ckpt")
    fit(decay(0.01), callbacks(), tmp_path / "unbroken")
    assert saved_rows(tmp_path) == saved_rows(tmp_path / "unbroken")


def test_the_paths_of_a_sample_start_are_carried_on_and_not_simulated_again(tmp_path, monkeypatch):
    def model(t_end):
        start = gd.initial.Samples(torch.linspace(1, 3, 400).reshape(-1, 2))
        return gd.GameDynamics(decay().game, start, t_end)

    fit(model(0.1), [Wasserstein([1], paths=100)], tmp_path, precision="64-true")
    begun, noise = [], Paths._noise
    monkeypatch.setattr(Paths, "_noise", lambda self, *at: begun.append(at[1].t) or noise(self, *at))
    fit(model(0.2), [Wasserstein([1], paths=100)], tmp_path, tmp_path / "last.ckpt", precision="64-true")
    assert 0.05 < min(begun) <= 0.1


def test_a_resume_may_change_the_paths(tmp_path):
    fit(decay(0.1), [Wasserstein([1], paths=100)], tmp_path)
    (row,) = fit(decay(), [Wasserstein([1], paths=400, h=0.01)], tmp_path, tmp_path / "last.ckpt").having(
        "escaped"
    )
    assert row["w2/sliced"] < 2 * row["w2/sliced_floor"]


def test_callbacks_go_on_under_a_new_trainer_and_start_afresh_with_a_new_model(tmp_path):
    model, callbacks = decay(), [EquilibriumProximity([0, 0.3])]
    loggers = [fit(model, callbacks, tmp_path, max_steps=1), fit(model, callbacks, tmp_path)]
    loggers.append(fit(decay(), callbacks, tmp_path))
    assert [row["t"] for logger in loggers for row in logger.having("escaped")] == [0, 0.3, 0.5] * 2


def test_ranks_share_the_work_and_one_process_resumes_it(unbroken, tmp_path, python):
    python(__file__, tmp_path, cwd=tmp_path).ok()
    assert 0 < len(saved_rows(tmp_path)) < len(saved_rows(unbroken[0]))
    fit(decay(), observers(), tmp_path, tmp_path / "last.ckpt")
    assert list(pictures(tmp_path)) == list(pictures(unbroken[0]))
    for row, expected in zip(saved_rows(tmp_path), saved_rows(unbroken[0]), strict=True):
        assert row == pytest.approx(expected, abs=3e-3)
        assert row["w2/floor"] == pytest.approx(expected["w2/floor"], rel=1e-9)
    (row,) = saved_rows(tmp_path / "empty")
    assert row["w2/exact"] > 0 and row["w2/floor"] > 0 and row["escaped"] == 0


if __name__ == "__main__":

    def fit_on_ranks(ranks, folder, model, callbacks, **settings):
        settings |= QUIET | {"devices": ranks, "strategy": "ddp_fork", "logger": False}
        L.Trainer(default_root_dir=folder, callbacks=[*callbacks, LastCheckpoint()], **settings).fit(model)

    fit_on_ranks(2, Path(sys.argv[1]), decay(), observers(), max_steps=2)
    # Two paths leave one of three ranks with none.
    fit_on_ranks(3, Path(sys.argv[1], "empty"), decay(0.01), [Wasserstein([1], paths=2, h=0.001)])
