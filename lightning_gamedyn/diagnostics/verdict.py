"""What a run's page, its last lines and W&B say of it: whether to trust it, and where it came from."""

from dataclasses import dataclass
from typing import get_args

from lightning_gamedyn.arguments import counted
from lightning_gamedyn.solution import Check, Solution, Status

_GRAVITY = get_args(Status).index
_COMPARISONS = ("monte_carlo", "wasserstein")
_IN_DOUBT = ("caution", "failed")
_DRAWS = {
    "passed": "This run's draws can be trusted",
    "skipped": "This run's draws were not checked against a direct simulation",
    "caution": "Use this run's draws with care",
}
_DENSITY = {"passed": "passed its check", "skipped": "was not checked"}

_NOT_CHOSEN = "a method that is chosen when it is first asked for"
_DENSITIES = {
    "closed_form": "the exact formula for a linear game",
    "grid": "the Fokker-Planck equation, solved on a grid",
    "gibbs": "the formula for a potential game at rest",
    "paths": "a fit to simulated paths of the SDE",
    "map": "the map's change of variables",
}


@dataclass(frozen=True)
class Verdict:
    """How the draws and the density stand, and the findings behind that, the gravest first."""

    draws: Status
    density: Status
    findings: list[Check]

    @property
    def status(self) -> Status:
        """The run's as a whole. A doubtful density leaves the draws usable, so it calls only for care."""
        return max(self.draws, "caution" if self.density in _IN_DOUBT else "passed", key=_GRAVITY)

    @property
    def headline(self) -> str:
        if self.draws == "failed":
            return "Do not trust this run as it stands"
        if self.draws == self.density == "passed":
            return "This run can be trusted, in its draws and in its density"
        if self.draws == "passed" and self.density in _IN_DOUBT:
            return f"{_DRAWS['passed']}, but its density cannot"
        return f"{_DRAWS[self.draws]}; its density {_DENSITY.get(self.density, 'is in doubt')}"


def judge(solution: Solution) -> Verdict:
    findings = [_progress(solution), *solution.checks.values()]
    # One comparison is enough, so another that was skipped decides nothing.
    deciding = [check for check in findings if check.status not in ("skipped", "noted")]
    compared = max((check.t for check in deciding if check.kind in _COMPARISONS), default=0.0)
    draws = [check.status for check in deciding if check.about == "draws"]
    if compared < solution.t_end * (1 - 1e-9) and "failed" not in draws:
        since = f" after t = {compared:.6g}" * (compared > 0)
        text = f"Nothing{since} was compared with a direct simulation."
        findings.append(Check("coverage", "skipped", None, compared, text))
        draws.append("skipped")
    density = [check.status for check in deciding if check.about == "density"]
    findings.sort(key=lambda check: -_GRAVITY(check.status))
    return Verdict(max(draws, key=_GRAVITY), max(density, key=_GRAVITY, default="skipped"), findings)


def _progress(solution: Solution) -> Check:
    t, goal = solution.t_end, solution.t_goal
    if solution.failure:
        return Check("progress", "failed", t, t, solution.failure)
    if not solution.finished:
        text = f"The fit is unfinished: it reached t = {t:.6g} of {goal:.6g}. Resume it from last.ckpt."
        return Check("progress", "caution", t, t, text)
    return Check("progress", "passed", t, t, f"The fit reached its end, t = {t:.6g}.")


def density_source(method: str) -> str:
    return f"{_DENSITIES[method]} (method {method})"


def sources_of(solution: Solution) -> dict[str, str]:
    """Return the source of the ``density`` and of the ``draws``, at the end of the run."""
    method, steps = solution.sources()
    if method:
        density = density_source(method)
    elif solution.at(solution.t_end).has_density:
        density = _NOT_CHOSEN
    else:
        density = "nowhere, since this law has none"
    draws = f"the fitted map, then {counted(steps, 'step')} of the SDE" if steps else "the map alone"
    return {"density": density, "draws": _NOT_CHOSEN if steps is None else draws}


def sources_told(solution: Solution) -> str:
    return "The draws come from {draws}. The density comes from {density}.".format(**sources_of(solution))
