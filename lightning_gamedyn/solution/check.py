"""The records that the checks on a fit leave."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

# From the least grave to the most. "noted" is a fact about the fit that speaks neither for nor against it.
Status = Literal["passed", "noted", "skipped", "caution", "failed"]


@dataclass(frozen=True)
class Check:
    """One check's outcome.

    Attributes:
        kind: Which check it is. A solution keeps one record of each kind.
        status: How it came out.
        value: What was measured, if anything was.
        t: The last model time that it covers.
        message: The outcome in plain words, with the remedy if there is one.
        about: Whether it speaks of the draws, or of the density alone.
    """

    kind: str
    status: Status
    value: float | None
    t: float
    message: str
    about: Literal["draws", "density"] = "draws"


class Rest(NamedTuple):
    """How a fit to ``t_end=inf`` ended."""

    took: float  # about how long the law took to come to rest
    change: float  # the share of the mass that has moved lately, or that may still move
    doubt: str | None  # why the law may not be at rest
