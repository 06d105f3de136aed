"""The equation of play, apart from any way of solving it."""

from lightning_gamedyn.dynamics.diffusion import Diffusion
from lightning_gamedyn.dynamics.domain import Box
from lightning_gamedyn.dynamics.drift import GradientPlay, play_of
from lightning_gamedyn.dynamics.escape import Bulk, finite_rows, median, ordered
from lightning_gamedyn.dynamics.sde import SDE

__all__ = ["SDE", "Box", "Bulk", "Diffusion", "GradientPlay", "finite_rows", "median", "ordered", "play_of"]
