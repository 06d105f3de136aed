"""What stays fixed through a fit."""

from dataclasses import dataclass

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.flow.network import Network
from lightning_gamedyn.flow.segment import Segment
from lightning_gamedyn.group import Group
from lightning_gamedyn.solver.options import SolverOptions


@dataclass(frozen=True, eq=False)
class Problem:
    sde: SDE
    t_end: float
    tolerance: float
    dt: float | None
    seed: int
    samples: int | None
    chunk_size: int | None
    network: Network | None
    options: SolverOptions
    group: Group

    def rows(self, segment: Segment) -> int:
        """Return how many samples are worked on at once."""
        return self.chunk_size or segment.rows(2**20 if segment.linear else 2**21)

    @property
    def kept_chunks(self) -> int:
        """How many chunks keep their features, or a module's far larger graph, between products."""
        return 4 if self.network else 16
