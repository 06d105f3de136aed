"""Whether to trust a run, drawn from its checks."""

from dataclasses import dataclass
from typing import get_args

from lightning_gamedyn.solution import Check, Solution
from lightning_gamedyn.solution.check import Status

_GRAVITY = get_args(Status).index
_COMPARISONS = ("monte_carlo", "wasserstein")
_IN_DOUBT = ("caution", "failed")
_DRAWS = {
    "passed": "This run's draws can be trusted",
    "skipped": "This run's draws were not checked against a direct simulation",
    "caution": "Use this run's draws with care",
}
_DENSITY = {"passed": "passed its check", "skipped": "was not checked"}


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
