import math
from types import SimpleNamespace

import pytest
import torch

from lightning_gamedyn.report.places import coordinates
from lightning_gamedyn.report.verdict import Level, judge, transfer_note


def solution(**changes):
    state = {
        "t_end": 1.0,
        "t_goal": 1.0,
        "failure": None,
        "warnings": [],
        "density_warning": None,
        "sigma": torch.ones(2),
    }
    return SimpleNamespace(**state | changes)


def row(t=1.0, distance=0.02, floor=0.02, escaped=0.0, sde=0.0):
    return {
        "t": t,
        "w2/relative": distance,
        "w2/relative_floor": floor,
        "escaped": escaped,
        "escaped_sde": sde,
    }


@pytest.mark.parametrize(
    ("state", "rows", "level", "words"),
    [
        ({}, [row(0.5), row(escaped=0.004, sde=0.003)], Level.GOOD, "reached its end"),
        ({}, [row(distance=0.12, floor=0.08)], Level.GOOD, "reached its end"),
        ({}, [], Level.UNCHECKED, "Nothing was compared"),
        ({}, [row(0.0)], Level.UNCHECKED, "Nothing was compared"),
        ({}, [row(0.5)], Level.UNCHECKED, "Nothing after t = 0.5"),
        ({}, [row(distance=0.4, floor=0.4)], Level.UNCHECKED, "too coarse"),
        ({}, [row(0.5, distance=0.08), row()], Level.CAUTION, "8.0% of the law's spread, at t = 0.5"),
        ({}, [row(escaped=0.05, sde=0.05)], Level.CAUTION, "5.0% of the fit's"),
        ({"t_goal": 2.0}, [row()], Level.CAUTION, "unfinished"),
        ({}, [row(distance=0.3)], Level.BAD, "smaller tolerance"),
        ({}, [row(distance=math.nan, floor=math.nan)], Level.BAD, "no mass was left"),
        ({}, [row(sde=0.1)], Level.BAD, "disagree on how much"),
        ({"warnings": ["The map is strained."]}, [row()], Level.BAD, "The map is strained."),
        ({"t_goal": 2.0, "failure": "It blew up."}, [row()], Level.BAD, "It blew up."),
    ],
)
def test_the_worst_finding_decides(state, rows, level, words):
    verdict = judge(solution(**state), rows)
    assert verdict.level == level
    assert words in verdict.findings[0][1]


def test_transfer_is_called_approximate_only_with_noise():
    rows = [{"t": 1.0, "transfer/w2": 0.05, "transfer/floor": 0.01}]
    assert "fit from the new start" in transfer_note(solution(), rows)
    assert "approximate" not in transfer_note(solution(sigma=torch.zeros(2)), rows)
    assert transfer_note(solution(), [row()]) is None


def test_coordinates_keep_their_figures_in_any_units():
    assert coordinates([1e9 + 0.125, -3.3333e-7, -1e-20], [1, 1e-6, 1], 3) == "(1000000000.125, -3.33e-07, 0)"
    assert coordinates([0.8312], [0.5], 3, digits=2) == "0.83"
    assert coordinates([2.5e6, 27512], [1e6, 4000], 3, digits=2) == "(2500000, 27500)"


@pytest.mark.parametrize(
    ("rows", "headline"),
    [
        ([row()], "samples can be trusted, but its density cannot"),
        ([], "with care"),
        ([row(distance=0.08)], "with care"),
        ([row(distance=0.3)], "Do not trust"),
    ],
)
def test_a_doubtful_density_vouches_only_for_samples_that_passed(rows, headline):
    verdict = judge(solution(density_warning="It is lumpy."), rows)
    assert headline in verdict.headline
    assert (Level.CAUTION, "It is lumpy.") in verdict.findings
