"""Paths that run ahead of a fit, on the longest steps that keep their law right to about 1%."""

import math

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.escape import finite_rows, median
from lightning_gamedyn.simulate import step
from lightning_gamedyn.simulate.step_size import noise_rate

_STEP_TIMES_RATE = 0.15  # Heun's error in a variance is a quarter of its square
_OF_BOX = 0.15  # the noise of a step, beside the room between two walls
_OF_TIME = 1 / 16  # of the time passed, where the game itself sets no pace
_PILOTS, _REVIEW_EVERY, _MOST_HALVINGS = 256, 32, 60


class Probes:
    """Points that set out at time t, under the equation as it is then."""

    def __init__(self, sde: SDE, x: Tensor, t: float, seed: int) -> None:
        self.sde, self.x, self.t = sde, x.T.contiguous().T, t
        self.elapsed, self.steps, self.h = 0.0, 0, math.inf
        self._generator = torch.Generator().manual_seed(seed)

    def advance(self, steps: int) -> Tensor:
        """Take so many steps, and return the points."""
        for _ in range(steps):
            if self.steps % _REVIEW_EVERY == 0:
                self.h = self._length()
            self.x = step(self.sde, self.x, self.t, self.h, self._generator)
            self.elapsed, self.steps = self.elapsed + self.h, self.steps + 1
        return self.x

    def _length(self) -> float:
        """Return the step in which the drift changes little. Unlike a Jacobian, that sees kinks too."""
        sde, t, x = self.sde, self.t, finite_rows(self.x[:_PILOTS])
        h = min(2 * self.h, _OF_TIME * (t + self.elapsed))
        if len(x) == 0:
            return h
        between_walls = float((sde.diffusion.spread(x, t, 1) / (sde.domain.upper - sde.domain.lower)).max())
        h /= max(1, h * (between_walls / _OF_BOX) ** 2, h * noise_rate(sde, x, t) / _STEP_TIMES_RATE)
        drift, least = sde.drift(x, t), 0.02 * _size(x - median(x)) + 1e-12 * _size(x) + 1e-300
        for _ in range(_MOST_HALVINGS):
            y = step(sde, x, t, h, self._generator, "euler")
            z = float((h * _size(sde.drift(y, t) - drift) / _size(y - x).maximum(least)).max())
            if z <= _STEP_TIMES_RATE:
                break
            h *= max(0.9 * _STEP_TIMES_RATE / z, 0.25)
        return h


def _size(v: Tensor) -> Tensor:
    """Return each column's root mean square. The largest 2% are capped, for they may be escaping."""
    v = v.abs().nan_to_num(1e100, 1e100)
    return v.minimum(v.quantile(0.98, dim=0, interpolation="lower")).square().mean(0).sqrt()
