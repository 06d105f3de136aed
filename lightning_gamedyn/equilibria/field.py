"""A game's drift at one time, measured in widths of the search box, so that nothing depends on units."""

import copy
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from lightning_gamedyn.dynamics import SDE, GradientPlay

EPS = torch.finfo(torch.float64).eps
HUGE = 1e150
# In box widths: how near Newton's method must come to a simple root. The lengths below follow from it.
TOLERANCE = 1e-10
SAME = 10 * TOLERANCE  # points this close are always one
BLUR = TOLERANCE**0.5  # how well a double root is known, or one on a kink
APART = 100 * BLUR  # points farther apart are never one


def seeded(seed: int = 0) -> torch.Generator:
    """Return a generator that makes a search the same on every call."""
    return torch.Generator(device="cpu").manual_seed(seed)


def sobol(count: int, dim: int) -> Tensor:
    with torch.device("cpu"):
        return SobolEngine(dim, scramble=True, seed=0).draw(count, dtype=torch.float64)


class Field:
    """The drift of ``sde`` at time ``t``. Points keep the game's units, and distances are in box widths.

    If the payoffs read the population, all of it plays the point in question.
    """

    def __init__(self, sde: SDE, t: float, low: Tensor, high: Tensor) -> None:
        self.sde, self.t = replace(sde, drift=sde.drift.unanimous()), t
        self.low, self.high = low, high
        self.centre = low / 2 + high / 2
        width = high - low
        # A box with no width, such as a point start's, borrows a scale.
        borrowed = width.max().item() or self.centre.abs().max().item() or 1.0
        self.width = torch.where(width > 0, width, borrowed)
        self.domain = sde.domain

    @property
    def usual_starts(self) -> int:
        dim = len(self.width)
        # Each face of the walls is a search of its own.
        return max(64, min(256 * 2 ** min(dim, 4) * (3 if self.domain.walled else 1), 400_000 // dim**2))

    def under(self, drift: GradientPlay) -> Self:
        """Return the field of another drift, in the same box."""
        if drift is self.sde.drift:
            return self
        field = copy.copy(self)
        field.sde = replace(self.sde, drift=drift)
        return field

    def drift(self, x: Tensor) -> Tensor:
        """Return the drift at ``(..., dim)`` points. An infinite one becomes huge."""
        if x.numel() == 0:
            return x.clone()
        return self.sde.drift(x.reshape(-1, x.shape[-1]), self.t).reshape(x.shape).clamp(-HUGE, HUGE)

    def has_payoffs(self, x: Tensor) -> Tensor:
        """Return at which ``(n, dim)`` points the payoffs are defined, or have a limit like x*log(x)."""
        if len(x) == 0:
            return x.new_zeros(0, dtype=torch.bool)
        near = torch.cat([x[:, None], self.moved(x[:, None], SAME * self.directions(4))], dim=1)
        return ~self.sde.drift.undefined(near.flatten(0, 1), self.t).view(len(x), -1).all(1)

    def slopes(self, x: Tensor) -> Tensor:
        """Return the drift's change per box width, as ``(..., dim, dim)``, with 0 where it is not finite."""
        dim = x.shape[-1]
        if x.numel() == 0:
            return x.new_zeros(*x.shape, dim)
        jacobian = self.sde.drift.jacobian(x.reshape(-1, dim), self.t).reshape(*x.shape, dim)
        return (jacobian * self.width).nan_to_num(0.0, 0.0, 0.0).clamp(-HUGE, HUGE)

    def moved(self, x: Tensor, step: Tensor | float) -> Tensor:
        return self.domain.clamp(x + step * self.width)

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        return ((a - b) / self.width).abs().amax(-1)

    def scale(self, x: Tensor) -> Tensor:
        """Return the length that counts as 1 near each point: the box's width, or the way there if longer."""
        return self.distance(x, self.centre).clamp(min=1)

    def resolution(self, x: Tensor) -> Tensor:
        """Return about the gap between neighbouring floats at each point."""
        return EPS * (x / self.width).abs().amax(-1).maximum(self.scale(x))

    def directions(self, pairs: int) -> Tensor:
        """Return ``(2 * pairs, dim)`` fixed random steps of up to one box width, and then their opposites."""
        draws = torch.rand(2, pairs, len(self.width), generator=seeded(), dtype=torch.float64, device="cpu")
        steps = (0.5 + draws[0] / 2) * (draws[1] - 0.5).sign()
        return torch.cat([steps, -steps])

    def noise(self, x: Tensor) -> Tensor:
        """Return the drift's rounding error at ``(n, dim)`` points: what its slope leaves unexplained."""
        radius = TOLERANCE * self.scale(x) + 16 * self.resolution(x)
        near = self.moved(x[:, None], radius[:, None, None] * self.directions(6))
        expected = ((near - x[:, None]) / self.width) @ self.slopes(x).mT
        return (self.drift(near) - self.drift(x)[:, None] - expected).nan_to_num(0.0).abs().amax(1)
