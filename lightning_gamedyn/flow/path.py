"""The map over all of [0, t], with the reference law that it carries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_gamedyn.flow.composition import Composition
from lightning_gamedyn.flow.network import Network
from lightning_gamedyn.flow.reference import Reference
from lightning_gamedyn.flow.track import Track


@dataclass(frozen=True, eq=False)
class MapPath:
    start: Reference
    tau: float
    blur: Tensor
    tracks: tuple[Track, ...]
    network: Network | None

    @property
    def t(self) -> float:
        return self.tracks[-1].times[-1] if self.tracks else 0.0

    @property
    def device(self) -> torch.device:
        return self.start.std.device

    def reference(self, t: float) -> Reference:
        """Return the start, with the noise that it has taken in by time t."""
        return self.start.blurred(self.blur * min(t / self.tau, 1) ** 0.5) if self.tau else self.start

    def map(self, t: float) -> Composition:
        return Composition(self.tracks, t)
