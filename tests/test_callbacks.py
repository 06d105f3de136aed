import math
import random
import re

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.demos.boring_classes import BoringModel
from scipy.stats import foldnorm
from watching import QUIET, DoubleWell, decay, fit, pictures

import lightning_gamedyn as gd
from lightning_gamedyn.callbacks import (
    EquilibriumProximity,
    ModelTimeBar,
    Report,
    Snapshots,
    Trajectories,
    Transfer,
    Wasserstein,
)
from lightning_gamedyn.diagnostics.verdict import judge
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.simulate import Paths


def random_state():
    return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()


def variance(start, t, sigma=0.5):
    """The variance of `decay`, in closed form."""
    return start**2 * math.exp(-2 * t) + sigma**2 / 2 * (1 - math.exp(-2 * t))


@pytest.mark.filterwarnings("error:::lightning_gamedyn", "error:::matplotlib", "error:::torchmetrics")
def test_callbacks_change_neither_the_result_nor_the_random_state(tmp_path):
    def outcome(callbacks):
        L.seed_everything(1, verbose=False)
        model = decay()
        fit(model, callbacks, tmp_path)
        return random_state(), model.solution.push(torch.full((1, 2), 2.1), 0.5).tolist()

    transfer = Transfer(gd.initial.Point(2.0), [0.1])
    observers = [Wasserstein([0.2], 500), EquilibriumProximity(), Snapshots([0]), Trajectories(), Report()]
    assert outcome([*observers, transfer, ModelTimeBar()]) == outcome([])


def test_a_default_fit_simulates_one_set_of_paths_once(tmp_path, monkeypatch):
    stepped, noise = [], Paths._noise
    monkeypatch.setattr(
        Paths, "_noise", lambda self, *at: stepped.append((self, at[1].t)) or noise(self, *at)
    )
    model = decay()
    logger = fit(
        model, [Wasserstein([0.202, 0.2, 9.0], points=50), EquilibriumProximity(), Report()], tmp_path
    )
    assert {paths for paths, *_ in stepped} == {model.current_fit.monte_carlo.paths}
    begun = [t for _, t in stepped]
    assert begun == sorted(begun)
    assert [row["t"] for row in logger.having("w2/exact")] == [0.2, 0.202, 0.5]
    assert [model.solution.checks[kind].status for kind in ("monte_carlo", "wasserstein")] == ["passed"] * 2


def test_a_right_fit_is_at_the_floor_and_a_shifted_one_is_caught(tmp_path, monkeypatch):
    model = decay()
    rows = fit(model, [Wasserstein([0.25], points=300)], tmp_path).having("w2/exact")
    for row in rows:
        assert row["w2/exact"] < 1.3 * row["w2/floor"]
        assert row["w2/sliced"] < 2 * row["w2/sliced_floor"] < row["w2/floor"]
    assert judge(model.solution).draws == "passed"

    advance = Paths.at
    monkeypatch.setattr(Paths, "at", lambda self, t: advance(self, t) + torch.tensor([0.5, 0.0]))
    with pytest.warns(gd.AccuracyWarning, match="differ by"):
        rows = fit(model, [Wasserstein([0.5], points=300)], tmp_path).having("w2/exact")
    assert rows[-1]["w2/exact"] == pytest.approx(0.5, rel=0.1)
    assert rows[-1]["w2/sliced"] == pytest.approx(0.5 / math.sqrt(2), rel=0.03)
    assert model.solution.checks["wasserstein"].status == judge(model.solution).draws == "failed"


def test_escaped_paths_are_counted_and_not_averaged_in(tmp_path, monkeypatch):
    advance = Paths.at

    def losing(self, t):
        points = advance(self, t)
        points[:3] = torch.tensor([[math.nan], [math.inf], [1e4]])
        return points

    monkeypatch.setattr(Paths, "at", losing)
    (row,) = fit(decay(), [Wasserstein([0.5], paths=1000, points=200)], tmp_path).having("w2/exact")
    assert (row["escaped"], row["escaped_sde"]) == (0, 0.003)
    assert row["w2/sliced"] < 2 * row["w2/sliced_floor"] < 0.1


def test_proximity_matches_the_closed_form(tmp_path):
    rows = fit(decay(dim=1), [EquilibriumProximity()], tmp_path).having("equilibrium/distance")
    assert [row["t"] for row in rows] == [k / 20 for k in range(11)]
    for row in rows:
        std = math.sqrt(variance(0.2, row["t"]))
        expected = foldnorm.mean(math.exp(-row["t"]) / std, scale=std)
        assert row["equilibrium/distance"] == pytest.approx(expected, rel=0.02)
        assert (row["equilibrium/share_1"], row["escaped"]) == (1, 0)


def test_shares_split_between_the_wells_of_a_users_game(tmp_path):
    model = gd.GameDynamics(DoubleWell(), gd.initial.Uniform(-1.0, 3.0), 0.01)
    row = fit(model, [EquilibriumProximity([0], low=-2, high=2)], tmp_path).having("escaped")[0]
    shares = [row[f"equilibrium/share_{number}"] for number in (1, 2, 3)]
    assert shares == pytest.approx([0.125, 0.625, 0.25], abs=0.015)


def test_transfer_measures_how_narrow_the_pushed_start_stays(tmp_path):
    logger = fit(decay(), [Transfer(gd.initial.Normal(2.0, 0.02), [0.5])], tmp_path)
    (row,) = logger.having("transfer/w2")
    # The map is affine here: it stretches every start as it stretches the fitted one.
    pushed, true = 0.1 * math.sqrt(variance(0.2, 0.5)), math.sqrt(variance(0.02, 0.5))
    assert row["transfer/spread_ratio"] == pytest.approx(pushed / true, rel=0.2)
    assert row["transfer/w2"] == pytest.approx(math.sqrt(2) * (true - pushed), rel=0.08)
    assert [key for key, *_ in logger.images] == ["snapshots/transfer", "snapshots/transfer_overview"]


def test_logged_pictures_are_the_files_and_need_no_second_drawing(tmp_path):
    game = gd.games.Formula(["5*x1", "-5*x2"], sigma=0.2)
    logger = fit(gd.GameDynamics(game, gd.initial.Point(0.0), 0.5), [Snapshots([0, 0.25])], tmp_path)
    files = pictures(tmp_path)
    assert list(files) == ["law_000_t0.png", "law_001_t0.25.png", "law_002_t0.5.png", "law_overview.png"]
    assert [content for *_, content in logger.images] == list(files.values())
    assert [step for _, step, _ in logger.images] == [0, 1, 2, 2]


@pytest.mark.parametrize(
    ("game", "initial", "keys"),
    [
        (gd.games.Formula(["x1", "x2"], sigma=0.1), gd.initial.Point(0.0), []),
        (gd.games.Formula(["-(x1 - x2)^2"] * 2, sigma=0.1), gd.initial.Uniform(0, 1), ["continuum"]),
        (gd.games.Formula(["-(x1 - 5*t)^2"], sigma=0.3, lower=0), gd.initial.Point(0.0), ["1"]),
        (gd.games.Quadratic((-torch.eye(3)).tolist(), 1.0, sigma=0), gd.initial.Point(0.0), ["1"]),
        (gd.games.Quadratic((-torch.eye(50)).tolist(), 1.0, sigma=0.1), gd.initial.Normal(0, 1), ["1"]),
    ],
    ids=["no equilibrium", "continuum", "moving, with a wall", "no density", "fifty strategies"],
)
def test_games_of_every_kind(game, initial, keys, tmp_path):
    model = gd.GameDynamics(game, initial, 0.05, tolerance=0.05, samples=512)
    observers = [
        Wasserstein([0], paths=2000, points=100),
        EquilibriumProximity([0]),
        Snapshots([1]),
        Trajectories(),
    ]
    rows = fit(model, [*observers, Report()], tmp_path).having("w2/exact")
    assert all(math.isfinite(value) for row in rows for value in row.values())
    assert [key.removeprefix("equilibrium/share_") for key in rows[-1] if "share" in key] == keys
    assert list(pictures(tmp_path)) == ["law_000_t0.05.png", "law_overview.png", "trajectories.png"]
    assert re.search("This run(&#39;s draws)? can be trusted", (tmp_path / "report.html").read_text())


def test_trajectories_start_where_the_sde_does_and_work_with_no_logger(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "lightning_gamedyn.callbacks.trajectories.trajectories_figure", lambda *args: drawn.extend(args)
    )
    monkeypatch.setattr("lightning_gamedyn.callbacks.files.render", lambda figure: b"")
    fit(decay(), [Trajectories(count=4)], tmp_path, logger=False)
    times, simulated, mapped, log_density = drawn[:4]
    assert simulated.shape == mapped.shape == (len(times), 4, 2)
    assert mapped[0] == pytest.approx(simulated[0])
    law = torch.distributions.Normal(1 + math.exp(-0.5), math.sqrt(variance(0.2, 0.5)))
    assert log_density[-1] == pytest.approx(law.log_prob(torch.tensor(mapped[-1])).sum(1).numpy(), abs=0.15)
    assert np.isfinite(log_density).sum() == 6 * 4


def test_a_picture_that_cannot_be_written_does_not_end_the_fit(tmp_path):
    (tmp_path / "snapshots").write_text("in the way")
    model = decay(0.05)
    with pytest.warns(UserWarning, match="Could not write"):
        fit(model, [Snapshots([1], points=20)], tmp_path)
    assert model.finished


@pytest.mark.parametrize("enabled", [True, False])
def test_there_is_one_bar_in_model_time_or_none(enabled, tmp_path, capsys):
    fit(decay(0.05), [ModelTimeBar()], tmp_path, enable_progress_bar=enabled)
    out, err = capsys.readouterr()
    assert "Epoch" not in out + err
    assert ("t = 0.05 of 0.05 100%" in err) == enabled


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Wasserstein(times=[-1]), "times is"),
        (lambda: Wasserstein(times=["soon"]), "entry 1 of times"),
        (lambda: Wasserstein(paths=1), "paths must"),
        (lambda: Wasserstein(h=0), "h must"),
        (lambda: Wasserstein(points=10**6), "points is"),
        (lambda: EquilibriumProximity(low=[0, 0, 0]), "low has 3 values"),
        (lambda: EquilibriumProximity(low=1, high=0), "Swap them"),
        (lambda: Snapshots(strategies=["x1", "price"]), "price"),
        (lambda: Trajectories(count=1000), "count is"),
        (lambda: Transfer(0.5), "initial is 0.5"),
        (lambda: Transfer(gd.initial.Point([1, 2, 3])), "at has 3 values"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_step(make, words, tmp_path):
    model = decay()
    with pytest.raises(InputError, match=words):
        fit(model, [make()], tmp_path)
    assert model.t == 0


def test_another_kind_of_model_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a BoringModel"):
        L.Trainer(default_root_dir=tmp_path, callbacks=[Snapshots()], logger=False, **QUIET).fit(
            BoringModel()
        )
