"""What each measurement of a fit means: the limits, and the words for users."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from torch import Tensor

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.dynamics import SDE, Box, preflight
from lightning_gamedyn.solution import Check
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.stationary import Outcome

Row = Mapping[str, float]

_MOST_TIME_ERROR = 10.0  # in tolerances. The estimate is rough, so only a gross excess counts.
# Shares of the mass that escape: not worth a figure, worth care, and more than the map can ignore.
_NEGLIGIBLE, _NOTICEABLE_ESCAPE, _MOST_ESCAPED = 0.001, 0.01, 0.02
_CLEAR_OF_FLOOR = 2.0  # sampling alone rarely doubles the floor
# Shares of the law's spread: a gap that shows in a picture, one that misleads, and a floor that hides both.
_NOTICEABLE_GAP, _LARGE_GAP, _COARSE_FLOOR = 0.05, 0.15, 0.2


def percent(share: float) -> str:
    return "under 0.1%" if 0 < share < _NEGLIGIBLE else f"{share:.1%}"


def rows_with(key: str, rows: Sequence[Row]) -> list[Row]:
    return sorted((row for row in rows if key in row), key=lambda row: row["t"])


def of_step(problem: Problem, before: State, after: State) -> Iterator[Check]:
    """Yield what the solver's own figures show after a step."""
    t, error = after.t, after.time_error
    if error > _MOST_TIME_ERROR * problem.tolerance:
        text = (
            f"The fixed step dt = {problem.dt} is too long near t = {t:.4g}: one step's error is about "
            f"{error:.0%} of the law's spread. Give a smaller dt, or leave it unset."
        )
        yield Check("time_step", "failed", error, t, text)
    else:
        yield Check("time_step", "passed", error, t, f"The largest error of a time step is {percent(error)}.")
    if after.weak and (before.t == 0 or not before.weak) and not problem.sde.diffusion.vanishes:
        text = f"From about t = {before.t:.4g} the solver used the weak form, which needs no score."
        yield Check("weak_form", "noted", before.t, t, text)


def of_rest(outcome: Outcome, took: float, t: float) -> Check:
    """Return the record of a fit to ``t_end=inf`` that ends at t."""
    if outcome.status != "rest":
        return Check("rest", "failed", outcome.change, t, outcome.message)
    text = f"The law came to rest by about t = {took:.3g}, and was followed to t = {t:.6g}."
    return Check("rest", "passed", outcome.change, t, text)


def of_escape(t: float, mapped: float, simulated: float, domain: Box | None = None) -> Check:
    """Judge the shares of the map's draws and of the SDE's paths that have escaped at time t."""
    most = max(mapped, simulated)
    outcome = partial(Check, "escape", value=most, t=t)
    shares = f"{percent(simulated)} of the SDE's paths and {percent(mapped)} of the map's draws"
    shares = f"by t = {t:.4g}, {shares}"
    remedy = preflight.bounds_remedy(domain)
    if most > _MOST_ESCAPED:
        text = (
            f"Much mass escapes: {shares} have run off, or left the region where the payoffs are defined. "
            f"The map does not follow such mass. {remedy}"
        )
        return outcome(status="failed", message=text)
    if most < _NEGLIGIBLE:
        return outcome(status="passed", message="Next to no mass escaped." if most else "No mass escaped.")
    text = f"Some mass runs off far from the rest: {shares}. The distances leave it out."
    if most > _NOTICEABLE_ESCAPE:
        return outcome(status="caution", message=f"{text} {remedy}")
    return outcome(status="passed", message=text)


def of_undefined(sde: SDE, t: float, draws: Tensor) -> Check | None:
    """Judge the share of the draws at which a payoff is undefined, if it is worth a word."""
    undefined = preflight.undefined_inside(sde, draws, t)
    share = float(undefined.sum()) / max(len(draws), 1)
    if share <= preflight.NEGLIGIBLE_SHARE:
        return None
    point = draws[undefined][0]
    text = (
        f"At t = {t:.4g}, {percent(share)} of the mass is where a payoff is not defined, for example at "
        f"{shown(point)}. {preflight.wall_remedy(sde, point)}"
    )
    return Check("undefined", "failed", share, t, text)


def of_wasserstein(rows: Sequence[Row]) -> Check | None:
    """Judge the relative distances that the Wasserstein callback has logged, if it has logged any."""
    # At t = 0 both sides are the user's start, which proves nothing.
    compared = [row for row in rows_with("w2/relative", rows) if row["t"] > 0]
    if not compared:
        return None
    outcome = partial(Check, "wasserstein", t=compared[-1]["t"])
    for row in compared:
        if math.isnan(row["w2/relative"]):
            text = f"At t = {row['t']:.6g} no mass was left to compare with a direct simulation."
            return outcome("failed", None, message=text)
    worst = max(compared, key=lambda row: (_gap(row), row["w2/relative"]))
    gap, distance, floor = _gap(worst), percent(worst["w2/relative"]), percent(worst["w2/relative_floor"])
    figures = f"{distance} of the law's spread, at t = {worst['t']:.6g}, where chance alone gives {floor}"
    if gap > _NOTICEABLE_GAP:
        text = (
            f"The fit and a direct simulation differ by {figures}. Fit again with a smaller tolerance. If "
            "the gap stays, give Wasserstein a small step h."
        )
        return outcome("failed" if gap > _LARGE_GAP else "caution", gap, message=text)
    if worst["w2/relative_floor"] > _COARSE_FLOOR:
        text = f"The W2 distance is too coarse to tell: {figures}. Give Wasserstein more paths."
        return outcome("skipped", None, message=text)
    text = f"The fit agrees with a direct simulation. Its worst gap is {figures}."
    return outcome("passed", gap, message=text)


def _gap(row: Row) -> float:
    """Return the part of the distance that sampling does not explain; the two add in squares."""
    distance, floor = row["w2/relative"], row["w2/relative_floor"]
    return math.sqrt(distance**2 - floor**2) if distance > _CLEAR_OF_FLOOR * floor else 0.0
