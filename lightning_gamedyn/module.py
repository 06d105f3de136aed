"""The LightningModule. It wires a fit to the Trainer, and logs."""

import itertools
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from torch import nn

from lightning_gamedyn.arguments import positive, shown, whole
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.fit import Fit, unfitted
from lightning_gamedyn.flow.network import MLP, Network
from lightning_gamedyn.games import Game, rebuild
from lightning_gamedyn.group import Group
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.io import checkpoint, resuming, schema
from lightning_gamedyn.solver.options import SolverOptions
from lightning_gamedyn.solver.problem import DEFAULT_TOLERANCE, Problem

_TOLERANCES = 1e-5, 0.2
_FEWEST_SAMPLES = 64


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
            t_end: The time to reach.
            tolerance: The error to aim for, as a share of the law's spread. Smaller is slower.
            dt: A fixed time step. By default each step is chosen from its error.
            seed: Decides the solver's samples and the SDE's noise.
            samples: The samples in a step, over all processes. By default they follow the tolerance.
            chunk_size: The samples worked on at once, which bounds the memory.
            field: A module to use as the Neural ODE's field, in place of the built-in one.
            solver: Other parts for the solver.
        """
        super().__init__()
        for name, value, kind, example in (
            ("game", game, Game, "Kopel"),
            ("initial", initial, Initial, "Uniform"),
        ):
            if not isinstance(value, kind):
                raise InputError(f"{name} is {shown(value)}. Give a {kind.__name__}, such as {example}(...).")
        self.automatic_optimization = False
        self.game, self.initial, self.t_end = game, initial, positive("t_end", t_end)
        self.tolerance, self.seed = positive("tolerance", tolerance), whole("seed", seed, minimum=0)
        self.dt = None if dt is None else positive("dt", dt)
        self.samples = None if samples is None else whole("samples", samples, _FEWEST_SAMPLES)
        self.chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size)
        self.solver = solver or SolverOptions()
        if not _TOLERANCES[0] <= self.tolerance <= _TOLERANCES[1]:
            raise InputError(
                f"tolerance is {shown(tolerance)}. Give one from {_TOLERANCES[0]} to {_TOLERANCES[1]}."
            )
        if self.solver.integrator == "euler" and dt is None:
            raise InputError("integrator is 'euler', which does not choose its steps. Give a dt.")
        self.solution = unfitted(game, initial, self.t_end, self.tolerance, self.seed)
        # Kept out of the module tree: the solver works on its own float64 copy.
        self._field = (field, None if field is None else Network(field, game.dim, self.seed))
        self.group = Group()
        self.listeners: list[Callable[[dict[str, float]], None]] = []
        self.last_metrics: dict[str, float] = {}
        self._fit: Fit | None = None
        self._stored: dict[str, Any] | None = None
        # DDP wants a parameter. The map's own grow with each segment, and have their own checkpoint entry.
        self.anchor = nn.Parameter(torch.zeros(1))

    @property
    def t(self) -> float:
        """The model time reached."""
        return self.solution.t_end

    @property
    def sde(self) -> SDE:
        """The equation that is being solved."""
        assert self.solution.sde is not None
        return self.solution.sde

    @property
    def finished(self) -> bool:
        return self.t >= self.t_end

    @property
    def current_fit(self) -> Fit:
        """The fit in progress, for the callbacks."""
        assert self._fit is not None
        return self._fit

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        # The one epoch ends at t_end. This is the only hook early enough to forestall the notice on
        # max_epochs.
        if isinstance(trainer, Trainer) and trainer.max_epochs is None:
            trainer.fit_loop.max_epochs = -1

    def record(self, metrics: dict[str, float], t: float) -> None:
        """Log one row at model time t, whatever the Trainer's ``log_every_n_steps``."""
        row = {"t": t} | {name: float(value) for name, value in metrics.items()}
        self.trainer.callback_metrics.update({name: torch.tensor(value) for name, value in row.items()})
        for logger in self.loggers if self.trainer.is_global_zero else []:
            logger.log_metrics(row, step=self.global_step)
        for listener in self.listeners:
            listener(row)

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        if isinstance(trainer.strategy, DeepSpeedStrategy | FSDPStrategy | ModelParallelStrategy):
            raise InputError(
                f"strategy is {type(trainer.strategy).__name__}, which shards parameters and gradients. "
                "This solver shares out samples, and has no backward pass. Use strategy ddp, or leave it "
                "unset."
            )
        if trainer.precision not in ("32-true", "64-true"):
            raise InputError(
                f"precision is {trainer.precision}, too coarse for the solve. Use 32-true or 64-true."
            )
        if stage == "fit":
            # t_end alone ends a fit, and these would keep it from stopping.
            trainer.fit_loop.min_epochs, trainer.fit_loop.epoch_loop.min_steps = 0, None
            # Lightning 2.6 trips this deprecation in torch 2.13 with any loader, and users can do nothing
            # about it.
            warnings.filterwarnings("ignore", r"`isinstance\(treespec, LeafSpec\)` is deprecated")
            device = trainer.strategy.root_device
            # Apple's GPUs have no float64.
            self.group = Group.world("cpu" if device.type == "mps" else device)
            self._fit, self._stored = None, self._state()

    def on_fit_start(self) -> None:
        # Only now is it known that no checkpoint has been loaded.
        if self._fit is None:
            self._begin(self._stored)

    def _state(self) -> dict[str, Any] | None:
        return self._fit.state() if self._fit else self._stored

    def _begin(self, stored: dict[str, Any] | None) -> None:
        field, network = self._field
        settings = self.t_end, self.tolerance, self.dt, self.seed, self.samples, self.chunk_size
        asked = unfitted(self.game, self.initial, self.t_end, self.tolerance, self.seed)
        assert asked.sde is not None
        problem = Problem(asked.sde, *settings, network, self.solver, self.group)
        self._fit = Fit(problem, self.solution, stored, field, asked)
        self._as_begun = resuming.Likeness(self.game, self.initial, asked.domain)
        attached = self._trainer is not None
        self.solution.double = (
            self.trainer.precision == "64-true" if attached else bool(stored and stored["double"])
        )

    def train_dataloader(self) -> "_Ticks":
        return _Ticks()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _NaturalGradient(self.parameters(), {})

    def on_train_start(self) -> None:
        self.trainer.should_stop = self.finished
        for logger in self.loggers if self.trainer.is_global_zero else []:
            if isinstance(logger, WandbLogger):
                logger.experiment.define_metric("t")
                logger.experiment.define_metric("*", step_metric="t")
        if self.t == 0:
            described = {"game": self.game.spec(), "start": self.initial.describe()[0], "t_end": self.t_end}
            for logger in self.loggers if not self.hparams else []:
                logger.log_hyperparams(described | self._settings())
        self._observe()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        return -1 if self.finished else None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        self.optimizers().step(closure=self._step)  # type: ignore[union-attr]
        self.record(self.last_metrics, self.t)
        self._observe()
        self.trainer.progress_bar_metrics["t"] = self.t
        self.trainer.should_stop = self.trainer.should_stop or self.finished

    def _step(self) -> None:
        self._as_begun.check(self.game, self.initial)
        self.last_metrics = self.current_fit.step() | {"t": self.t}

    def _observe(self) -> None:
        # A hook of our own, since the checks must be complete before on_train_batch_end saves a checkpoint.
        for callback in self.trainer.callbacks:
            if hasattr(callback, "on_model_time"):
                callback.on_model_time(self.trainer, self)
        self.current_fit.compare()
        check = self.solution.check_density() if self.finished and self._shows_density_error() else None
        if check and check.value is not None:
            self.record({"density/error": check.value}, self.t)

    def _shows_density_error(self) -> bool:
        # Finding the density can take longer than the fit, so it waits unless someone is to be told.
        to_wandb = any(isinstance(logger, WandbLogger) for logger in self.loggers)
        in_report = any(
            getattr(callback, "shows_density_error", False) for callback in self.trainer.callbacks
        )
        return to_wandb or in_report

    def on_fit_end(self) -> None:
        # As Lightning does with parameters, hand the result back on the CPU.
        if self.solution.path.device.type != "cpu":
            state = self._state()
            cpu = schema.read_solution(state or {}, self.solution.game, self._field[0], "cpu")
            self.solution.path, self._fit, self._stored = cpu.path, None, state

    def _settings(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("tolerance", "dt", "seed", "samples", "chunk_size")}
        return plain | {"solver": asdict(self.solver)}

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        if self._fit is None and self._stored is None:
            self._begin(None)
        if self.finished and rebuild(self.game.spec()) is None:
            # Whoever loads this will not have the game's code, which finding a density takes.
            self.solution.check_density()
        # Lightning would import the classes that these name.
        content.pop("hyper_parameters", None)
        content[checkpoint.KEY] = (self._state() or {}) | {"settings": self._settings()}

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        stored = checkpoint.entry(content, "The checkpoint")
        with checkpoint.undamaged("The checkpoint"):
            self._begin(stored)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Spawned processes hand nothing back to their parent but the state dict.
        trainer = self._trainer
        if (
            trainer
            and trainer.state.finished
            and isinstance(trainer.strategy.launcher, _MultiProcessingLauncher)
        ):
            destination[prefix + checkpoint.KEY] = self._state()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if stored := state_dict.pop(prefix + checkpoint.KEY, None):
            self._begin(stored)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: str | os.PathLike, **arguments: Any) -> Self:  # type: ignore[override]
        """Return a run's model, ready to go on. Pass what is to change, and any game or field of yours."""
        content = checkpoint.read(checkpoint_path)
        stored = content[checkpoint.KEY]
        with checkpoint.undamaged(checkpoint_path):
            solution = schema.read_solution(stored, rebuild(stored["game"]), arguments.get("field"), "cpu")
            own = stored["settings"] | {"solver": SolverOptions(**stored["settings"]["solver"])}
        network = solution.path.network
        own |= {"game": solution.game, "initial": solution.initial, "t_end": solution.t_goal}
        model = cls(**(own | {"field": MLP(**network.mlp) if network and network.mlp else None} | arguments))
        model.on_load_checkpoint(content)
        return model


class _Ticks:
    """An endless loader with nothing to load. Its empty state tells Lightning that it resumes exactly."""

    def __iter__(self) -> Iterator[int]:
        return itertools.repeat(0)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class _NaturalGradient(torch.optim.Optimizer):
    """Runs the update θ += Δt Ĝ†b as its closure, so that Lightning counts it as a step."""

    def step(self, closure: Callable[[], Any]) -> None:  # type: ignore[override]
        closure()
