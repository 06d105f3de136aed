"""Functions from arrays to matplotlib figures. Importing this package imports matplotlib."""

from lightning_gamedyn.plots.charts import comparison_chart, shares_chart
from lightning_gamedyn.plots.scenes import Scene, overview_figure, scene_figure
from lightning_gamedyn.plots.style import render
from lightning_gamedyn.plots.trajectories import trajectories_figure
from lightning_gamedyn.plots.view import Marks, View

__all__ = [
    "Marks",
    "Scene",
    "View",
    "comparison_chart",
    "overview_figure",
    "render",
    "scene_figure",
    "shares_chart",
    "trajectories_figure",
]
