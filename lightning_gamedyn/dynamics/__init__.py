"""The equation of play, apart from any way of solving it."""

from lightning_gamedyn.dynamics.diffusion import Diffusion
from lightning_gamedyn.dynamics.domain import Box
from lightning_gamedyn.dynamics.drift import GradientPlay
from lightning_gamedyn.dynamics.sde import SDE

__all__ = ["SDE", "Box", "Diffusion", "GradientPlay"]
