"""How near the solver's inner loops come to this machine's peak rate of matrix multiplication."""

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

_PRECISIONS = "float64", "float32"


class _FlopCounter(TorchDispatchMode):
    """Counts by torch's formulas. Its own FlopCounterMode also hooks modules, which is not needed here."""

    flops = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = torch.ops.aten.addmm if func.overloadpacket is torch.ops.aten.addmm_ else func.overloadpacket
        if formula := flop_registry.get(name):
            self.flops += formula(*args, **(kwargs or {}), out_val=result)
        return result


def run(session: Session) -> list[Table]:
    seconds, t = session.size(1.5, 0.05), session.t_end / 2
    rows = session.size([256, 512, 1024, 2048], [128])
    peaks = {precision: max(_speed(n, precision, seconds) for n in rows) for precision in _PRECISIONS}
    metric, rate = Table("One metric product"), Table("One whole evaluation of the rate")
    network = {"field": gd.MLP()}
    double = gd.SolverOptions(products="float64")
    midpoint = gd.SolverOptions(ode_method="midpoint")
    for label, case, settings in (
        ("default field, duopoly", cases.duopoly(t), {}),
        ("default field, ring of 20", cases.ring(20, t), {}),
        ("MLP(), duopoly", cases.duopoly(t / 5), network),
        ("MLP(), duopoly, midpoint rule", cases.duopoly(t / 5), network | {"solver": midpoint}),
        ("MLP(), duopoly, in float64", cases.duopoly(t / 5), network | {"solver": double}),
    ):
        sizes, *jobs = _live_jobs(case, samples=session.size(None, 256), **settings)
        peak = peaks[sizes["Precision"]]
        for table, job in zip((metric, rate), jobs, strict=True):
            least = _least_time(job, seconds)
            with torch.no_grad(), _FlopCounter() as counter:
                job()
            speed = counter.flops / least
            figures = {"Mflop": counter.flops / 1e6, "Milliseconds": 1e3 * least, "Gflop/s": speed / 1e9}
            table.add({"Case": label} | sizes | figures | {"Share of peak (%)": 100 * speed / peak})
    rate.notes.append(
        f"The peak is {peaks['float64'] / 1e9:.1f} Gflop/s in float64 and {peaks['float32'] / 1e9:.1f} in "
        f"float32: the best of square products of {rows[0]} to {rows[-1]:,} rows. "
        "Each time is the least of repeated calls, on the last segment of a real fit. Only the flops "
        "of matrix-matrix products are counted, as torch dispatches them. An evaluation of the rate (score, "
        "drift and linear solve) also inverts small matrices and works element by element, so its share is "
        "a lower bound."
    )
    return [metric, rate]


def _speed(rows: int, precision: str, seconds: float) -> float:
    a = torch.randn(rows, rows, dtype=getattr(torch, precision))
    return 2 * rows**3 / _least_time(partial(torch.mm, a, a), seconds)


def _live_jobs(case: Case, **settings: Any) -> tuple[dict[str, Any], Callable[[], Any], Callable[[], Any]]:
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

    precision = "float32" if solver.problem.rounds else "float64"
    sizes = {"Precision": precision, "Samples": state.samples, "Parameters": len(state.rate)}
    return sizes, partial(metric, state.rate), rate


@torch.no_grad()
def _least_time(job: Callable[[], Any], seconds: float) -> float:
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        times.append(timed(job)[1])
    return min(times)
