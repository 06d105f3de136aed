"""All that a fit has reached. A step makes a new State, so an interrupted one leaves the last intact."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_gamedyn.flow.track import Track
from lightning_gamedyn.solver.survey import Survey


@dataclass(frozen=True, eq=False)
class State:
    tau: float  # the smoothing time
    blur: Tensor  # the standard deviation that smoothing has added by then
    weak: bool
    survey: Survey
    dt: float  # the step to try next
    t: float = 0.0
    tracks: tuple[Track, ...] = ()
    rate: Tensor = field(default_factory=lambda: torch.zeros(0))  # θ' at t

    needs_segment: bool = True
    with_planes: bool = False
    samples: int = 0
    drawn_at: int = 0  # the number of tracks when the samples were drawn

    radius: float = 0.0  # the fastest decay rate of θ, once it has limited a step
    stiff_dt: float = float("inf")  # the step that the stiff rule could take
    strain: float = 0.0
    strain_rate: float = 0.0
    advances: int = 0
    mark: tuple[float, float] = (0.0, 0.0)  # the time and the law's reach, some advances ago

    misfit: float = 0.0  # the projection error at t, in spreads for each unit of time
    first_misfit: float = 0.0  # and at the start of the live segment, relative to the velocity
    accumulated_error: float = 0.0
    time_error: float = 0.0  # the largest estimate of a step's error, in spreads
    piled: float = 0.0  # the largest share of the mass that has been in a wall's braking zone
