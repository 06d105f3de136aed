"""``gamedyn validate``: the checks of a run, made again."""

import sys
import warnings
from argparse import Namespace

from lightning_gamedyn.cli.imports import importing
from lightning_gamedyn.cli.output import Output, note
from lightning_gamedyn.cli.settings import Settings
from lightning_gamedyn.errors import AccuracyWarning, InputError
from lightning_gamedyn.games import rebuild
from lightning_gamedyn.io import checkpoint
from lightning_gamedyn.io.run_files import CHECKPOINT, RUN_FILES, checkpoint_file


def validate(options: Namespace) -> None:
    settings = Settings([word for name in options.config or [] for word in ("--config", name)])
    beside = [file.parent for file in settings.files if file.with_name(CHECKPOINT).exists()]
    if not (run := options.run or options.ckpt_path or (beside and beside[-1])):
        raise InputError("No run is given. Name its folder, as in `gamedyn validate runs/duopoly`.")
    file = checkpoint_file(run)
    output = Output(options.out, [file, *settings.files, *(file.with_name(name) for name in RUN_FILES)])
    if output.is_array:
        raise InputError(f"--out {options.out} cannot hold the figures' names. Name a .csv file.")
    stored = checkpoint.read(file)[checkpoint.KEY]
    if not settings.game.class_path and rebuild(stored["game"]) is None:
        raise InputError(
            "This run's game is a class of your own, and a checkpoint never loads code. "
            f"Add --config {file.with_name('config.yaml')}."
        )
    # The wait for Lightning comes after the quick refusals.
    with importing("lightning"):
        from lightning_gamedyn.diagnostics.verdict import judge
        from lightning_gamedyn.module import GameDynamics

    with settings.modules.importable(), warnings.catch_warnings():
        # The verdict below tells of every check.
        warnings.simplefilter("ignore", AccuracyWarning)
        own = {"game": settings.game.build()} if settings.game.class_path else {}
        model = GameDynamics.load_from_checkpoint(file, **own)
        figures = model.run_checks()
    output.write_rows([("figure", "value"), *((name, f"{value:.6g}") for name, value in figures.items())])
    verdict = judge(model.solution)
    note(f"{verdict.headline}.")
    for check in verdict.findings:
        note(f"{check.status}: {check.message}")
    if figures["checks/failed"]:
        sys.exit(1)
