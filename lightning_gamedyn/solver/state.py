"""All that a fit has reached. A step makes a new State, so an interrupted one leaves the last intact."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_gamedyn.flow.path import DenseOutput
from lightning_gamedyn.solver.statistics import Statistics


@dataclass(frozen=True, eq=False)
class State:
    tau: float  # the smoothing time
    blur: Tensor  # the standard deviation that smoothing has added by then
    statistics: Statistics
    dt: float  # the step to try next
    weak_since: float | None  # when the weak form took over: 0 if it was used from the start
    normal: bool  # whether the law is still normal: so it began, and the drift has been affine
    t: float = 0.0
    chain: tuple[DenseOutput, ...] = ()
    rate: Tensor = field(default_factory=lambda: torch.zeros(0))  # θ' at t

    needs_segment: bool = True
    samples: int = 0
    drawn_at: int = 0  # the length of the chain when the samples were drawn

    radius: float = 0.0  # the fastest decay rate of θ, once it has limited a step
    stiff_dt: float = float("inf")  # the step that the stiff rule could take
    deformation: float = 0.0  # of the last segment
    deformation_rate: float = 0.0
    advances: int = 0
    mark: tuple[float, float] = (0.0, 0.0)  # the time and the law's extent, some advances ago

    residual: float = 0.0  # the projection residual at t, in spreads for each unit of time
    first_residual: float = 0.0  # and at the start of the last segment, relative to the velocity
    accumulated_error: float = 0.0
    time_error: float = 0.0  # the largest estimate of a step's error, in spreads

    @property
    def weak(self) -> bool:
        return self.weak_since is not None
