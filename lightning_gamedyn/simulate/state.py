"""Where a batch of paths stands."""

from typing import NamedTuple

from torch import Tensor


class PathState(NamedTuple):
    x: Tensor  # (n, dim)
    t: float = 0.0
    steps: int = 0
    h: float = 0.0  # the length of the next step: 0 before it is chosen, and inf if there is none
    stopped_at: Tensor | None = None  # when each path met an event that ends it, or inf
