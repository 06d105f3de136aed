"""The commands and their flags. Only the chosen command's code is imported, since Lightning's is slow."""

import argparse
import io
import sys
from importlib.metadata import version
from typing import Any, NoReturn

from lightning_gamedyn.cli.complaints import check_keys
from lightning_gamedyn.cli.imports import importing
from lightning_gamedyn.cli.settings import Settings, paired
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.method_names import METHODS

_OVERVIEW = """examples:
  gamedyn fit --config kopel_2 --trainer.default_root_dir runs/duopoly
  gamedyn sample runs/duopoly --t 0.6 --n 1000

`gamedyn COMMAND --help` tells more."""
_FLAGS: dict[str, dict[str, Any]] = {
    "run": {"metavar": "RUN", "help": "a run folder, or a checkpoint"},
    "--config": {
        "action": "append",
        "metavar": "NAME_OR_FILE",
        "help": "as for fit. Flags such as --model.game.sigma 0.2 change it",
    },
    "--ckpt_path": {"metavar": "RUN", "help": "the same as RUN"},
    "--t": {"help": "the model time (default: the end of the run)"},
    "--method": {
        "default": "auto",
        "choices": METHODS,
        "help": "where the density comes from (default: auto, the best that suits the game). Under map the "
        "draws too are the map's alone",
    },
    "--n": {"default": 10_000, "help": "how many points to draw (default: 10000)"},
    "--h": {"help": "the Euler-Maruyama step (default: 0.001, or one that suits the game's speed)"},
    "--seed": {"default": 0, "help": "equal seeds give equal draws (default: 0)"},
    "--points": {
        "required": True,
        "metavar": "FILE",
        "help": "a table or .npy file, a row a point; - is stdin",
    },
    "--of": {
        "action": "append",
        "metavar": "FORMULA",
        "help": 'a further row, such as "x1 + x2", or "x1 > x2" for a probability. It may be repeated',
    },
    "--low": {
        "help": "the lower end of the search box: a number, or a list such as [0,1] (default: near the start)"
    },
    "--high": {"help": "its upper end"},
    "--out": {"metavar": "FILE", "help": "a .csv or .npy file to write (default: CSV on stdout)"},
}
_COMMANDS = {
    "sample": (
        "draw strategies from the fitted law",
        "runs/duopoly --t 0.6 --n 100000 --out x.npy",
        ["run", "--t", "--method", "--n", "--seed", "--out"],
    ),
    "summary": (
        "give the mean and the standard deviation of each strategy and payoff",
        'runs/duopoly --t 0.6 --of "x1 > x2"',
        ["run", "--t", "--method", "--of", "--out"],
    ),
    "density": (
        "give the log-density at your points, as the last column",
        "runs/duopoly --t 0.6 --points points.csv",
        ["run", "--t", "--method", "--points", "--out"],
    ),
    "push": (
        "carry your starting points through the map, with no noise. With sigma > 0 this only approximates "
        "the law from a new start: for that, fit from the new start",
        "runs/duopoly --t 0.6 --points points.csv",
        ["run", "--t", "--points", "--out"],
    ),
    "simulate": (
        "simulate the SDE itself, with no fit",
        "--config kopel_2 --t 0.6 --n 10000",
        ["--config", "--t", "--n", "--h", "--seed", "--out"],
    ),
    "equilibria": (
        "list the game's rest points, with their stability",
        "--config kopel_3 --low -1 --high 1",
        ["--config", "--t", "--low", "--high", "--out"],
    ),
    "validate": (
        "run the checks again, on new paths, and give their figures. The exit status is 1 if one fails",
        "runs/duopoly",
        ["run", "--ckpt_path", "--config", "--out"],
    ),
    "report": ("write the run's report.html again", "runs/duopoly", ["run"]),
}
_OTHERWISE: dict[tuple[str, str], dict[str, Any]] = {
    ("equilibria", "--t"): {"help": "the time at which to freeze payoffs that depend on it (default: 0)"},
    ("validate", "run"): {"nargs": "?"},
    ("validate", "--config"): {"help": "the run's config.yaml, if its game is a class of your own"},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    layout: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = _Parser(
        "gamedyn", description="The distribution of strategies in noisy games.", epilog=_OVERVIEW, **layout
    )
    parser.add_argument("--version", action="version", version=f"gamedyn {version('lightning-gamedyn')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands.add_parser("fit", help="solve a game, and keep the result in a run folder")
    for name, (purpose, example, flags) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose.partition(". ")[0],
            description=f"{purpose[0].upper()}{purpose[1:]}.".replace(". ", ".\n"),
            epilog=f"example:\n  gamedyn {name} {example}",
            **layout,
        )
        for flag in flags:
            command.add_argument(flag, **_FLAGS[flag] | _OTHERWISE.get((name, flag), {}))
    return parser


def dispatch(args: list[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A strategy called θ must not fail on a console that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    command, *words = paired(args) or ["--help"]
    # A config that cannot be read is reported before the wait for torch and Lightning.
    if command == "fit":
        settings = Settings(words, for_fit=True)
        with importing("lightning"):
            from lightning_gamedyn.cli import fit
        fit.run(settings)
    elif command in ("simulate", "equilibria") and not {"-h", "--help"} & set(words):
        settings = Settings(words)
        own = [word for word in settings.rest if not word.startswith("--config=")]
        options = _parser().parse_args([command, *own])
        with importing("torch"):
            from lightning_gamedyn.cli import game_commands
        # The trainer's keys are of no use here, and only Lightning knows them.
        check_keys((key, value) for key, value in settings.given if not key.startswith("trainer."))
        with settings.modules.importable():
            settings.check_choices()
            getattr(game_commands, command)(settings, options)
    else:
        _refuse_config(command, words)
        options = _parser().parse_args([command, *words])
        with importing("torch"):
            from lightning_gamedyn.cli import run_commands
        getattr(run_commands, command)(options)


def _refuse_config(command: str, words: list[str]) -> None:
    _, example, flags = _COMMANDS.get(command, ("", "", ["--config"]))
    if "--config" not in flags and any(word.partition("=")[0] == "--config" for word in words):
        raise InputError(
            f"{command} reads a run, and takes no --config. Give the folder that `gamedyn fit` wrote, as in "
            f"`gamedyn {command} {example}`."
        )
