"""How a fit's time and memory grow with its samples, its dimension and its horizon."""

from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks import cases, known_laws, product
from benchmarks.cases import Case
from benchmarks.references import TrueSamples
from benchmarks.results import SLICED, Table
from benchmarks.session import Session, in_fresh_process, peak_megabytes, timed

_MEMORY = "Peak memory (MB)"


class _Outcome(NamedTuple):
    figures: dict[str, Any]
    draws: np.ndarray
    cautions: list[str]


def run(session: Session) -> list[Table]:
    t, duopoly = session.t_end, cases.duopoly(session.t_end)
    samples = Table(f"Samples in a step: {duopoly.name} to t = {t:g}")
    for count in session.size([4096, 40_960], [256]):
        _measure(session, samples, f"{count:,} samples", duopoly, samples=count)
    count, chunk = session.size((1_000_000, 8192), (2000, 512))
    label = f"{count:,} samples in chunks of {chunk:,}, first step only"
    _measure(session, samples, label, duopoly, one_step=True, samples=count, chunk_size=chunk)

    dimension = Table(f"Dimension: the ring game to t = {t:g}")
    for players in session.size([10, 50, 200], [5]):
        _measure(session, dimension, f"{players} players", cases.ring(players, t))
    dimension.notes.append("The ring is linear, so the affine term fits it. A curved game costs more.")

    horizon = Table("Horizon and walls")
    curved = session.size([cases.duopoly(10), known_laws.cournot()], [])
    for case in curved + [cases.rotation(end) for end in session.size([120], [0.5])]:
        _measure(session, horizon, f"{case.name} to t = {case.t_end:g}", case)

    draws = Table(f"Draws from a fitted {duopoly.name}")
    draws.add(in_fresh_process(_draw_many, duopoly, session.size(10_000_000, 10_000)))
    draws.notes.append(
        "In all of these tables each row has a fresh process, and memory is its peak resident size, the "
        "libraries included. Idle is that peak just before the timed work. Sliced W2 is relative to the "
        f"law's spread, from {session.draws:,} draws that are not timed, against the closed form for linear "
        "games and Heun paths for the duopoly. Floor is the score of as many true draws."
    )
    return [samples, dimension, horizon, draws]


def _measure(
    session: Session, table: Table, label: str, case: Case, one_step: bool = False, **settings: int
) -> None:
    outcome = in_fresh_process(_fit, case, one_step, session.draws, settings)
    row = {"Case": label} | outcome.figures
    if not one_step:
        truth = TrueSamples(session, case)
        row |= {SLICED: truth.error(torch.from_numpy(outcome.draws)), "Floor (%)": truth.floor}
    table.add(row)
    table.notes += [f"The fit ({label}) warned: {text}" for text in outcome.cautions]


def _fit(case: Case, one_step: bool, draws: int, settings: dict[str, int]) -> _Outcome:
    product.warm_up()
    idle = peak_megabytes()
    module, seconds = timed(product.train, product.model(case, **settings), max_steps=1 if one_step else -1)
    figures = {
        "Steps": module.global_step,
        "Segments": int(module.last_metrics["solver/segments"]),
        "Fit (s)": seconds,
        _MEMORY: peak_megabytes(),
        "Idle (MB)": idle,
    }
    return _Outcome(figures, product.draws(module, draws).numpy(), module.solution.warnings)


def _draw_many(case: Case, count: int) -> dict[str, Any]:
    module = product.fit(case)
    idle = peak_megabytes()
    _, seconds = timed(product.draws, module, count)
    return {"Draws": count, "Seconds": seconds, _MEMORY: peak_megabytes(), "Idle (MB)": idle}
