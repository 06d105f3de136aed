"""Each check's record, and the warnings and the verdict that are drawn from them."""

import math
from types import SimpleNamespace

import pytest
import torch
from fitting import begin, finish, solve

from lightning_gamedyn import AccuracyWarning, SolverError
from lightning_gamedyn.diagnostics import checks
from lightning_gamedyn.diagnostics.verdict import judge
from lightning_gamedyn.dynamics.diffusion import ConstantNoise
from lightning_gamedyn.games import Formula, Quadratic
from lightning_gamedyn.initial import Normal, Samples
from lightning_gamedyn.io import schema
from lightning_gamedyn.report.places import coordinates
from lightning_gamedyn.report.summary import transfer_note
from lightning_gamedyn.solution import Check

COMPARED = Check("monte_carlo", "passed", 0.01, 1.0, "It agrees.")
LEFT_OUT = Check("monte_carlo", "skipped", None, 0.0, "It was left out.")
LUMPY = Check("lumpy_start", "caution", None, 1.0, "It is lumpy.", "density")
MEASURED = Check("density", "passed", 0.004, 1.0, "It is within 0.4%.", "density")


def solution(*records, **changes):
    state = {"t_end": 1.0, "t_goal": 1.0, "failure": None, "checks": {c.kind: c for c in records if c}}
    state |= changes
    return SimpleNamespace(**state, finished=state["t_end"] >= state["t_goal"])


def w2(*rows):
    return checks.of_wasserstein([{"t": t, "w2/relative": d, "w2/relative_floor": f} for t, d, f in rows])


@pytest.mark.parametrize(
    ("run", "status", "words"),
    [
        (solution(COMPARED), "passed", "reached its end"),
        (solution(w2((0.5, 0.02, 0.02), (1, 0.12, 0.08))), "passed", "reached its end"),
        (solution(COMPARED, checks.of_escape(1, 0.004, 0.003)), "passed", "reached its end"),
        (solution(LEFT_OUT, w2((1, 0.02, 0.02))), "passed", "It was left out"),
        (solution(COMPARED, w2((1, 0.4, 0.4))), "passed", "too coarse"),
        (solution(LEFT_OUT, w2((1, 0.4, 0.4))), "skipped", "It was left out"),
        (solution(w2((0, 0.02, 0.02))), "skipped", "Nothing was compared"),
        (solution(w2((0.5, 0.02, 0.02))), "skipped", "Nothing after t = 0.5"),
        (solution(w2((0.5, 0.08, 0.02), (1, 0.02, 0.02))), "caution", "8.0% of the law's spread, at t = 0.5"),
        (solution(COMPARED, checks.of_escape(1, 0.015, 0.012)), "caution", "1.5% of the map's"),
        (solution(COMPARED, t_goal=2.0), "caution", "unfinished"),
        (solution(COMPARED, w2((1, 0.3, 0.02))), "failed", "smaller tolerance"),
        (solution(w2((1, math.nan, math.nan))), "failed", "no mass was left"),
        (solution(COMPARED, checks.of_escape(1, 0, 0.1)), "failed", "10.0% of the SDE's paths"),
        (solution(COMPARED, t_goal=2.0, failure="It blew up."), "failed", "It blew up."),
    ],
)
def test_the_gravest_finding_decides(run, status, words):
    verdict = judge(run)
    assert verdict.draws == verdict.status == status
    assert words in verdict.findings[0].message


@pytest.mark.parametrize(
    ("records", "headline", "status"),
    [
        ([COMPARED], "draws can be trusted; its density was not checked", "passed"),
        ([COMPARED, MEASURED], "can be trusted, in its draws and in its density", "passed"),
        ([COMPARED, LUMPY], "draws can be trusted, but its density cannot", "caution"),
        ([LUMPY], "not checked against a direct simulation; its density is in doubt", "caution"),
        ([w2((1, 0.08, 0.02)), MEASURED], "with care; its density passed its check", "caution"),
        ([w2((1, 0.3, 0.02)), LUMPY], "Do not trust", "failed"),
    ],
)
def test_the_headline_speaks_of_draws_and_of_the_density_apart(records, headline, status):
    verdict = judge(solution(*records))
    assert headline in verdict.headline and verdict.status == status


def test_a_bare_fit_keeps_its_checks_through_a_checkpoint():
    fit = finish(begin(Quadratic([[-1]], 0, 0.5), Normal(1, 0.2), 0.5, samples=256))
    loaded = schema.read_solution(fit.state(), None, None, "cpu")
    assert loaded.checks == fit.solution.checks
    assert {kind: check.status for kind, check in loaded.checks.items()} == dict.fromkeys(
        ("time_step", "escape", "monte_carlo"), "passed"
    )
    assert loaded.checks["monte_carlo"].t == 0.5 and judge(loaded).draws == "passed"


def test_a_check_that_is_skipped_leaves_its_record():
    stiff = solve(Quadratic([[-1e5, 0], [0, -1]], 0, 0.3), Normal(0, [7e-4, 0.2]), 0.5, samples=256)
    assert stiff.checks["monte_carlo"].status == judge(stiff).draws == "skipped"
    assert stiff.warnings == []


def test_the_weak_form_is_recorded():
    weak = solve(Quadratic([[-1]], 0, 0.5), Samples([0.0, 1.0]), 0.3, samples=256, tolerance=0.05)
    assert (weak.checks["weak_form"].status, weak.checks["weak_form"].value) == ("noted", 0)


def test_paths_that_run_off_are_warned_of_once_with_their_share():
    fit = begin(Formula(["-x1^2/2"], 0.5), Normal(0, 0.35), 1.0, samples=256)
    paths = fit.monte_carlo.paths
    at = paths.at
    paths.at = lambda t: at(t).index_fill(0, torch.arange(500), math.inf)
    with pytest.warns(AccuracyWarning, match="5.0% of the SDE's paths .* have run off") as caught:
        finish(fit)
    assert fit.solution.warnings == [str(warning.message) for warning in caught] and len(caught) == 1
    assert fit.solution.checks["escape"].value == pytest.approx(0.05)


def test_mass_that_leaves_for_infinity_ends_the_fit_and_is_counted():
    fit = begin(Formula(["x1^4/4 - x1^2/2"], 0.5), Normal(0, 0.3), 3.0, samples=1024)
    with pytest.raises(SolverError, match="runs off to infinity"):
        finish(fit)
    assert judge(fit.solution).draws == "failed" and fit.solution.checks["escape"].value > 0


def test_transfer_is_called_approximate_only_with_noise():
    rows = [{"t": 1.0, "transfer/w2": 0.05, "transfer/floor": 0.01}]
    noisy, quiet = (solution(diffusion=ConstantNoise(torch.full((2,), sigma))) for sigma in (1.0, 0.0))
    assert "fit from the new start" in transfer_note(noisy, rows)
    assert "approximate" not in transfer_note(quiet, rows)
    assert transfer_note(noisy, [{"t": 1.0}]) is None


def test_coordinates_keep_their_figures_in_any_units():
    assert coordinates([1e9 + 0.125, -3.3333e-7, -1e-20], [1, 1e-6, 1], 3) == "(1000000000.125, -3.33e-07, 0)"
    assert coordinates([0.8312], [0.5], 3, digits=2) == "0.83"
    assert coordinates([2.5e6, 27512], [1e6, 4000], 3, digits=2) == "(2500000, 27500)"
