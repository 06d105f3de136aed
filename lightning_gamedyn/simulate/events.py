"""What befalls paths within a step. An event takes the states before and after it, and amends the second."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.simulate.noise import Noise, PathState

Event = Callable[[SDE, PathState, PathState, Noise | None], PathState]


def reflection(sde: SDE, before: PathState, after: PathState, noise: Noise | None) -> PathState:
    """The walls push back, by Lépingle's scheme.

    Given its ends, a Brownian path's extremes lie ``span / 2`` to either side of their middle. A wall pushes
    back by as much as the extreme overshoots it. That is exact for a constant drift, where clipping is off
    by order sqrt(h).
    """
    if noise is None or noise.exponential is None:
        return after._replace(x=sde.domain.clamp(after.x))
    variance = before.h * sde.diffusion.strength(before.x, before.t).square()
    squared = torch.addcmul((after.x - before.x).square(), noise.exponential, variance, value=2)
    # The root has no slope at 0, where a strategy stands still.
    span = (squared.clamp(min=torch.finfo(squared.dtype).tiny) if squared.requires_grad else squared).sqrt()
    return after._replace(x=sde.domain.pushed_back(after.x, before.x.lerp(after.x, 0.5), span))


@dataclass(frozen=True, eq=False)
class Confinement:
    """A path that escapes is held at the edge of a box, and so stays finite."""

    low: Tensor
    high: Tensor

    def __call__(self, sde: SDE, before: PathState, after: PathState, noise: Noise | None) -> PathState:
        return after._replace(x=after.x.clamp(self.low, self.high))

    def holds(self, x: Tensor) -> Tensor:
        return ~((x > self.low) & (x < self.high)).all(1)


@dataclass(frozen=True, eq=False)
class Stopping:
    """A path stays where it is from the first step at whose end it meets ``condition(x, t)``."""

    condition: Callable[[Tensor, float], Tensor]

    def __call__(self, sde: SDE, before: PathState, after: PathState, noise: Noise | None) -> PathState:
        times = after.stopped_at
        if times is None:
            times = torch.full_like(after.x[:, 0].detach(), torch.inf, dtype=torch.float64)
        running = times.isinf()
        x = after.x.where(running[:, None], before.x)
        times = times.masked_fill(running & self.condition(x, after.t), after.t)
        return after._replace(x=x, stopped_at=times)
