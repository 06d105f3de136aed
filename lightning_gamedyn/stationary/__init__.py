"""Telling when a law has come to rest, and when it never will."""

from lightning_gamedyn.stationary.criterion import Criterion, Outcome
from lightning_gamedyn.stationary.horizons import first_horizon, horizons, simulated_rest

__all__ = ["Criterion", "Outcome", "first_horizon", "horizons", "simulated_rest"]
