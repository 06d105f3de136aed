"""The map: segments of a Neural ODE, composed on a reference law."""

from lightning_gamedyn.flow.base import BaseDistribution, sobol_cube, uniform_cube
from lightning_gamedyn.flow.cloud import Cloud
from lightning_gamedyn.flow.network import Network
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.flow.segment import Segment

__all__ = ["BaseDistribution", "Cloud", "MapPath", "Network", "Segment", "sobol_cube", "uniform_cube"]
