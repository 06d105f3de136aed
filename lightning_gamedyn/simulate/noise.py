"""What a step sets out from: where a batch of paths stands, and the random numbers that drive it."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE


class PathState(NamedTuple):
    x: Tensor  # (n, dim)
    t: float = 0.0
    steps: int = 0
    h: float = 0.0  # the length of the next step: 0 before it is chosen, and inf if there is none
    stopped_at: Tensor | None = None  # when each path met an event that ends it, or inf


class Noise(NamedTuple):
    """The random numbers of one step, each shaped like the points."""

    normal: Tensor
    exponential: Tensor | None = None  # of mean 1, for the walls. Without it a step is only clipped at them.

    @classmethod
    def draw(cls, sde: SDE, like: Tensor, generator: torch.Generator) -> "Noise":
        """Draw in the points' own memory layout, and in float32, which is several times quicker."""
        normal = torch.empty_like(like, dtype=torch.float32, device=generator.device)
        # torch vectorises its normal draws only in a contiguous tensor, where they are six times quicker.
        (normal if normal.is_contiguous() else normal.T).normal_(generator=generator)
        if not sde.domain.walled:
            return cls(normal.to(like))
        # By inversion, as torch's own exponential draws are not vectorised.
        uniform = torch.empty_like(normal).uniform_(generator=generator)
        return cls(normal.to(like), (1 - uniform).log_().neg_().to(like))

    def centred(self) -> "Noise":
        return self._replace(normal=self.normal - self.normal.mean(0))


NoiseSource = Callable[[SDE, PathState], Noise]


@dataclass(frozen=True, eq=False)
class Stream:
    """Independent noise from a generator. If it is ``centred`` it moves no mean, as in an infinite sample."""

    generator: torch.Generator
    centred: bool = False

    def __call__(self, sde: SDE, state: PathState) -> Noise:
        noise = Noise.draw(sde, state.x, self.generator)
        return noise.centred() if self.centred else noise

    def split(self, count: int) -> list["Stream"]:
        """Return independent streams, which this one seeds."""
        device = self.generator.device
        seeds = torch.randint(2**62, (count,), generator=self.generator, device=device).tolist()
        return [Stream(generator_for(seed, device=device), self.centred) for seed in seeds]


def generator_for(*keys: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """Return a generator that the keys alone decide."""
    digest = hashlib.blake2b(repr(keys).encode(), digest_size=7).digest()
    return torch.Generator(device=device).manual_seed(int.from_bytes(digest, "little"))
