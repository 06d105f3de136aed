"""How near the solver's inner loops come to this machine's peak rate of float64 matrix multiplication."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

import lightning_gamedyn as gd
from benchmarks import cases, product
from benchmarks.cases import Case
from benchmarks.results import Table
from benchmarks.session import Session, timed


class _FlopCounter(TorchDispatchMode):
    """Counts by torch's formulas. Its own FlopCounterMode also hooks modules, which is not needed here."""

    flops = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if formula := flop_registry.get(func.overloadpacket):
            self.flops += formula(*args, **(kwargs or {}), out_val=result)
        return result


def run(session: Session) -> list[Table]:
    seconds, t = session.size(1.5, 0.05), session.t_end / 2
    squares = [torch.randn(n, n, dtype=torch.float64) for n in session.size([512, 1024, 2048], [128])]
    peak = max(2 * len(a) ** 3 / _least_time(partial(torch.mm, a, a), seconds) for a in squares)
    metric, rate = Table("One metric product"), Table("One whole evaluation of the rate")
    double = gd.SolverOptions(products="float64")
    for label, case, settings in (
        ("default field, duopoly", cases.duopoly(t), {}),
        ("default field, ring of 20", cases.ring(20, t), {}),
        ("MLP() in float64, duopoly", cases.duopoly(t / 5), {"field": gd.MLP(), "solver": double}),
    ):
        sizes, *jobs = _live_jobs(case, samples=session.size(None, 256), **settings)
        for table, job in zip((metric, rate), jobs, strict=True):
            least = _least_time(job, seconds)
            with torch.no_grad(), _FlopCounter() as counter:
                job()
            speed = counter.flops / least
            figures = {"Mflop": counter.flops / 1e6, "Milliseconds": 1e3 * least, "Gflop/s": speed / 1e9}
            table.add({"Case": label} | sizes | figures | {"Share of peak (%)": 100 * speed / peak})
    rate.notes.append(
        f"The peak is {peak / 1e9:.1f} Gflop/s, from square float64 products of up to {len(squares[-1]):,} "
        "rows. Each time is the least of repeated calls, on the last segment of a real fit. Only the flops "
        "of matrix-matrix products are counted, as torch dispatches them. An evaluation of the rate (score, "
        "drift and linear solve) also inverts small matrices and works element by element, so its share is "
        "a lower bound."
    )
    return [metric, rate]


def _live_jobs(case: Case, **settings: Any) -> tuple[dict[str, int], Callable[[], Any], Callable[[], Any]]:
    """Return the sizes, the metric product and the rate evaluation that a fit ended with."""
    solver = product.fit(case, **settings)._fit.solver
    state = solver.state
    projection, thetas = solver.restarts.projection(state), state.chain[-1].thetas
    with torch.no_grad():
        metric = projection.metric(thetas[-1])

    def rate() -> None:
        # Left alone, the solve would start from its own last answer and have nothing to do.
        projection.guess = None
        projection(state.t, thetas[-1])

    return {"Samples": state.samples, "Parameters": len(state.rate)}, partial(metric, state.rate), rate


@torch.no_grad()
def _least_time(job: Callable[[], Any], seconds: float) -> float:
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        times.append(timed(job)[1])
    return min(times)
