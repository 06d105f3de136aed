"""Draws from the duopoly's law: the package against simulating the SDE."""

from collections.abc import Callable
from functools import partial
from statistics import mean, median

from torch import Tensor

from benchmarks import cases, product
from benchmarks.peers import paths
from benchmarks.references import TrueSamples
from benchmarks.results import METHOD, SECONDS, SETTING, SLICED, Table, shown
from benchmarks.session import Session, timed

_LOOP = "Euler-Maruyama loop"
_DEFAULT = "default"
_PAPER_STEP = 0.001
_CHANCE = 1.2


def run(session: Session) -> list[Table]:
    case, count, seeds = cases.duopoly(session.t_end), session.draws, range(session.size(3, 1))
    truth = TrueSamples(session, case)
    table = Table(f"{count:,} draws of the {case.name}", floor=truth.floor)

    def measure(method: str, setting: str, draw: Callable[[int], Tensor]) -> None:
        draws, seconds = zip(*(timed(draw, seed) for seed in seeds), strict=True)
        error = mean(map(truth.error, draws))
        table.add({METHOD: method, SETTING: setting, SECONDS: median(seconds), SLICED: error})

    def fit_and_draw(seed: int, **settings: float) -> Tensor:
        return product.draws(product.fit(case, seed=seed, **settings), count, seed)

    measure(product.NAME, _DEFAULT, fit_and_draw)
    for tolerance in session.size([0.1, 0.03, 0.003], [0.1]):
        measure(product.NAME, f"tolerance {tolerance}", partial(fit_and_draw, tolerance=tolerance))
    measure("torchsde", f"h = {_PAPER_STEP}", partial(paths.with_torchsde, case, count, _PAPER_STEP))
    for step in session.size([0.1, 0.05, 0.025, 0.0125, 0.01, 0.005, 0.0025, 0.001], [0.05, 0.01]):
        measure(_LOOP, f"h = {step}", partial(paths.euler_maruyama, case, count, step))
    table.notes = [
        f"The start is uniform, and t = {case.t_end:g}. The package's time is a fit and the draws. Times are "
        f"medians and errors are means, over {len(seeds)} seeds. {truth.note}",
        _verdict(table),
    ]
    return [table]


def _verdict(table: Table) -> str:
    ours = next(row for row in table.rows if row[SETTING] == _DEFAULT)
    torchsde = next(row for row in table.rows if row[METHOD] == "torchsde")
    loops = [row for row in table.rows if row[METHOD] == _LOOP]
    text = f"torchsde takes {shown(torchsde[SECONDS] / ours[SECONDS])} times the default fit's time. "
    # Errors at the floor differ by chance alone. The steps fall, so the first good one is the cheapest.
    good_enough = _CHANCE * max(ours[SLICED], table.floor or 0)
    best = next((row for row in loops if row[SLICED] <= good_enough), None)
    if best is None:
        return text + f"No step of the loop, down to {loops[-1][SETTING]}, matches the default fit's error."
    return text + (
        f"The loop's longest step within a fifth of the default fit's error, or of the floor, is "
        f"{best[SETTING]}, where it takes {shown(best[SECONDS] / ours[SECONDS])} times the fit's time."
    )
