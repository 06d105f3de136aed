"""Callbacks that watch a fit and keep its files. Each works alone, and none changes the result."""

from lightning_gamedyn.callbacks.equilibrium_proximity import EquilibriumProximity
from lightning_gamedyn.callbacks.last_checkpoint import LastCheckpoint
from lightning_gamedyn.callbacks.metrics_csv import MetricsCSV
from lightning_gamedyn.callbacks.model_time_bar import ModelTimeBar
from lightning_gamedyn.callbacks.report import Report
from lightning_gamedyn.callbacks.snapshots import Snapshots
from lightning_gamedyn.callbacks.trajectories import Trajectories
from lightning_gamedyn.callbacks.transfer import Transfer
from lightning_gamedyn.callbacks.wasserstein import Wasserstein

__all__ = [
    "EquilibriumProximity",
    "LastCheckpoint",
    "MetricsCSV",
    "ModelTimeBar",
    "Report",
    "Snapshots",
    "Trajectories",
    "Transfer",
    "Wasserstein",
]
