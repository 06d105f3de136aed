"""The density: the package against a kernel estimate, a normalizing flow and a grid."""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from benchmarks import cases, known_laws, product
from benchmarks.cases import Case
from benchmarks.peers import flow, grid, kernel_estimate, whitened
from benchmarks.references import TrueDensity
from benchmarks.results import METHOD, SECONDS, SETTING, VARIATION, Table
from benchmarks.session import Session, timed

_BANDWIDTH_POINTS = 500


def run(session: Session) -> list[Table]:
    t = session.t_end
    flow.TrainedFlow(cases.duopoly(t), 1000, 0.2)  # first-use imports would eat into its time
    hard = [known_laws.chains(2), known_laws.conformists(6), known_laws.cournot()]
    tables = [
        _compare(session, cases.duopolies(1, t), grids=session.size([64, 128], [16])),
        _compare(session, cases.duopolies(5, t)),
        *(_compare(session, case) for case in session.size(hard, [])),
        _compare(session, cases.ring(20, t)),
    ]
    tables[-1].notes += [
        "This game is linear and its start is normal, so its law stays normal. The package knows that in "
        "closed form, and the flow starts from the best normal law.",
        "In all of these tables, Seconds is the time to build the density plus the time to evaluate it at "
        "the points. The package's time holds the fit, the density and the estimate of its error. The kernel "
        f"estimate and the flow each simulate at least {session.draws:,} Heun paths and whiten them, inside "
        "their time. The bandwidth is the best of a ladder around Scott's rule, judged against the true "
        f"density and free of charge. The flow is zuko's NSF (autoregressive transforms: {flow.TRANSFORMS}, "
        f"{flow.BINS} bins, hidden layers {flow.HIDDEN}), trained by Adam (batches of {flow.BATCH}, a cosine "
        f"schedule from {flow.RATE}) for as long as the package took. py-pde takes the longest stable RK4 "
        f"steps on {list(grid.BOX)} in each coordinate, and its compile time is not in Seconds.",
    ]
    return tables


def _compare(session: Session, case: Case, grids: Sequence[int] = ()) -> Table:
    truth = TrueDensity(session, case)
    table = Table(f"{case.dim}-D density: {case.name}", [truth.note], floor=truth.floor)

    def score(method: str, setting: str, building: float, log_density: Callable[[Tensor], Tensor]) -> dict:
        values, evaluating = timed(log_density, truth.points)
        times = {"Build (s)": building, "Evaluate (s)": evaluating, SECONDS: building + evaluating}
        return {
            METHOD: method,
            SETTING: setting,
            **times,
            VARIATION: truth.error(values),
            "±": truth.noise(values),
        }

    module, fitting = timed(product.fit, case)
    estimate, finding = timed(product.density_error, module)
    ours = score(product.NAME, "default", fitting + finding, partial(product.log_density, module))
    table.add(ours | {"Of which the map (s)": fitting, "Own estimate (%)": 100 * estimate})
    table.notes += product.cautions(module, "default")

    trained, seconds = timed(flow.TrainedFlow, case, session.draws, session.size(fitting + finding, 0.3))
    setting = f"{trained.steps:,} steps" + ("" if trained.improved else ", undone as they did not help")
    table.add(score("zuko flow", setting, seconds, trained.log_density))

    paths, seconds = timed(whitened.WhitenedPaths, case, session.draws)
    smoothed, few = partial(kernel_estimate.log_density, paths), truth.points[:_BANDWIDTH_POINTS]
    width = min(kernel_estimate.bandwidths(paths), key=lambda width: truth.error(smoothed(width, few)))
    table.add(score("kernel estimate", f"bandwidth {width:.2g}", seconds, partial(smoothed, width)))

    for cells_a_unit in grids:
        solved = grid.GridSolution(case, cells_a_unit)
        row = score("py-pde", f"{solved.box.cells} cells an axis", solved.seconds, solved.log_density)
        table.add(row | {"Compile (s)": solved.compile_seconds})
    return table
