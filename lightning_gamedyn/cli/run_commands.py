"""The commands that read a run: sample, summary, density, push, validate and report."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor

from lightning_gamedyn.arguments import number, whole
from lightning_gamedyn.cli.complaints import check_keys
from lightning_gamedyn.cli.imports import importing
from lightning_gamedyn.cli.output import Output, block_rows, note, progress
from lightning_gamedyn.cli.settings import Settings
from lightning_gamedyn.diagnostics.verdict import density_source, judge
from lightning_gamedyn.errors import AccuracyWarning, InputError
from lightning_gamedyn.games import rebuild
from lightning_gamedyn.io import checkpoint
from lightning_gamedyn.io.run_files import CHECKPOINT, checkpoint_file
from lightning_gamedyn.io.tables import read_points
from lightning_gamedyn.solution import Solution


def sample(options: Namespace) -> None:
    count, seed = whole("--n", options.n), whole("--seed", options.seed, minimum=0)
    solution, t, output = _open(options)
    law, generator = solution.at(t, options.method), torch.Generator().manual_seed(seed % 2**64)
    blocks = _in_blocks(count, solution.dim, lambda rows: law.sample((rows.stop - rows.start,), generator))
    output.write_numbers(solution.names, count, blocks)


def summary(options: Namespace) -> None:
    solution, t, output = _open(options, has_words=True)
    averages, asked = solution.at(t, options.method).averages, []
    for text in options.of or []:
        # A spreadsheet would compute a cell that starts with a sign.
        values, name = averages.of_formula(text), re.sub(r"^[-+].*", r"(\g<0>)", " ".join(text.split()))
        asked += _by_player(name, values) if values.ndim == 2 else [(name, values)]
    columns = list(zip(solution.names, averages.points.T, strict=True))
    if solution.sde is None:
        note("note: this run could not store your game's own class. Its payoffs are in metrics.csv.")
    else:
        try:
            columns += _by_player("payoff", averages.payoffs())
        except InputError as error:
            note(f"note: {error}")
    rows = [[name, f"{x.mean() + 0.0:.7g}", f"{x.std(correction=0):.7g}"] for name, x in columns + asked]
    output.write_rows([["quantity", "mean", "stddev"], *rows])


def _by_player(name: str, values: Tensor) -> list[tuple[str, Tensor]]:
    return [(f"{name} of player {player}", column) for player, column in enumerate(values.T, 1)]


def density(options: Namespace) -> None:
    solution, t, output = _open(options)
    law, points = solution.at(t, options.method), _points(options, solution)
    blocks = _in_blocks(
        len(points), solution.dim, lambda rows: torch.column_stack([points[rows], law.log_prob(points[rows])])
    )
    output.write_numbers([*solution.names, "log_prob"], len(points), blocks)
    note(f"note: the density comes from {density_source(law.method)}.")


def push(options: Namespace) -> None:
    solution, t, output = _open(options)
    points = _points(options, solution)
    blocks = _in_blocks(len(points), solution.dim, lambda rows: solution.push(points[rows], t))
    output.write_numbers(solution.names, len(points), blocks)
    if not solution.diffusion.vanishes:
        note(
            "note: with sigma > 0 the pushed points only approximate the law from a new start, since the map "
            "has the noise of its own start built in. For the exact law, fit from the new start: "
            "add --model.initial Samples --model.initial.source FILE to `gamedyn fit`."
        )


def validate(options: Namespace) -> None:
    settings = Settings([word for name in options.config or [] for word in ("--config", name)])
    beside = [file.parent for file in settings.files if file.with_name(CHECKPOINT).exists()]
    if not (run := options.run or options.ckpt_path or (beside and beside[-1])):
        raise InputError("No run is given. Name its folder, as in `gamedyn validate runs/duopoly`.")
    file = checkpoint_file(run)
    output = Output(options.out, [file, *settings.files], has_words=True)
    stored = checkpoint.read(file)[checkpoint.KEY]
    if not settings.game.class_path and rebuild(stored["game"]) is None:
        raise InputError(
            "This run's game is a class of your own, and a checkpoint never loads code. "
            f"Add --config {file.with_name('config.yaml')}."
        )
    # The wait for Lightning comes after the quick refusals.
    with importing("lightning"):
        from lightning_gamedyn.module import GameDynamics

    check_keys(settings.given)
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


def report(options: Namespace) -> None:
    from lightning_gamedyn.report import write_report

    print(write_report(Path(options.run).expanduser()))


def _open(options: Namespace, has_words: bool = False) -> tuple[Solution, float, Output]:
    points = [Path(options.points).expanduser()] if "points" in options else []
    output = Output(options.out, [checkpoint_file(options.run), *points], has_words)
    solution = checkpoint.load(Path(options.run))
    t = solution.t_end if options.t is None else number("--t", options.t, infinite=True)
    if not solution.finished:
        note(f"note: this run stopped at t = {solution.t_end:.6g}, short of t_end = {solution.t_goal:.6g}.")
    for warning in solution.warnings:
        note(f"warning: {warning}")
    return solution, t, output


def _points(options: Namespace, solution: Solution) -> Tensor:
    source = "/dev/stdin" if options.points == "-" else options.points
    return torch.from_numpy(read_points(source, solution.names))


def _in_blocks(count: int, dim: int, compute: Callable[[slice], Tensor]) -> Iterator[Tensor]:
    size = block_rows(dim)
    with progress(count, "points") as bar:
        for begin in range(0, count, size):
            with torch.no_grad():
                block = compute(slice(begin, min(begin + size, count)))
            bar.update(len(block))
            yield block
