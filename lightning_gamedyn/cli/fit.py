"""``gamedyn fit``."""

import json
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import lightning.pytorch as pl
import yaml
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_gamedyn import callbacks, checkpoint
from lightning_gamedyn.callbacks.last_checkpoint import SaveError, Stopped
from lightning_gamedyn.cli import config_files, tracking
from lightning_gamedyn.cli.keeper import Keeper
from lightning_gamedyn.cli.parsing import complaint
from lightning_gamedyn.cli.run_folder import resume_flags
from lightning_gamedyn.cli.settings import Settings
from lightning_gamedyn.errors import InputError, SolverError
from lightning_gamedyn.module import GameDynamics
from lightning_gamedyn.report import summary_lines

_EXAMPLES = """Solve a game, and keep the result in a run folder. For example:
gamedyn fit --config kopel_2 --trainer.default_root_dir runs/duopoly"""
_TRAINER_DEFAULTS = {"max_epochs": -1, "enable_model_summary": False, "enable_autolog_hparams": False}
# These say where and for how long one launch ran. Kept in config.yaml, they would thwart a resume.
_OF_THE_LAUNCH = ("default_root_dir", "num_nodes", "max_steps", "max_time")


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:
            # The parser of a nested class, whose errors the outer one catches.
            super().error(message, ex)
        raise InputError(complaint(message, [action.dest for action in self._actions]))


class FitCLI(LightningCLI):
    """Builds the model and the trainer.

    With ``run=False`` LightningCLI does not read ``--ckpt_path`` itself. It would take the checkpoint's
    hyper-parameters for a config, and import whatever class they name.
    """

    model: GameDynamics

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        shipped = f"Shipped configs: {', '.join(config_files.shipped('configs'))}."
        stacks = f"Callback stacks, for a second --config: {', '.join(config_files.shipped('callbacks'))}."
        super().__init__(
            GameDynamics,
            args=settings.rest,
            run=False,
            save_config_callback=None,
            seed_everything_default=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_class=_Parser,
            parser_kwargs={
                "prog": "gamedyn fit",
                "usage": "%(prog)s --config NAME_OR_FILE [options]",
                "description": f"{_EXAMPLES}. {shipped} {stacks}",
                "allow_abbrev": False,
                "dump_header": None,
            },
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A last.ckpt to resume from.")
        parser.add_argument(
            "--online",
            action="store_true",
            help="Send the run to Weights & Biases as it goes. It needs a login.",
        )
        parser.add_argument(
            "--default_callbacks",
            type=bool,
            default=True,
            help="Whether to add the comparison with the SDE, the equilibria, the snapshots and the report.",
        )
        parser.add_class_arguments(
            GameDynamics, "model", skip={"game", "initial"}, instantiate=False, fail_untyped=False
        )
        for choice in (self.settings.game, self.settings.initial):
            flag = f"--{choice.key}"
            told = f"A class. {flag}.NAME sets an argument, and {flag}.help CLASS lists them."
            parser.add_argument(flag, metavar="CLASS", help=told, type=_as_it_is)
        parser.add_lightning_class_args(pl.Trainer, "trainer")
        parser.set_defaults({f"trainer.{name}": value for name, value in _TRAINER_DEFAULTS.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        if "--print_config" in {word.partition("=")[0] for word in args}:
            parser.set_defaults({c.key: c.spec() for c in (self.settings.game, self.settings.initial)})
        elif not {"-h", "--help"} & set(args) and not any(".help" in word[:40] for word in args):
            # Without this, a bare `gamedyn fit` would be told only that t_end is missing.
            self.settings.game.kind()
        self.config = parser.parse_args(args)

    def _set_seed(self) -> None:
        seed = self.config.seed_everything
        if not isinstance(seed, bool) and "seed" not in self.settings.model:
            self.config.model.seed = seed
        # The first weights of a user's own field come from the global generator.
        pl.seed_everything(self.config.model.seed % 2**32, verbose=False)

    def instantiate_classes(self) -> None:
        game, initial = self.settings.game.build(), self.settings.initial.build()
        self.checkpoint = _checkpoint_file(self.config.ckpt_path)
        self.config_init = self.parser.instantiate(self.config)
        self.model = GameDynamics(**self.config_init.model.as_dict() | {"game": game, "initial": initial})
        options = self.config_init.trainer.as_dict()
        named = [file.stem for file in self.settings.files if file.stem != "config"]
        self.keeper = Keeper(
            self._config_to_keep(),
            self.settings.modules,
            name=named[0] if named else "run",
            asked=options["default_root_dir"] and str(options["default_root_dir"]),
            checkpoint=self.checkpoint,
            use_wandb=options["logger"] in (None, True),
            online=self.config.online,
        )
        if options["logger"] in (None, True):
            options["logger"] = False
        if options["accelerator"] == "auto" and not CUDAAccelerator.is_available():
            # Lightning would pick an Apple GPU, which has no float64.
            options["accelerator"] = "cpu"
        options["callbacks"] = self._callbacks(
            options["callbacks"], options["enable_checkpointing"] is not False
        )
        try:
            self.trainer = pl.Trainer(**options)
        except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
            raise InputError(
                f"The trainer's settings cannot be used: {' '.join(str(error).split())}"
            ) from None

    def _callbacks(self, given: Any, checkpointing: bool) -> list[pl.Callback]:
        own = given if isinstance(given, list) else [given] * (given is not None)
        # Of two that would share their place in the checkpoint, the later stands.
        own = list({_identity(callback): callback for callback in own}.values())
        judges = [
            callbacks.Wasserstein,
            callbacks.EquilibriumProximity,
            callbacks.Snapshots,
            callbacks.Report,
        ]
        defaults: list[type[pl.Callback]] = [callbacks.MetricsCSV, callbacks.ModelTimeBar]
        defaults += judges * self.config.default_callbacks + [callbacks.LastCheckpoint] * checkpointing
        added = [kind() for kind in defaults if not any(isinstance(entry, kind) for entry in own)]
        # The report tells of what the others have logged.
        return [self.keeper, *sorted(added + own, key=lambda entry: isinstance(entry, callbacks.Report))]

    def _config_to_keep(self) -> dict[str, Any]:
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        defaults = yaml.safe_load(
            self.parser.dump(self.parser.get_defaults(), skip_unset=False, skip_validation=True)
        )
        trainer = {
            name: value
            for name, value in config["trainer"].items()
            if value != defaults["trainer"].get(name) and name not in _OF_THE_LAUNCH
        }
        choices = {"game": self.settings.game.spec(), "initial": self.settings.initial.spec()}
        kept = {
            "model": choices | {name: value for name, value in config["model"].items() if name not in choices}
        }
        kept |= {"trainer": trainer} if trainer else {}
        kept |= {} if config["default_callbacks"] else {"default_callbacks": False}
        # A copy with no shared parts, which YAML would write as anchors.
        return json.loads(json.dumps(kept))


def run(args: Sequence[str]) -> None:
    settings = Settings(args)
    with settings.modules.importable(), _quiet_lightning():
        cli = FitCLI(settings)
        with tracking.session(cli.config.online):
            _fit(cli)


def _fit(cli: FitCLI) -> None:
    trainer, keeper = cli.trainer, cli.keeper
    try:
        if trainer.is_global_zero and trainer.num_nodes == 1:
            # No other node waits to hear of a refusal, so it can come before any process is launched.
            keeper.open()
        trainer.fit(cli.model, ckpt_path=cli.checkpoint, weights_only=True)
    except BaseException as error:
        tracking.finish(failed=True)
        before_any_step = keeper.start_time is None or cli.model.t == keeper.start_time
        if keeper.folder and (keeper.start_time is None or before_any_step and isinstance(error, InputError)):
            keeper.folder.undo()
        on_all_ranks = isinstance(error, SolverError | SaveError | Stopped) or (
            before_any_step and isinstance(error, InputError)
        )
        if on_all_ranks and not trainer.is_global_zero:
            # Launchers kill a node's processes when one fails, and the first has yet to close the run.
            sys.exit(1 if trainer.local_rank == 0 else 0)
        if isinstance(error, SolverError | Stopped):
            _summarise(cli)
        raise
    else:
        tracking.finish(failed=False)
        _summarise(cli)
    finally:
        if keeper.folder:
            keeper.folder.release()


def _summarise(cli: FitCLI) -> None:
    if cli.keeper.folder is None or cli.keeper.start_time is None:
        return
    folder, model = _short(cli.keeper.folder.path), cli.model
    table = next(entry for entry in cli.trainer.callbacks if isinstance(entry, callbacks.MetricsCSV))  # type: ignore[attr-defined]
    print("\n".join(summary_lines(model.solution, table.rows, folder)))
    if not model.finished and not model.solution.failure and (folder / "last.ckpt").exists():
        print(f"Resume with: gamedyn fit {resume_flags(folder)}")


def _checkpoint_file(name: str | None) -> Path | None:
    if name is None:
        return None
    path = Path(name).expanduser().absolute()
    path = path / "last.ckpt" if path.is_dir() else path
    checkpoint.read(path)
    return path


def _identity(callback: pl.Callback) -> Any:
    return (
        callback.state_key
        if callback.state_dict() or type(callback).__module__.startswith(callbacks.__name__)
        else id(callback)
    )


def _as_it_is(value: Any) -> Any:
    return value


def _short(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Leave out Lightning's tips and notes. Its warnings still show."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            if not CUDAAccelerator.is_available():
                warnings.filterwarnings("ignore", "GPU available but not used")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
