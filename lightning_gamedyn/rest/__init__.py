"""Telling when a law has come to rest, and when it never will."""

from lightning_gamedyn.rest.criterion import Criterion, Outcome
from lightning_gamedyn.rest.horizons import first_horizon, horizons
from lightning_gamedyn.rest.simulated import simulated_rest

__all__ = ["Criterion", "Outcome", "first_horizon", "horizons", "simulated_rest"]
