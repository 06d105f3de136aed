"""What users of Lightning expect: stock callbacks, checkpoints, validate and predict."""

import copy
import io
import pickle
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import lightning as L
import pytest
import torch
import yaml
from fitting import QUIET, gaussian
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import CSVLogger
from own_classes import Wells
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, TensorDataset
from watching import Recorder

import lightning_gamedyn as gd

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:.*(does not have many workers|exists and is not empty|flops_per_batch|ckpt_path=|newer than)",
)
GAME = gd.games.Quadratic([[-1, 0.5], [0, -1]], 0, 0.5)
POINTS = torch.tensor([[0.2, 0.3], [0.7, 0.6], [0.5, 0.1]], dtype=torch.float64)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def decay(t_end=0.5, dt=0.1, **settings):
    return gd.GameDynamics(GAME, gd.initial.Normal(1, 0.3), t_end, dt=dt, samples=64, **settings)


def trainer_with(*callbacks, **settings):
    saves = any(isinstance(callback, stock.Checkpoint) for callback in callbacks)
    return L.Trainer(callbacks=list(callbacks), **QUIET | {"enable_checkpointing": saves} | settings)


def fit(model, *callbacks, ckpt_path=None, **settings):
    trainer = trainer_with(*callbacks, **settings)
    trainer.fit(model, ckpt_path=ckpt_path)
    return trainer


def saved_times(folder="checkpoints"):
    return sorted(round(gd.load(path).t_end, 6) for path in Path(folder).glob("*.ckpt"))


@pytest.fixture(scope="module")
def fitted():
    model = decay()
    fit(model)
    return model


@pytest.mark.parametrize(
    ("more", "settings", "stop"),
    [
        ({}, {}, 0.3),
        ({}, {"max_epochs": 1}, 0.3),
        ({"check_on_train_epoch_end": False}, {}, 0.3),
        ({}, {"check_val_every_n_epoch": 2}, 0.4),
        ({}, {"val_check_interval": 4}, 0.4),
        ({"check_on_train_epoch_end": False}, {"val_check_interval": timedelta(microseconds=1)}, 0.3),
        ({}, {"min_steps": 4}, 0.4),
    ],
)
def test_early_stopping_stops_after_the_step_that_passes_its_threshold(more, settings, stop):
    model = decay(9)
    fit(model, stock.EarlyStopping("t", mode="max", stopping_threshold=0.25, **more), **settings)
    assert model.t == pytest.approx(stop)


def test_early_stopping_stops_near_its_time_with_chosen_steps():
    model = decay(100, dt=None)
    fit(model, stock.EarlyStopping("t", mode="max", stopping_threshold=2))
    assert 2 < model.t < 2.5


def test_a_monitored_key_is_measured_at_every_step():
    model, best = decay(), stock.ModelCheckpoint(monitor="equilibrium/distance")
    patient = stock.EarlyStopping("equilibrium/distance", patience=1)
    fit(model, gd.callbacks.EquilibriumProximity(times=[0.45]), patient, best)
    assert model.finished and saved_times() == [0.5]


@pytest.mark.parametrize(
    ("arguments", "times"),
    [
        ({}, [0.5]),
        ({"monitor": "t", "mode": "max", "save_top_k": 2}, [0.4, 0.5]),
        ({"monitor": "t", "mode": "min", "save_last": True, "save_weights_only": True}, [0.1, 0.1]),
        (
            {"monitor": "checks/time_step", "save_top_k": -1, "save_on_train_epoch_end": False},
            [0.1, 0.2, 0.3, 0.4, 0.5],
        ),
        ({"every_n_epochs": 2, "save_top_k": -1}, [0.2, 0.4]),
        ({"every_n_train_steps": 2, "save_top_k": -1}, [0.2, 0.4]),
        ({"train_time_interval": timedelta(0), "save_top_k": -1}, [0.1, 0.2, 0.3, 0.4, 0.5]),
    ],
)
def test_model_checkpoint_saves_when_it_is_asked_to(arguments, times):
    fit(decay(), stock.ModelCheckpoint(**arguments))
    assert saved_times() == times


@pytest.mark.parametrize(
    "saver",
    [
        gd.callbacks.LastCheckpoint,
        lambda: stock.ModelCheckpoint(save_last=True),
        lambda: stock.ModelCheckpoint(save_last=True, every_n_train_steps=1),
        lambda: stock.ModelCheckpoint(save_last=True, save_on_train_epoch_end=False),
    ],
)
def test_last_resumes_to_the_unbroken_fit(fitted, saver):
    fit(decay(), saver(), max_steps=2)
    model = decay()
    steps = []
    model.listeners.append(lambda row: steps.append((model.logged_step, round(row["t"], 6))))
    trainer = fit(model, saver(), ckpt_path="last", max_epochs=1)
    assert steps == [(3, 0.3), (4, 0.4), (5, 0.5)] and trainer.global_step == 5
    assert torch.equal(model.solution.push(POINTS, 0.5), fitted.solution.push(POINTS, 0.5))


@pytest.mark.parametrize(
    ("limits", "steps"),
    [
        ({"max_epochs": 1}, 5),
        ({"max_epochs": 3}, 5),
        ({"max_epochs": 0}, 0),
        ({"max_steps": 2}, 2),
        ({"max_epochs": 1, "max_steps": 3}, 3),
        ({"max_epochs": 2, "limit_train_batches": 2}, 4),
        ({"limit_train_batches": 2}, 5),
        ({"fast_dev_run": 2}, 2),
        ({"max_time": timedelta(0)}, 0),
    ],
)
def test_limits_give_the_steps_that_the_first_release_took(limits, steps):
    model = decay()
    assert fit(model, **limits).global_step == steps and model.t == pytest.approx(steps / 10)


def test_a_run_of_format_1_keeps_its_count_of_steps():
    path = Path(__file__).parent / "format_1/midway/samples.ckpt"
    steps, model = torch.load(path)["global_step"], gd.GameDynamics.load_from_checkpoint(path)
    rows = []
    model.listeners.append(rows.append)
    assert fit(model, ckpt_path=path, max_steps=steps + 1).global_step == steps + 1 and len(rows) == 1


def test_the_monitors_log_every_step():
    logger, ends = Recorder(), []
    fit(
        decay(0.3),
        stock.LearningRateMonitor("step"),
        stock.ThroughputMonitor(lambda batch: 1),
        stock.LambdaCallback(on_train_epoch_end=lambda _, model: ends.append(model.t)),
        stock.ModelSummary(),
        stock.TQDMProgressBar(),
        logger=logger,
        enable_progress_bar=True,
    )
    assert [row["lr-NaturalGradient"] for row in logger.having("lr-NaturalGradient")] == pytest.approx(
        [0, 0.1, 0.1]
    )
    assert ends == pytest.approx([0.1, 0.2, 0.3]) and len(logger.having("train/time")) == 3


def test_on_exception_checkpoint_keeps_the_steps_taken():
    trip = stock.LambdaCallback(on_train_batch_start=lambda trainer, *_: 1 / (trainer.global_step - 2))
    with pytest.raises(ZeroDivisionError):
        fit(decay(), trip, stock.OnExceptionCheckpoint("checkpoints"))
    assert saved_times() == [0.2]


@pytest.mark.parametrize(
    "make",
    [
        lambda: stock.StochasticWeightAveraging(0.1),
        stock.EMAWeightAveraging,
        stock.BackboneFinetuning,
        lambda: stock.ModelPruning("l1_unstructured"),
        stock.LearningRateFinder,
        stock.BatchSizeFinder,
        lambda: stock.GradientAccumulationScheduler({0: 2}),
        stock.SpikeDetection,
    ],
)
def test_a_callback_that_cannot_work_is_refused(make):
    with pytest.raises(gd.InputError, match=f"{type(make()).__name__} cannot work on a fit: "):
        fit(decay(), make())


@pytest.mark.parametrize("name", ["gradient_clip_val", "accumulate_grad_batches"])
def test_settings_for_gradients_are_refused(name):
    with pytest.raises(gd.InputError, match=f"{name} is 2"):
        fit(decay(), **{name: 2})


def test_load_from_checkpoint_takes_lightnings_arguments(fitted):
    trainer = fit(decay(), logger=CSVLogger("logs"))
    trainer.save_checkpoint("run.ckpt")
    trainer.save_checkpoint("memory://run.ckpt")
    hparams = Path(trainer.logger.log_dir, "hparams.yaml")
    hparams.write_text(yaml.safe_dump(yaml.safe_load(hparams.read_text()) | {"t_end": 3}))
    for source, arguments in (
        ("run.ckpt", {"map_location": "cpu", "strict": False, "weights_only": False}),
        ("memory://run.ckpt", {"map_location": {"cuda:0": "cpu"}, "strict": True}),
        (io.BytesIO(Path("run.ckpt").read_bytes()), {"map_location": lambda storage, _: storage}),
        ("run.ckpt", {"hparams_file": hparams}),
    ):
        model = gd.GameDynamics.load_from_checkpoint(source, **arguments)
        assert torch.equal(model.solution.push(POINTS, 0.5), fitted.solution.push(POINTS, 0.5))
    assert model.t_end == model.hparams.t_end == 3
    assert model.hparams.game == GAME.spec() and model.hparams_initial.dt == model.hparams.dt == 0.1


@pytest.mark.parametrize("device", ["gpu", "cuda:99", "mps", 3.5])
def test_a_wrong_device_is_not_blamed_on_the_run(device):
    path = Path(__file__).parent / "format_1/run"
    with pytest.raises(gd.InputError, match="device is .*Give 'cpu'"):
        gd.load(path, device=device)
    with pytest.raises(gd.InputError, match="map_location is .*Give 'cpu'"):
        gd.GameDynamics.load_from_checkpoint(path, map_location=str(device))


def through_a_state_dict(model, again):
    torch.save(model.state_dict(), "state.pt")
    again.load_state_dict(torch.load("state.pt", weights_only=True))
    return again


@pytest.mark.parametrize(
    "make",
    [
        lambda: gd.GameDynamics(
            gd.games.Formula(["-x1^4", "x1*x2"], 0.5), gd.initial.Samples(POINTS), 0.1, 0.2, 0.05
        ),
        lambda: gd.GameDynamics(Wells(2.0), gd.initial.Normal(0, 0.3), 0.1, 0.2, 0.05),
        lambda: decay(0.2, field=gd.MLP(4, 1)),
    ],
    ids=["formula", "own game", "network"],
)
def test_a_copy_holds_the_solution_and_goes_on(make):
    model = make()
    fit(model, gd.callbacks.MetricsCSV(), max_steps=1)
    copies = [pickle.loads(pickle.dumps(model)), copy.deepcopy(model), through_a_state_dict(model, make())]
    assert [each.t for each in copies] == [model.t] * 3
    points = POINTS[:, : model.game.dim]
    for each in (model, *copies):
        fit(each)
        torch.testing.assert_close(
            each.solution.push(points, each.t_end), model.solution.push(points, model.t_end)
        )


def test_validate_returns_the_figures_of_the_checks():
    model = decay()
    trainer = fit(model)
    trainer.save_checkpoint("run.ckpt")
    (figures,) = trainer.validate(model, verbose=False)
    assert figures["t"] == 0.5 and figures["checks/failed"] == figures["checks/escape"] == 0
    assert (
        figures["checks/monte_carlo"] < 0.02
        and figures["w2/relative"] < 2 * figures["w2/relative_floor"] < 0.06
    )
    assert figures["density/error"] == pytest.approx(model.solution.at(0.5).density_error)
    assert trainer_with().validate(decay(), ckpt_path="run.ckpt", verbose=False) == [figures]
    # Nothing that inference mode has made is left to break autograd.
    x = POINTS.clone().requires_grad_()
    model.solution.at(0.5).log_prob(x).sum().backward()
    torch.testing.assert_close(x.grad, model.solution.at(0.5).score(POINTS))
    with pytest.raises(gd.InputError, match="Fit the model first"):
        trainer_with().validate(decay())


def test_validate_finds_a_wrong_solution(gamedyn):
    fit(decay(), gd.callbacks.LastCheckpoint(), default_root_dir="run")
    result = gamedyn("validate", "run").ok()
    assert "checks/failed,0" in result.out and "can be trusted" in result.err
    content = torch.load("run/last.ckpt")
    content["gamedyn"]["map"]["tracks"][-1]["thetas"] *= 3
    torch.save(content, "run/last.ckpt")
    result = gamedyn("validate", "--ckpt_path", "run/last.ckpt")
    assert result.status == 1 and "disagrees with a direct simulation" in result.err


def test_the_command_validates_a_game_of_ones_own_through_its_config(gamedyn):
    game = {"class_path": "own_classes.Wells", "init_args": {"depth": 2.0}}
    config = {"game": game, "initial": {"class_path": "Normal", "mean": 0, "std": 0.3}, "t_end": 0.05}
    Path("own.yaml").write_text(yaml.safe_dump({"model": config}))
    gamedyn("fit", "--config", "own.yaml", "--config", "minimal", "--trainer.default_root_dir", "run").ok()
    gamedyn("validate", "run").refused("--config run/config.yaml")
    assert "checks/failed,0" in gamedyn("validate", "--config", "run/config.yaml").ok().out


@pytest.mark.parametrize("data", [POINTS, TensorDataset(POINTS), POINTS.tolist(), POINTS.numpy()], ids=type)
def test_predict_gives_the_log_density(fitted, data):
    written = []

    class Writer(stock.BasePredictionWriter):
        def write_on_batch_end(self, trainer, model, prediction, *_):
            written.append(prediction)

    batches = trainer_with(Writer()).predict(fitted, DataLoader(data, batch_size=2))
    exact = gaussian(GAME, 1, 0.3, 0.5).log_prob(POINTS)
    torch.testing.assert_close((torch.cat(batches), torch.cat(written)), (exact, exact), atol=0.01, rtol=0)


def test_nothing_in_float64_is_left_for_lightning_to_move():
    """Apple's GPUs refuse it, and Lightning moves parameters, buffers and batches to the device."""
    sent = set()

    class AppleGpu(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func is torch.Tensor.to and torch.device("mps") in args[1:]:
                sent.add(args[0].dtype)
                return SimpleNamespace(device=torch.device("mps"))
            return func(*args, **kwargs or {})

    model = decay(0.1)
    fit(model, precision="64-true")
    with AppleGpu():
        model.to("mps")
    assert sent == {torch.float32}
    assert model.transfer_batch_to_device(POINTS, torch.device("meta"), 0) is POINTS
    assert model.solution.at(0.1).sample().dtype == torch.float64
