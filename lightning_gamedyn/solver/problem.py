"""What stays fixed through a fit."""

import math
from dataclasses import dataclass

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.flow import Network, Segment
from lightning_gamedyn.flow.rounded import RoundedSegment
from lightning_gamedyn.group import Group
from lightning_gamedyn.solver.options import SolverOptions

DEFAULT_TOLERANCE = 0.01
_MOST_EFFORT = 10.0  # beyond it the Gram matrices would outgrow the memory
_RESIDUAL_GOAL = 0.2  # in tolerances: the residuals of several relaxation times add up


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

    @property
    def effort(self) -> float:
        """The factor on the samples and features that the tolerance asks for. It is 1 by default."""
        return min(math.sqrt(DEFAULT_TOLERANCE / self.tolerance), _MOST_EFFORT)

    @property
    def rounds(self) -> bool:
        """Whether the products over samples are float32."""
        products, mlp = self.options.products, bool(self.network and self.network.mlp)
        return mlp if products == "auto" else products == "float32"

    def working(self, segment: Segment) -> Segment:
        """Return the segment as the solver evaluates it."""
        return RoundedSegment(segment) if self.rounds else segment

    def residual_goal(self, speed: float) -> float:
        """Return the projection residual that is not worth lowering, for a velocity of that size."""
        return _RESIDUAL_GOAL * self.tolerance * speed
