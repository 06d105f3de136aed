"""The density at t = 1: the package against a kernel estimate, a normalizing flow and a grid."""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from benchmarks import cases, product
from benchmarks.cases import Case
from benchmarks.peers import flow, grid, kernel_estimate, whitened
from benchmarks.references import TrueDensity
from benchmarks.results import METHOD, SECONDS, SETTING, VARIATION, Table
from benchmarks.session import Session, timed

_BANDWIDTH_POINTS = 500


def run(session: Session) -> list[Table]:
    t = session.t_end
    flow.TrainedFlow(cases.duopoly(t), 1000, 0.2)  # first-use imports would eat into its time
    tables = [
        _compare(
            session, cases.duopolies(1, t), session.size([0.003], []), session.size([32, 64, 128], [16])
        ),
        _compare(session, cases.duopoly_and_well(t), grids=session.size([32, 64], [])),
        _compare(session, cases.duopolies(3, t), session.size([0.003], [])),
        _compare(session, cases.duopolies(5, t)),
        _compare(session, cases.ring(20, t)),
    ]
    tables[-1].notes += [
        "This game is linear and its start is normal, so its law stays normal. The package's affine term "
        "makes the case exact, up to its time steps and samples, and the flow starts from the best normal "
        "law. It shows what 20 dimensions cost, and not how well a method fits a hard density in them.",
        f"In all of these tables t = {t:g}, and Seconds is the time to build the density plus the time to "
        f"evaluate it at the points. The kernel estimate and the flow each simulate {session.draws:,} Heun "
        f"paths at h = {whitened.STEP} and whiten them, inside their time. The bandwidth is the best of a "
        "ladder around Scott's rule, judged against the true density and free of charge. The flow is zuko's "
        f"NSF (autoregressive transforms: {flow.TRANSFORMS}, {flow.BINS} bins, "
        f"hidden layers {flow.HIDDEN}), trained by Adam "
        f"(batches of {flow.BATCH}, a cosine schedule from {flow.RATE}) for as long as the package's fit "
        f"took. py-pde takes the longest stable RK4 steps on {list(grid.BOX)} in each coordinate, and its "
        "compile time is not in Seconds.",
    ]
    return tables


def _compare(
    session: Session, case: Case, tolerances: Sequence[float] = (), grids: Sequence[int] = ()
) -> Table:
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

    def fit(setting: str, **settings: float) -> float:
        module, seconds = timed(product.fit, case, **settings)
        table.add(score(product.NAME, setting, seconds, partial(product.log_density, module)))
        table.notes += product.cautions(module, setting)
        return seconds

    budgets = [fit("default"), *(fit(f"tolerance {each}", tolerance=each) for each in tolerances)]
    for budget in session.size(budgets, [0.3]):
        trained, seconds = timed(flow.TrainedFlow, case, session.draws, budget)
        setting = f"{trained.steps:,} steps" + ("" if trained.improved else ", undone as they did not help")
        table.add(score("zuko flow", setting, seconds, trained.log_density))

    paths, seconds = timed(whitened.WhitenedPaths, case, session.draws)
    estimate, few = partial(kernel_estimate.log_density, paths), truth.points[:_BANDWIDTH_POINTS]
    width = min(kernel_estimate.bandwidths(paths), key=lambda width: truth.error(estimate(width, few)))
    table.add(score("kernel estimate", f"bandwidth {width:.2g}", seconds, partial(estimate, width)))

    for cells_a_unit in grids:
        solved = grid.GridSolution(case, cells_a_unit)
        row = score("py-pde", f"{solved.box.cells} cells an axis", solved.seconds, solved.log_density)
        table.add(row | {"Compile (s)": solved.compile_seconds})
    return table
