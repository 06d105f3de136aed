"""``gamedyn fit``: running the fit, and ending it in a few plain lines however it ends."""

import logging
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from lightning.pytorch.accelerators import CUDAAccelerator
from torch.distributed import DistError

from lightning_gamedyn.callbacks import MetricsCSV
from lightning_gamedyn.callbacks.last_checkpoint import SaveError, Stopped
from lightning_gamedyn.cli.assembly import FitCLI
from lightning_gamedyn.cli.run_folder import resume_flags
from lightning_gamedyn.cli.settings import Settings
from lightning_gamedyn.errors import GameDynError, InputError, SolverError
from lightning_gamedyn.report import summary_lines


def run(settings: Settings) -> None:
    with settings.modules.importable(), _quiet_lightning():
        cli = FitCLI(settings)
        try:
            with cli.run.tracking.session():
                _fit(cli)
        except BaseException as error:
            _end_early(cli, error)
        else:
            _summarise(cli)
            _offer_resume(cli)
        finally:
            if cli.run.folder:
                cli.run.folder.release()


def _fit(cli: FitCLI) -> None:
    environment = getattr(cli.trainer.strategy, "cluster_environment", None)
    if cli.trainer.num_nodes == 1 and not (environment and environment.creates_processes_externally):
        # No other process waits to hear of a refusal, so it can come before any is launched.
        cli.run.open()
    cli.trainer.fit(cli.model, ckpt_path=cli.run.plan.checkpoint, weights_only=True)


def _end_early(cli: FitCLI, error: BaseException) -> NoReturn:
    trainer, run = cli.trainer, cli.run
    refused = isinstance(error, InputError) and run.start_time in (None, cli.model.t)
    if run.folder and (refused or run.start_time is None):
        run.folder.undo()
    if (refused or isinstance(error, SolverError | SaveError | Stopped)) and not trainer.is_global_zero:
        # Rank 0 has the same error, and tells of it. Launchers kill a node's processes when one of them
        # fails, so only the node's first may fail while it is still closing the run.
        sys.exit(1 if trainer.local_rank == 0 else 0)
    if isinstance(error, SolverError):
        _summarise(cli)
    # Lightning turns a KeyboardInterrupt into exit status 1.
    interrupted = isinstance(error, SystemExit) and isinstance(error.__context__, KeyboardInterrupt)
    if interrupted or isinstance(error, Stopped):
        _offer_resume(cli)
    if interrupted:
        sys.exit(128 + signal.SIGINT)
    if isinstance(error, DistError) or (type(error) is RuntimeError and "/gloo/" in str(error)):
        gist = re.sub(r"^\[.*?\] ", "", str(error)).partition("\n")[0].partition(". ")[0]
        raise GameDynError(
            f"Rank {trainer.global_rank} lost contact with another process ({gist}). "
            "Check that process's output, and resume from last.ckpt."
        ) from None
    raise error


def _summarise(cli: FitCLI) -> None:
    if folder := _folder(cli):
        table = next(entry for entry in cli.trainer.callbacks if isinstance(entry, MetricsCSV))  # type: ignore[attr-defined]
        solution = cli.model.solution
        # The cause of a failure follows on stderr, as the command's error.
        lines = summary_lines(solution, table.rows, folder)
        lines = [line for line in lines if line.strip() != solution.failure]
        print(*lines, f"Run folder: {folder}", sep="\n")


def _offer_resume(cli: FitCLI) -> None:
    folder, model = _folder(cli), cli.model
    if folder and not model.finished and (folder / "last.ckpt").exists():
        print(f"Stopped at t = {model.t:.6g} of {model.t_end:.6g}. To go on:")
        print(f"gamedyn fit {resume_flags(folder)}")


def _folder(cli: FitCLI) -> Path | None:
    """Return the run folder as the user would type it, on the rank that has begun to fill it."""
    if cli.run.folder is None or cli.run.start_time is None:
        return None
    path = cli.run.folder.path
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
                # That GPU is Apple's, which is left alone on purpose.
                warnings.filterwarnings("ignore", "GPU available but not used")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
