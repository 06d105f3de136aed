"""The commands that need a game but no fit: simulate and equilibria."""

import math
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import counted, number, positive, whole
from lightning_gamedyn.cli import config_files
from lightning_gamedyn.cli.output import Output, block_rows, note, progress
from lightning_gamedyn.cli.settings import Settings
from lightning_gamedyn.dynamics import SDE, finite_rows
from lightning_gamedyn.dynamics.preflight import undefined_inside
from lightning_gamedyn.equilibria import UNANIMOUS, search_box
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.fit import check_start
from lightning_gamedyn.games import Replicator
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.stationary import simulated_rest

_STAGES = 100
_LEAST_PATHS_A_BLOCK = 10_000
_MOST_INTERACTING = 2**22  # numbers in one population. Further paths form others.


def simulate(settings: Settings, options: Namespace) -> None:
    count, seed = whole("--n", options.n), whole("--seed", options.seed, minimum=0)
    h = None if options.h is None else positive("--h", options.h)
    if options.t is not None:
        t = number("--t", options.t, infinite=True)
    elif "model.t_end" in (given := dict(settings.given)):
        t = positive("t_end", given["model.t_end"], infinite=True)
    else:
        raise InputError("Neither --t nor the config's model.t_end is given. Give one of them.")
    if t < 0:
        raise InputError(f"--t is {options.t}, but the game starts at 0. Give 0 or more.")
    sde, start = SDE.of(settings.game.build()), settings.initial.build()
    check_start(sde, start, t)
    output = Output(options.out, _inputs(settings, start))
    t = t if t < math.inf else _time_of_rest(sde, start, seed)
    output.write_numbers(sde.domain.strategies.names, count, _paths(sde, start, t, count, h, seed))


def _time_of_rest(sde: SDE, start: Initial, seed: int) -> float:
    t, outcome = simulated_rest(sde, start, seed)
    if outcome.status == "never":
        raise InputError(outcome.message)
    at_rest = f"note: the paths are at rest, at t = {t:.6g}."
    note(f"warning: {outcome.message}" if outcome.message else at_rest)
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
    output = Output(options.out, _inputs(settings, start), has_words=True)
    sde = SDE.of(game)
    draws = start.draw(4096, sde.domain, torch.Generator().manual_seed(0)) if start else torch.empty(0)
    low = draws.amin(0).tolist() if options.low is None else config_files.parse(options.low, "--low")
    high = draws.amax(0).tolist() if options.high is None else config_files.parse(options.high, "--high")
    found, caveats = search_box(game, low, high, number("--t", options.t or 0), None, start is not None)
    rows: list[list[Any]] = [[*game.names, "stability", "is_nash", "isolated", "on_wall"]]
    for entry in found:
        point = [f"{value + 0.0:.10g}" for value in entry.point.tolist()]
        rows.append([*point, entry.stability, entry.is_nash, entry.isolated, entry.on_wall])
    output.write_rows(rows)
    for row, entry in enumerate(found, 1):
        if entry.is_nash and entry.better_reply:
            move = entry.better_reply.in_words(game.names, entry.point)
            note(f"note: point {row} is a Nash equilibrium only locally: {move}.")
    for caveat in caveats:
        note(f"note: {caveat}")
    if not found:
        note("note: no rest point was found. --low and --high search elsewhere.")
    if sde.drift.interacting:
        note(f"note: {UNANIMOUS}")
    if options.t is None and not sde.drift.autonomous:
        note("note: the payoffs change with time, and these are the rest points at t = 0. --t picks another.")


def _inputs(settings: Settings, start: Initial | None) -> list[Path]:
    source = getattr(start, "path", None)
    return [*settings.files, source] if source else settings.files
