"""The one driver of the SDE's paths, and the parts that it takes."""

from lightning_gamedyn.simulate.driver import Driver, on_grid, step, step_work
from lightning_gamedyn.simulate.noise import Noise, PathState, Stream, generator_for
from lightning_gamedyn.simulate.paths import Paths

__all__ = ["Driver", "Noise", "PathState", "Paths", "Stream", "generator_for", "on_grid", "step", "step_work"]
