"""The result of a fit: the law at any time."""

from lightning_gamedyn.solution.check import Check, Rest, Status
from lightning_gamedyn.solution.law import Law
from lightning_gamedyn.solution.solution import Solution
from lightning_gamedyn.solution.stand_in import StandIn

__all__ = ["Check", "Law", "Rest", "Solution", "StandIn", "Status"]
