"""The whole map at one time: the frozen segments, and then the one that covers that time."""

from bisect import bisect_left
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_gamedyn.flow.reference import Reference
from lightning_gamedyn.flow.track import Track

_ENTRIES = 2**18


class Composition:
    def __init__(self, tracks: Sequence[Track], t: float) -> None:
        count = bisect_left(tracks, t, key=lambda track: track.times[0])
        self.parts = [(track.segment, track.theta(t)) for track in tracks[:count]]
        self.rows = min((segment.rows(8 * _ENTRIES) for segment, _ in self.parts), default=2**16)

    def forward(self, x: Tensor, first: int = 0, last: int | None = None) -> Tensor:
        for segment, theta in self.parts[first:last]:
            rows = max(_ENTRIES // segment.width, segment.rows(_ENTRIES)) * (1 if x.is_cpu else 16)
            x = torch.cat([segment.forward(part, theta) for part in x.split(rows)])
        return x

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_det = x.new_zeros(len(x))
        for segment, theta in reversed(self.parts):
            x, more = segment.inverse(x, theta)
            log_det = log_det + more
        return x, log_det

    def log_prob(self, reference: Reference, x: Tensor) -> Tensor:
        z, log_det = self.inverse(x)
        return (reference.log_prob(z) - log_det).nan_to_num(-torch.inf, neginf=-torch.inf)

    def score(self, reference: Reference, x: Tensor) -> Tensor:
        z, log_det = self.inverse(x)
        score = reference.score(z)
        for segment, theta in self.parts:
            z, score = segment.transport(z, theta, score)
        return torch.where(log_det.isfinite()[:, None], score, 0.0).nan_to_num(0, 0, 0)
