"""The coordinates in which one segment works. They follow the law, so units do not matter."""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Frame:
    """Standard coordinates are ``s = (x - centre) / scale``, and ``s @ whitening`` is uncorrelated."""

    centre: Tensor
    scale: Tensor
    whitening: Tensor
    lower: Tensor
    upper: Tensor

    def standard(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.scale

    @cached_property
    def standardised(self) -> "Frame":
        """The frame of points that are standard already."""
        ones = torch.ones_like(self.scale)
        return Frame(0 * ones, ones, self.whitening, self.standard(self.lower), self.standard(self.upper))

    def in_float32(self) -> "Frame":
        """Return the frame for standard points. Rounding the centre would move the walls."""
        return Frame(*(getattr(self.standardised, field.name).float() for field in fields(self)))

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper) if self.walled else x

    def displaced(self, x: Tensor, shift: Tensor) -> Tensor:
        """Return x moved by a shift in standard units. The clamp catches what no sample constrained."""
        return self.clamp(torch.addcmul(x, shift, self.scale))

    def room(self, x: Tensor, heading: Tensor | None = None) -> Tensor:
        """Return the distance in standard units to the wall ahead, or with no heading to the nearer one."""
        below, above = x - self.lower, self.upper - x
        return (below.minimum(above) if heading is None else below.where(heading < 0, above)) / self.scale

    def approach(self, s: Tensor, shift: Tensor) -> Tensor | float:
        """Return the largest share of its way to a wall that a shift takes each standard point."""
        return (shift.abs() / self.standardised.room(s, shift).clamp(min=1e-12)).amax(1) if self.walled else 0

    @cached_property
    def walled(self) -> list[int]:
        """The coordinates that have a wall."""
        return [i for i, sides in enumerate(zip(*self._has_walls, strict=True)) if any(sides)]

    @cached_property
    def _has_walls(self) -> list[list[bool]]:
        """For the lower and the upper side, whether each coordinate has a wall there."""
        return torch.stack([self.lower, self.upper]).isfinite().tolist()

    def gate(self, s: Tensor) -> Tensor:
        """Return the factor on the velocity: 1 far from a wall, and 0 on it so that nothing flows through."""
        below, above = self._wall_factors(s)
        return below * above

    def gated(self, v: Tensor, s: Tensor) -> Tensor:
        return v * self.gate(s) if self.walled else v

    def gates(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each coordinate's gate, with its first and second derivative in that coordinate."""
        if not self.walled:
            return torch.ones_like(s), torch.zeros_like(s), torch.zeros_like(s)
        below, above = self._wall_factors(s)
        gate, rise, fall = below * above, 1 - below**2, 1 - above**2
        return gate, rise * above - below * fall, -2 * (gate * (rise + fall) + rise * fall)

    def _wall_factors(self, s: Tensor) -> tuple[Tensor, Tensor]:
        # Most games have walls on one side only, and tanh is dear.
        lower, upper = map(any, self._has_walls)
        below = torch.tanh(s - self.standard(self.lower)) if lower or not upper else s.new_ones(())
        return below, torch.tanh(self.standard(self.upper) - s) if upper else s.new_ones(())
