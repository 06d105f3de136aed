"""The map's own law against a flow that is trained on paths for as long, at one time and at twenty."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks import cases, known_laws, product
from benchmarks.cases import Case
from benchmarks.peers import flow
from benchmarks.references import TrueDensity
from benchmarks.results import METHOD, SECONDS, VARIATION, Table
from benchmarks.session import Session, in_fresh_process, peak_megabytes, timed

_TIMES, _SCORED_EVERY = 20, 5


def run(session: Session) -> list[Table]:
    games = [cases.duopolies(count, session.t_end) for count in session.size([1, 3, 5], [1])]
    jobs = [(case, count) for case in games for count in (1, session.size(_TIMES, 2))]
    table = Table("The map's own law")
    for case, count in jobs + session.size([(known_laws.conformists(6), 1)], []):
        times = [case.t_end * k / count for k in range(1, count + 1)]
        ours = in_fresh_process(_map, session, case, times)
        theirs = in_fresh_process(_flow, session, case, times, ours[SECONDS])
        for method, row in (("map", ours), ("zuko flow", theirs)):
            table.add({"Game": case.name, "Dimension": case.dim, "Times": count, METHOD: method} | row)
    table.notes.append(
        "Seconds cover the fit and the law at every time, and the flow gets as many for its paths and its "
        "training. For several times it is one flow that takes the time as its context. The error is the "
        f"mean over every {_SCORED_EVERY}th time. Draws with their density are timed at the last time. Each "
        "row is a fresh process."
    )
    return [table]


def _map(session: Session, case: Case, times: list[float]) -> dict[str, Any]:
    product.warm_up()
    module, fitting = timed(product.fit, case)
    laws, finding = timed(lambda: [module.solution.at(t, method="map") for t in times])
    draw = partial(laws[-1].rsample_and_log_prob, (session.draws,))
    return _figures(session, case, times, fitting + finding, [law.log_prob for law in laws], draw)


def _flow(session: Session, case: Case, times: list[float], seconds: float) -> dict[str, Any]:
    flow.TrainedFlow(cases.duopoly(0.01), 1000, 0.2)  # first-use imports would eat into its time
    trained, seconds = timed(flow.TrainedFlow, case, session.draws, seconds, times)
    densities = [partial(trained.log_density, index=k) for k in range(len(times))]
    return _figures(session, case, times, seconds, densities, partial(trained.draws, session.draws))


def _figures(
    session: Session,
    case: Case,
    times: list[float],
    seconds: float,
    densities: list[Callable[[Tensor], Tensor]],
    draw: Callable[[], object],
) -> dict[str, Any]:
    with torch.no_grad():
        rate = session.draws / min(timed(draw)[1] for _ in range(3))
    row, errors = {SECONDS: seconds, "Draws a second": round(rate, -3), "Peak MB": peak_megabytes()}, []
    for t, log_density in list(zip(times, densities, strict=True))[::-_SCORED_EVERY]:
        factors = tuple(replace(factor, t_end=t) for factor in case.factors)
        truth = TrueDensity(session, replace(case, t_end=t, factors=factors))
        errors.append(truth.error(log_density(truth.points)))
    return row | {VARIATION: sum(errors) / len(errors)}
