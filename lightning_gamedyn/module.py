"""The LightningModule. It wires a fit to the Trainer, and logs."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import IO, Any, Self

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelSummary
from lightning.pytorch.loggers import WandbLogger
from torch import Tensor, nn

from lightning_gamedyn.arguments import device_of, positive, shown, whole
from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.diagnostics import monte_carlo, verdict
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.fit import Fit, unfitted
from lightning_gamedyn.flow import Network
from lightning_gamedyn.games import Game
from lightning_gamedyn.group import ALONE, Group
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.io import checkpoint, resuming, schema
from lightning_gamedyn.loop import clock, refusals, requeue, restoring
from lightning_gamedyn.loop.live_segment import LiveSegment
from lightning_gamedyn.solution import Solution
from lightning_gamedyn.solver.options import SolverOptions
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE, Problem

_FINEST, _COARSEST = 1e-5, 0.2  # of the tolerances
_FEWEST_SAMPLES = 64
_EXTRA_STATE = "_extra_state"  # where torch puts get_extra_state() in a state dict
_ANCHOR = "anchor"  # a number in a checkpoint's state dict. It means nothing, but every format has it.


class GameDynamics(LightningModule):
    """The law of a game's strategies over time. One training step is one time step."""

    def __init__(
        self,
        game: Game,
        initial: Initial,
        t_end: float,
        tolerance: float = DEFAULT_TOLERANCE,
        dt: float | None = None,
        seed: int = 0,
        samples: int | None = None,
        chunk_size: int | None = None,
        field: nn.Module | None = None,
        solver: SolverOptions | None = None,
    ) -> None:
        """Describe the fit.

        Args:
            game: The players, their payoffs, the noise and the walls.
            initial: The law of the strategies at t = 0.
            t_end: The time to reach, or inf to go on until the law is at rest.
            tolerance: The error to aim for, as a share of the law's spread. Smaller is slower.
            dt: A fixed time step. By default each step is chosen from its error.
            seed: Decides the solver's samples and the SDE's noise.
            samples: The samples in a step, over all processes. By default they follow the tolerance.
            chunk_size: The samples worked on at once, which bounds the memory.
            field: A module to use as the Neural ODE's field, in place of the built-in one.
            solver: Other parts for the solver.
        """
        super().__init__()
        if not isinstance(game, Game):
            raise InputError(f"game is {shown(game)}. Give a Game, such as Kopel(...).")
        if not isinstance(initial, Initial):
            raise InputError(f"initial is {shown(initial)}. Give an Initial, such as Uniform(...).")
        self.game, self.initial, self.t_end = game, initial, positive("t_end", t_end, infinite=True)
        self.tolerance, self.seed = positive("tolerance", tolerance), whole("seed", seed, minimum=0)
        self.dt = None if dt is None else positive("dt", dt)
        self.samples = None if samples is None else whole("samples", samples, _FEWEST_SAMPLES)
        self.chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size)
        self.solver = solver or SolverOptions()
        if not _FINEST <= self.tolerance <= _COARSEST:
            raise InputError(f"tolerance is {shown(tolerance)}. Give one from {_FINEST} to {_COARSEST}.")
        if self.solver.integrator == "euler" and dt is None:
            raise InputError("integrator is 'euler', which does not choose its steps. Give a dt.")
        self._solution = unfitted(game, initial, self.t_end, self.tolerance, self.seed)
        # Kept out of the module tree: the solver works on its own float64 copy.
        self._field = (field, None if field is None else Network(field, self._solution.domain.dim, self.seed))
        self.group = ALONE
        self.listeners: list[Callable[[dict[str, float]], None]] = []
        self.last_metrics: dict[str, float] = {}
        self._fit: Fit | None = None
        self._stored: dict[str, Any] | None = None
        self._in_step = False
        self._restore_trainer: Callable[[], None] | None = None
        self.segment = LiveSegment(self._field[1])
        self.save_hyperparameters(self._described(), logger=False)

    @property
    def solution(self) -> Solution:
        """The solution so far. Each step makes a new one, and leaves the last as it was."""
        return self._fit.solution if self._fit else self._solution

    @property
    def t(self) -> float:
        """The model time reached."""
        return self.solution.t_end

    @property
    def sde(self) -> SDE:
        """The equation that is being solved."""
        assert self.solution.game is not None
        return self._fit.problem.sde if self._fit else SDE.of(self.solution.game)

    @property
    def finished(self) -> bool:
        return self.t >= self.t_end or (self.t_end == math.inf and self.solution.t_rest is not None)

    @property
    def current_fit(self) -> Fit:
        """The fit in progress, which begins when it is first asked for."""
        return self._fit or self._begin(self._stored)

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if isinstance(trainer, Trainer):
            # No hook comes before Lightning has chosen the checkpoint and set the callbacks up.
            refusals.check_trainer(trainer)
            clock.lift_epoch_limit(trainer)
            self._call_own_hook("on_attach", trainer)

    @property
    def logged_step(self) -> int:
        """The number of time steps taken. Within a step, ``global_step`` has not counted it yet."""
        return self.global_step + self._in_step

    def record(self, metrics: dict[str, float], t: float) -> None:
        """Log one row at model time t, whatever the Trainer's ``log_every_n_steps``."""
        row = {"t": t} | {name: float(value) for name, value in metrics.items()}
        # A callback may log an earlier time, but those that monitor t want the time reached.
        for name, value in (row | {"t": self.t}).items():
            self.trainer.callback_metrics[name] = torch.tensor(value, dtype=torch.float64, device="cpu")
        for logger in self.loggers if self.trainer.is_global_zero else []:
            logger.log_metrics(row, step=self.logged_step)
        for listener in self.listeners:
            listener(row)

    def setup(self, stage: str) -> None:
        # Lightning 2.6 trips this deprecation in torch 2.13 with any loader. Users can do nothing about it.
        warnings.filterwarnings("ignore", r"`isinstance\(treespec, LeafSpec\)` is deprecated")
        if self._restore_trainer:
            # Left over from a fit that failed.
            self.teardown(stage)
        if stage == "fit":
            self._restore_trainer = clock.prepare(self.trainer)
        if stage != "predict":
            device = self.trainer.strategy.root_device
            # Apple's GPUs have no float64.
            self.group = Group.world("cpu" if device.type == "mps" else device)
            self._solution, self._stored, self._fit = self.solution, self._state(), None
        if stage == "fit" and (network := self._field[1]):
            # Each process has built the user's module, perhaps with other random weights.
            network.module.load_state_dict(self.group.agreed(network.module.state_dict))

    def teardown(self, stage: str) -> None:
        if self._restore_trainer:
            self._restore_trainer()
        self._restore_trainer = None

    def on_fit_start(self) -> None:
        # Only now is it known that no checkpoint has been loaded.
        fit = self.current_fit
        fit.solution = replace(fit.solution, double=self.trainer.precision == "64-true")
        self.hparams.update(self._described())
        requeue.warn_of_stray_checkpoint(self.trainer)

    def _state(self) -> dict[str, Any] | None:
        return self._fit.state() if self._fit else self._stored

    def _begin(self, stored: dict[str, Any] | None) -> Fit:
        field, network = self._field
        settings = self.t_end, self.tolerance, self.dt, self.seed, self.samples, self.chunk_size
        asked = unfitted(self.game, self.initial, self.t_end, self.tolerance, self.seed)
        assert asked.game is not None
        problem = Problem(SDE.of(asked.game), *settings, network, self.solver, self.group)
        self._fit = Fit(problem, asked, stored, field)
        self._as_begun = resuming.Likeness(self.game, self.initial, asked.domain)
        self._show_parameters()
        return self._fit

    def _show_parameters(self) -> None:
        self.segment.show(self.solution.path.chain, self.solution.path.network)

    def train_dataloader(self) -> clock.Ticks:
        return clock.Ticks(endless=clock.has_own_epochs(self.trainer))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        summarised = self._trainer and any(isinstance(each, ModelSummary) for each in self.trainer.callbacks)
        if summarised and self.t == 0 and self._field[0] is None:
            # The summary comes next, and the built-in field has no θ until its first features are chosen.
            self.segment.show(self.current_fit.solver.look_ahead().chain, None)
        return clock.NaturalGradient(self.parameters())

    def on_train_start(self) -> None:
        self._requeue = requeue.DeferredRequeue()
        for logger in self._wandb_loggers() if self.trainer.is_global_zero else []:
            # The logger puts its prefix before every key, and has no public name for it.
            axis = "-".join(filter(None, [getattr(logger, "_prefix", ""), "t"]))
            logger.experiment.define_metric(axis)
            logger.experiment.define_metric("*", step_metric=axis)
        for each in self.loggers if self.t == 0 else []:
            each.log_hyperparams(dict(self.hparams))
        self._observe()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        # Here, the last step's checkpoints and counters are all in order.
        self._requeue.act(self.group)
        return -1 if self.finished else None

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Take one time step. The loss is its projection error, which the step has minimised."""
        self._in_step = True
        try:
            self._as_begun.check(self.game, self.initial)
            self.last_metrics = self.current_fit.step() | {"t": self.t}
            self._show_parameters()
            self.record(self.last_metrics, self.t)
            self._observe()
        finally:
            self._in_step = False
        self.trainer.progress_bar_metrics["t"] = self.t
        self.trainer.optimizers[0].param_groups[0]["lr"] = self.last_metrics["solver/dt"]
        return torch.tensor(self.last_metrics["solver/projection_error"], device="cpu")

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """A step solves for its update, so there is no gradient to find."""

    def _call_own_hook(self, name: str, *args: Any) -> None:
        for callback in self.trainer.callbacks:
            if hasattr(callback, name):
                getattr(callback, name)(*args)

    def _observe(self) -> None:
        # A hook of our own, since the checks must be complete before on_train_batch_end saves a checkpoint.
        self._call_own_hook("on_model_time", self.trainer, self)
        if self.finished:
            clock.stop(self.trainer)
        self.current_fit.compare()
        in_report = any(getattr(each, "shows_density_error", False) for each in self.trainer.callbacks)
        # Finding the density can take longer than the fit, so it waits unless someone is to be told.
        if self.finished and (in_report or self._wandb_loggers()):
            if row := self.current_fit.check_density():
                self.record(row, self.t)
            for logger in self._wandb_loggers() if self.trainer.is_global_zero else []:
                told = {f"source/{name}": words for name, words in verdict.sources_of(self.solution).items()}
                logger.experiment.summary.update(told)

    def _wandb_loggers(self) -> list[WandbLogger]:
        return [logger for logger in self.loggers if isinstance(logger, WandbLogger)]

    def val_dataloader(self) -> clock.Ticks:
        return clock.Ticks()

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        """Run the checks afresh. Within a fit, which runs them as it goes, give their latest figures."""
        if batch_idx > 0:
            # A loader of the user's has nothing that the checks need.
            return
        fitting = self.trainer.state.fn == "fit"
        figures = monte_carlo.recorded(self.solution) if fitting else self.run_checks()
        row = {name: torch.tensor(value, device=self.group.device) for name, value in figures.items()}
        self.log_dict(row, batch_size=1, logger=False if fitting else None, sync_dist=True, reduce_fx="max")

    def on_validation_model_train(self) -> None:
        super().on_validation_model_train()
        if self.trainer.state.fn != "fit":
            self.on_fit_end()

    def run_checks(self) -> dict[str, float]:
        """Hold the solution against new paths of the SDE, and return the figures of every check."""
        if self.t == 0:
            raise InputError(
                "There is nothing to validate at t = 0. Fit the model first, or give a ckpt_path."
            )
        with recording():
            return self.current_fit.validate()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """The law takes points from any device."""
        return batch

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Return the log-density of a batch of points, at the time reached."""
        with recording(), torch.no_grad():
            return self.solution.at(self.t).log_prob(clock.points_of(batch))

    def on_fit_end(self) -> None:
        # As Lightning does with parameters, hand the result back on the CPU.
        if self.solution.path.device.type != "cpu":
            state = self._state()
            self._solution = schema.read_solution(state or {}, self.solution.game, self._field[0], "cpu")
            self._fit, self._stored = None, state

    def _settings(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("tolerance", "dt", "seed", "samples", "chunk_size")}
        return plain | {"solver": asdict(self.solver)}

    def _described(self) -> dict[str, Any]:
        """Return the arguments as plain data. A start's points may be millions, so it is put in words."""
        field, start = self._field[0], self.initial.spec()
        if "source" in start["init_args"]:
            start = {"class_path": start["class_path"]}
        words = {"start": self.initial.describe()[0], "field": None if field is None else repr(field)}
        return {"game": self.game.spec(), "initial": start, "t_end": self.t_end} | words | self._settings()

    def get_extra_state(self) -> dict[str, Any]:
        """Return the solution, and all that is needed to go on, for ``state_dict``."""
        return (self._state() or self.current_fit.state()) | {"settings": self._settings()}

    def set_extra_state(self, state: Any) -> None:
        stored = checkpoint.entry({checkpoint.KEY: state}, "The state")
        with recording(), checkpoint.undamaged("The checkpoint"):
            self._begin(stored)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        state.pop(prefix + _ANCHOR, None)
        super()._load_from_state_dict(state, prefix, *args)

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        state = content.setdefault("state_dict", {})
        state[_ANCHOR] = torch.zeros(1, dtype=torch.float32)
        if self.finished and not self.solution.stand_in.is_portable:
            # Whoever loads this will not have the game's code, which the density and the draws need.
            self.solution.check_density()
            self.solution.sources()
            state[_EXTRA_STATE] = self.get_extra_state()
        # Lightning would import the classes that these name.
        content.pop("hyper_parameters", None)
        content.pop("hparams_name", None)
        # One object under two keys, which the file holds once.
        content[checkpoint.KEY] = state.get(_EXTRA_STATE) or self.get_extra_state()

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        content["state_dict"][_EXTRA_STATE] = checkpoint.entry(content, "The checkpoint")

    def __getstate__(self) -> dict[str, Any]:
        # A copy goes on from the stored state, with no Trainer, callbacks or other ranks.
        apart = {"listeners": [], "group": ALONE, "_requeue": None, "_restore_trainer": None}
        stored = {"_fit": None, "_stored": self._state(), "_solution": self.solution}
        return super().__getstate__() | apart | stored

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: str | os.PathLike | IO[bytes],
        map_location: Any = None,
        hparams_file: str | os.PathLike | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Return a run's model, ready to go on. Pass what is to change, and any game or field of yours.

        A device as ``map_location`` gets the solution. The file is read as plain data, whatever
        ``weights_only`` says.
        """
        is_device = isinstance(map_location, str | torch.device | int)
        device = device_of("map_location", map_location) if is_device else "cpu"
        content, changes = checkpoint.read(checkpoint_path), restoring.read_hparams(hparams_file)
        with checkpoint.undamaged(checkpoint_path):
            own = restoring.stored_arguments(content[checkpoint.KEY], changes)
        if (own | arguments)["game"] is None:
            raise InputError(
                "This run's game is a class of your own, and a checkpoint holds no code. Pass it, as in "
                "load_from_checkpoint(path, game=MyGame())."
            )
        model = cls(**own | arguments)
        model.group = Group(device=device)
        model.on_load_checkpoint(content)
        model.load_state_dict(content["state_dict"], strict=strict is not False)
        return model
