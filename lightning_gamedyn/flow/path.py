"""The map over all of [0, t], with the base distribution that it carries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_gamedyn.flow.base import BaseDistribution
from lightning_gamedyn.flow.composition import Composition
from lightning_gamedyn.flow.dense_output import DenseOutput
from lightning_gamedyn.flow.network import Network


@dataclass(frozen=True, eq=False)
class MapPath:
    start: BaseDistribution
    tau: float
    blur: Tensor
    chain: tuple[DenseOutput, ...]
    network: Network | None

    @property
    def t(self) -> float:
        return self.chain[-1].times[-1] if self.chain else 0.0

    @property
    def device(self) -> torch.device:
        return self.start.std.device

    def base(self, t: float) -> BaseDistribution:
        """Return the start, with the noise that it has taken in by time t."""
        return self.start.blurred(self.blur * min(t / self.tau, 1) ** 0.5) if self.tau else self.start

    def map(self, t: float) -> Composition:
        return Composition(self.chain, t)
