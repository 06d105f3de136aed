"""The LightningCLI that turns settings into a model and a trainer."""

import json
import re
from typing import Any, NoReturn

import lightning.pytorch as pl
import yaml
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_gamedyn import callbacks
from lightning_gamedyn.cli import config_files
from lightning_gamedyn.cli.complaints import check_keys, complaint, own_error
from lightning_gamedyn.cli.run_callback import RunCallback, RunTrainer
from lightning_gamedyn.cli.run_folder import Plan, launch_name
from lightning_gamedyn.cli.settings import Settings
from lightning_gamedyn.cli.tracking import Tracking
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.io import checkpoint
from lightning_gamedyn.module import GameDynamics

_TRAINER_DEFAULTS = {"max_epochs": -1, "enable_model_summary": False, "enable_autolog_hparams": False}
# These say where and for how long one launch ran. Kept in config.yaml, they would thwart a resume.
_OF_THE_LAUNCH = ("default_root_dir", "num_nodes", "max_steps", "max_time")
_ALWAYS = [callbacks.MetricsCSV, callbacks.ModelTimeBar]
_BY_DEFAULT = [callbacks.Wasserstein, callbacks.EquilibriumProximity, callbacks.Snapshots, callbacks.Report]


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:
            # The parser of a nested class, whose errors the outer one catches.
            super().error(message, ex)
        raise own_error(ex) or InputError(complaint(message))


class FitCLI(LightningCLI):
    """Builds ``model``, ``trainer`` and ``run``, and does not fit.

    With ``run=False`` LightningCLI does not read ``--ckpt_path`` itself. It would take the checkpoint's
    hyper-parameters for a config, and import whatever class they name.
    """

    model: GameDynamics

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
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
                "usage": "%(prog)s --config NAME_OR_FILE [options]\n"
                "example: %(prog)s --config kopel_2 --trainer.default_root_dir runs/duopoly",
                "description": "Solve a game, and keep the result in a run folder. "
                f"Shipped configs: {', '.join(config_files.shipped('configs'))}. "
                f"Callback stacks, for a second --config: {', '.join(config_files.shipped('callbacks'))}.",
                "allow_abbrev": False,
                "dump_header": None,
            },
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        told = "A last.ckpt to resume from, or `last` for the run folder's if it has one."
        parser.add_argument("--ckpt_path", type=str | None, help=told)
        told = "Send the run to Weights & Biases as it goes."
        parser.add_argument("--online", action="store_true", help=told)
        told = "Whether to add the comparison with the SDE, the equilibria, the snapshots and the report."
        parser.add_argument("--default_callbacks", type=bool, default=True, help=told)
        for choice in (self.settings.game, self.settings.initial):
            # Settings has taken these already. They are here for --help and --print_config.
            flag = f"--{choice.key}"
            told = f"A class. {flag}.NAME sets an argument, and {flag}.help CLASS lists them."
            parser.add_argument(flag, metavar="CLASS", help=told)
        taken: set[Any] = {"game", "initial"}
        parser.add_class_arguments(GameDynamics, "model", skip=taken, instantiate=False, fail_untyped=False)
        parser.add_lightning_class_args(pl.Trainer, "trainer")
        parser.set_defaults({f"trainer.{name}": value for name, value in _TRAINER_DEFAULTS.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        if any(word.partition("=")[0] == "--print_config" for word in args):
            parser.set_defaults({c.key: c.spec() for c in (self.settings.game, self.settings.initial)})
        check_keys(self.settings.given)
        try:
            self.config = parser.parse_args(args)
        except InputError:
            # A setting that the parser misses may have been put among the game's arguments.
            self.settings.check_choices()
            raise
        seed, self.config.seed_everything = self.config.seed_everything, False
        if not isinstance(seed, bool) and "model.seed" not in dict(self.settings.given):
            self.config.model.seed = seed

    def instantiate_classes(self) -> None:
        # The first weights of a user's own field come from the global generator.
        pl.seed_everything(self.config.model.seed % 2**32, verbose=False)
        described = {"game": self.settings.game.build(), "initial": self.settings.initial.build()}
        kept, asked = self._config_to_keep(), self.config.trainer.default_root_dir
        name = next((file.stem for file in self.settings.files if file.stem != "config"), "run")
        plan = Plan.of(asked and str(asked), self.config.ckpt_path, name, launch_name(kept))
        if plan.checkpoint:
            checkpoint.read(plan.checkpoint)
        _refuse_spawning(kept.get("trainer", {}).get("strategy"))
        try:
            self.config_init = self.parser.instantiate(self.config)
        except ValueError as error:
            raise own_error(error) or error from None
        self.model = GameDynamics(**self.config_init.model.as_dict() | described)
        options = self.config_init.trainer.as_dict()
        options["logger"], wandb_arguments = self._split_loggers(options["logger"])
        tracking = Tracking(self.config.online, wandb_arguments)
        self.run = RunCallback(kept, self.settings.modules, plan, tracking)
        if options["accelerator"] == "auto" and not CUDAAccelerator.is_available():
            # Lightning would pick an Apple GPU, which has no float64.
            options["accelerator"] = "cpu"
        options["callbacks"] = self._callbacks(options["callbacks"], options["enable_checkpointing"])
        try:
            self.trainer = RunTrainer(self.run, **options)
        except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
            reason = " ".join(str(error).split())
            raise InputError(f"The trainer's settings cannot be used: {reason}") from None

    def _split_loggers(self, built: Any) -> tuple[Any, dict[str, Any] | None]:
        """Return the user's own loggers, and the arguments of the one that the run folder is to hold."""
        if built in (None, True):
            return False, {}
        specs = self.config.trainer.logger
        loggers, specs = (list(built), specs) if isinstance(specs, list) else ([built], [specs])
        for logger, spec in zip(loggers, specs, strict=True):
            if type(logger) is WandbLogger and logger.save_dir == ".":
                loggers.remove(logger)
                return loggers or False, spec.as_dict()["init_args"] | spec.as_dict().get("dict_kwargs", {})
        return built, None

    def _callbacks(self, given: Any, checkpointing: bool | None) -> list[pl.Callback]:
        own = given if isinstance(given, list) else [given] * (given is not None)
        # Of two of ours that do the same job, the later stands.
        ours = tuple(getattr(callbacks, name) for name in callbacks.__all__)
        by_job = {entry.state_key if isinstance(entry, ours) else id(entry): entry for entry in own}
        defaults: list[Any] = [*_ALWAYS, *_BY_DEFAULT * self.config.default_callbacks]
        defaults += [callbacks.LastCheckpoint] * (checkpointing is not False)
        added = [kind() for kind in defaults if not any(isinstance(entry, kind) for entry in own)]
        return [self.run, *added, *by_job.values()]

    def _config_to_keep(self) -> dict[str, Any]:
        config, defaults = (
            yaml.safe_load(self.parser.dump(values, skip_unset=False, skip_validation=True))
            for values in (self.config, self.parser.get_defaults())
        )
        choices = {"game": self.settings.game.spec(), "initial": self.settings.initial.spec()}
        kept = {"model": choices | config["model"] | choices}
        lasting = {name: value for name, value in config["trainer"].items() if name not in _OF_THE_LAUNCH}
        trainer = {name: value for name, value in lasting.items() if value != defaults["trainer"].get(name)}
        kept |= {"trainer": trainer} if trainer else {}
        kept |= {} if config["default_callbacks"] else {"default_callbacks": False}
        # A copy with no shared parts, which YAML would write as anchors.
        return json.loads(json.dumps(kept))


def _refuse_spawning(strategy: Any) -> None:
    method = strategy.get("init_args", {}).get("start_method") if isinstance(strategy, dict) else strategy
    if re.search("spawn|fork|notebook", method or ""):
        raise InputError(
            "trainer.strategy spawns or forks its processes, and so would keep the result from the command. "
            "Use ddp, or leave it unset."
        )
