"""The fixed steps in which a network's Neural ODE is integrated over unit time."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torchdiffeq import odeint

_STAGES = {"euler": 1, "midpoint": 2, "rk4": 4}


class Scheme(NamedTuple):
    method: str
    steps: int

    @property
    def stages(self) -> int:
        """How often the field is called."""
        return _STAGES[self.method] * self.steps

    def integrate(self, velocity: Callable[[Tensor, Tensor], Tensor], start: Tensor) -> Tensor:
        if self.stages == 1:
            return start + velocity(start.new_zeros(()), start)
        grid = torch.linspace(0, 1, self.steps + 1, dtype=start.dtype, device=start.device)
        return odeint(velocity, start, grid, method=self.method)[-1]
