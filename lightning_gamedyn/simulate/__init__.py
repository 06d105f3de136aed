"""The one simulator of the SDE: a step, the rule for its length, and paths made of such steps."""

from lightning_gamedyn.simulate.paths import Paths
from lightning_gamedyn.simulate.schemes import Noise, Scheme, step

__all__ = ["Noise", "Paths", "Scheme", "step"]
