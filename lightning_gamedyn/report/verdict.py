"""Whether to trust a run, in plain words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

from lightning_gamedyn.report.places import rounded
from lightning_gamedyn.solution import Solution

Row = Mapping[str, float]

# Sampling alone rarely doubles the floor. Gaps are shares of the law's spread.
_CLEAR_OF_FLOOR = 2.0
_NOTICEABLE_GAP = 0.05
_LARGE_GAP = 0.15
_COARSE_FLOOR = 0.2
_NEGLIGIBLE = 0.001
_NOTICEABLE_ESCAPE = 0.01
_ESCAPE_MISMATCH = 0.03


class Level(IntEnum):
    GOOD = 0
    UNCHECKED = 1
    CAUTION = 2
    BAD = 3


_HEADLINES = {
    Level.GOOD: "This run can be trusted",
    Level.UNCHECKED: "This run was not checked against a direct simulation",
    Level.CAUTION: "Use this run with care",
    Level.BAD: "Do not trust this run as it stands",
}
_SAMPLES_ONLY = "This run's samples can be trusted, but its density cannot"


@dataclass(frozen=True)
class Verdict:
    """The findings about a run, the worst first."""

    findings: list[tuple[Level, str]]
    only_density_in_doubt: bool

    @property
    def level(self) -> Level:
        return self.findings[0][0]

    @property
    def headline(self) -> str:
        return _SAMPLES_ONLY if self.only_density_in_doubt else _HEADLINES[self.level]


def judge(solution: Solution, rows: Sequence[Row]) -> Verdict:
    findings = [*_progress(solution), *_comparison(solution, rows), *_escapes(rows)]
    findings += [(Level.BAD, f"The solver warned: {warning}") for warning in solution.warnings]
    sound_samples = all(level == Level.GOOD for level, _ in findings)
    if solution.density_warning:
        findings.append((Level.CAUTION, solution.density_warning))
    findings.sort(key=lambda finding: -finding[0])
    return Verdict(findings, sound_samples and bool(solution.density_warning))


def rows_with(key: str, rows: Sequence[Row]) -> list[Row]:
    return sorted((row for row in rows if key in row), key=lambda row: row["t"])


def percent(share: float) -> str:
    return "under 0.1%" if 0 < share < _NEGLIGIBLE else f"{share:.1%}"


def transfer_note(solution: Solution, rows: Sequence[Row]) -> str | None:
    """Say how far another start, pushed through the map, ends from the SDE."""
    measured = rows_with("transfer/w2", rows)
    if not measured:
        return None
    row = measured[-1]
    gap = (
        f"At t = {row['t']:.6g} the transferred start is {rounded(row['transfer/w2'])} from its own "
        f"direct simulation (sampling floor {rounded(row.get('transfer/floor', math.nan))})"
    )
    if "transfer/spread_ratio" in row:
        gap += f", with {row['transfer/spread_ratio']:.2f} times the simulation's spread"
    if solution.diffusion.vanishes:
        return f"{gap}. With no noise, transfer is as good as the map wherever the fitted start has mass."
    return f"{gap}. With noise, transfer is only approximate: for the exact law, fit from the new start."


def _progress(solution: Solution) -> list[tuple[Level, str]]:
    if solution.failure:
        return [(Level.BAD, solution.failure)]
    if solution.t_end < solution.t_goal:
        reached = f"t = {solution.t_end:.6g} of the {solution.t_goal:.6g} asked for"
        return [(Level.CAUTION, f"The fit is unfinished: it reached {reached}. Resume it from last.ckpt.")]
    return [(Level.GOOD, f"The fit reached its end, t = {solution.t_end:.6g}.")]


def _comparison(solution: Solution, rows: Sequence[Row]) -> list[tuple[Level, str]]:
    # At t = 0 both sides are the user's start, which proves nothing.
    compared = [row for row in rows_with("w2/relative_floor", rows) if row["t"] > 0 and "w2/relative" in row]
    if not compared:
        text = "Nothing was compared with a direct simulation. The Wasserstein callback does that."
        return [(Level.UNCHECKED, text)]
    findings = []
    if compared[-1]["t"] < solution.t_end * (1 - 1e-9):
        findings.append(
            (
                Level.UNCHECKED,
                f"Nothing after t = {compared[-1]['t']:.6g} was compared with a direct simulation.",
            )
        )
    if blank := [row for row in compared if math.isnan(row["w2/relative"])]:
        return [
            *findings,
            (Level.BAD, f"At t = {blank[0]['t']:.6g} no mass was left to compare with a direct simulation."),
        ]
    worst = max(compared, key=lambda row: (_gap(row), row["w2/relative"]))
    figures = (
        f"{percent(worst['w2/relative'])} of the law's spread, at t = {worst['t']:.6g}, "
        f"where chance alone gives {percent(worst['w2/relative_floor'])}"
    )
    if _gap(worst) > _NOTICEABLE_GAP:
        level = Level.BAD if _gap(worst) > _LARGE_GAP else Level.CAUTION
        remedy = "Fit again with a smaller tolerance. If the gap stays, give Wasserstein a smaller step h."
        return [*findings, (level, f"The fit and a direct simulation differ by {figures}. {remedy}")]
    if worst["w2/relative_floor"] > _COARSE_FLOOR:
        text = (
            f"The comparison with a simulation is too coarse to tell: {figures}. Give Wasserstein more paths."
        )
        return [*findings, (Level.UNCHECKED, text)]
    return [
        *findings,
        (Level.GOOD, f"The fit agrees with a direct simulation. Its worst gap is {figures}."),
    ]


def _gap(row: Row) -> float:
    """Return the part of the distance that sampling does not explain; the two add in squares."""
    distance, floor = row["w2/relative"], row["w2/relative_floor"]
    return math.sqrt(distance**2 - floor**2) if distance > _CLEAR_OF_FLOOR * floor else 0.0


def _escapes(rows: Sequence[Row]) -> list[tuple[Level, str]]:
    counted = rows_with("escaped", rows)
    if not counted:
        return []
    apart = max(counted, key=_mismatch)
    most = max(counted, key=lambda row: (_escaped(row), row["t"]))
    if _mismatch(apart) > _ESCAPE_MISMATCH:
        return [
            (
                Level.BAD,
                f"The fit and a direct simulation disagree on how much mass escapes: {_shares(apart)}.",
            )
        ]
    if _escaped(most) < _NEGLIGIBLE:
        return [(Level.GOOD, "Next to no mass escaped." if _escaped(most) else "No mass escaped.")]
    text = f"Some mass runs off far from the rest: {_shares(most)}. The distances leave it out."
    if _escaped(most) > _NOTICEABLE_ESCAPE:
        return [(Level.CAUTION, f"{text} If strategies have limits, set them as walls with lower and upper.")]
    return [(Level.GOOD, text)]


def _escaped(row: Row) -> float:
    return max(row["escaped"], row.get("escaped_sde", 0.0))


def _mismatch(row: Row) -> float:
    return abs(row["escaped"] - row.get("escaped_sde", row["escaped"]))


def _shares(row: Row) -> str:
    sde = f" and {percent(row['escaped_sde'])} of the simulation's" if "escaped_sde" in row else ""
    return f"{percent(row['escaped'])} of the fit's{sde} at t = {row['t']:.6g}"
