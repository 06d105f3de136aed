"""The commands that need a game but no fit: simulate and equilibria."""

import math
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import counted, number, positive, whole
from lightning_gamedyn.cli import config_files
from lightning_gamedyn.cli.output import Output, block_rows, note, progress
from lightning_gamedyn.cli.settings import Settings
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.escape import finite_rows
from lightning_gamedyn.dynamics.preflight import undefined_inside
from lightning_gamedyn.equilibria import UNANIMOUS, EquilibriumWarning, search_box
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.fit import check_start
from lightning_gamedyn.games import Replicator
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.io.run_files import RUN_FILES
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.stationary import simulated_rest

_STAGES = 100
_LEAST_PATHS_A_BLOCK = 10_000
_MOST_INTERACTING = 2**22  # numbers in one population. Further paths form others.


def simulate(settings: Settings, options: Namespace) -> None:
    count, seed = whole("--n", options.n), whole("--seed", options.seed, minimum=0)
    h = None if options.h is None else positive("--h", options.h)
    if options.t is None and "t_end" not in settings.model:
        raise InputError("Neither --t nor the config's model.t_end is given. Give one of them.")
    t = (
        positive("t_end", settings.model["t_end"], True)
        if options.t is None
        else number("--t", options.t, True)
    )
    if t < 0:
        raise InputError(f"--t is {options.t}, but the game starts at 0. Give 0 or more.")
    sde, start = SDE.of(settings.game.build()), settings.initial.build()
    check_start(sde, start, t)
    output = _output(settings, options, start)
    t = t if t < math.inf else _time_of_rest(sde, start, seed)
    output.write_numbers(sde.domain.strategies.names, count, _paths(sde, start, t, count, h, seed))


def _time_of_rest(sde: SDE, start: Initial, seed: int) -> float:
    t, outcome = simulated_rest(sde, start, seed)
    if outcome.status == "never":
        raise InputError(outcome.message)
    note(
        f"warning: {outcome.message}" if outcome.message else f"note: the paths are at rest, at t = {t:.6g}."
    )
    return t


def _paths(sde: SDE, start: Initial, t: float, count: int, h: float | None, seed: int) -> Iterator[Tensor]:
    size, lost, undefined = max(block_rows(sde.dim) // 4, _LEAST_PATHS_A_BLOCK), 0, 0
    if sde.drift.interacting:
        size = max(size, _MOST_INTERACTING // sde.dim)
    with progress(count, "paths") as bar:
        for begin in range(0, count, size):
            paths = min(size, count - begin)
            block = Paths(sde, start, paths, h, seed + (begin << 64), horizon=t or None)
            for stage in range(1, _STAGES + 1):
                points = block.at(t * (stage / _STAGES))
                bar.update(begin + paths * stage // _STAGES - bar.n)
            lost += len(points) - len(finite_rows(sde.domain.blank_escaped([points], {})[0]))
            undefined += int(undefined_inside(sde, points, t).sum())
            yield sde.domain.to_strategies(points)
    if lost:
        note(f"note: {counted(lost, 'path')} of {count} escaped. Their rows are far out, inf or nan.")
    if lost and not sde.diffusion.is_constant:
        note("note: a path also ends as nan where sigma is not finite. Walls keep it from such points.")
    if undefined:
        note(f"note: {counted(undefined, 'path')} of {count} ended where a payoff is not defined.")


def equilibria(settings: Settings, options: Namespace) -> None:
    game = settings.game.build()
    if isinstance(game, Replicator):
        options.low, options.high = "0", "1"
    start = settings.initial.build() if None in (options.low, options.high) else None
    output = _output(settings, options, start)
    if output.is_array:
        raise InputError(f"--out {options.out} cannot hold words such as stable. Name a .csv file.")
    draws = (
        start.draw(4096, SDE.of(game).domain, torch.Generator().manual_seed(0)) if start else torch.empty(0)
    )
    low = draws.amin(0).tolist() if options.low is None else config_files.parse(options.low, "--low")
    high = draws.amax(0).tolist() if options.high is None else config_files.parse(options.high, "--high")
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always", EquilibriumWarning)
        found = search_box(game, low, high, number("--t", options.t or 0), None, is_guess=start is not None)
    rows: list[list[Any]] = [[*game.names, "stability", "is_nash", "isolated", "on_wall"]]
    for entry in found:
        point = [f"{value + 0.0:.10g}" for value in entry.point.tolist()]
        rows.append([*point, entry.stability, entry.is_nash, entry.isolated, entry.on_wall])
    output.write_rows(rows)
    for row, entry in enumerate(found, 1):
        if entry.is_nash and entry.better_reply:
            move = entry.better_reply.in_words(game.names, entry.point)
            note(f"note: point {row} is a Nash equilibrium only locally: {move}.")
    for remark in remarks:
        note(f"note: {remark.message}")
    if not found:
        note("note: no rest point was found. --low and --high search elsewhere.")
    drift = SDE.of(game).drift
    if drift.interacting:
        note(f"note: {UNANIMOUS}")
    if options.t is None and not drift.autonomous:
        note("note: the payoffs change with time, and these are the rest points at t = 0. --t picks another.")


def _output(settings: Settings, options: Namespace, start: Initial | None) -> Output:
    runs = [file.parent for file in settings.files if file.with_name("last.ckpt").exists()]
    source = getattr(start, "path", None)
    inputs = [*settings.files, *(run / name for run in runs for name in RUN_FILES)]
    return Output(options.out, [*inputs, source] if source else inputs)
