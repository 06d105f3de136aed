"""The result of a fit: the law at any time."""

from lightning_gamedyn.solution.check import Check
from lightning_gamedyn.solution.law import Law
from lightning_gamedyn.solution.solution import Solution

__all__ = ["Check", "Law", "Solution"]
