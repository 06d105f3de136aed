"""A neural spline flow from zuko, trained by maximum likelihood until a deadline."""

import math
import time

import torch
import zuko
from torch import Tensor

from benchmarks.cases import Case
from benchmarks.peers.whitened import WhitenedPaths
from benchmarks.session import timed

# The best of seven settings on duopolies, and of three on the harder games. More steps beat more layers.
TRANSFORMS, BINS, HIDDEN, BATCH, RATE = 1, 8, (64, 64), 512, 2e-2
_WARM_SHARE, _HELD_OUT_SHARE = 0.05, 0.03
_LONG, _PATHS_SHARE, _TRIAL = 20.0, 0.3, 8192  # over so many seconds, it would learn a few paths by heart


class TrainedFlow:
    def __init__(self, case: Case, count: int, seconds: float) -> None:
        """Simulate that many paths, or more if time allows, and train on them, all in the given time."""
        deadline = time.perf_counter() + seconds
        if seconds > _LONG:
            count = max(count, int(_TRIAL * _PATHS_SHARE * seconds / timed(WhitenedPaths, case, _TRIAL)[1]))
        self.paths = WhitenedPaths(case, count)
        torch.manual_seed(0)
        self.flow = zuko.flows.NSF(case.dim, bins=BINS, transforms=TRANSFORMS, hidden_features=HIDDEN)
        held_out, training = self.paths.samples.tensor_split([round(_HELD_OUT_SHARE * count)])
        self._make_identity()
        untrained = self._likelihood(held_out)
        self.steps = self._train(training, deadline)
        # On a law that is normal, training only adds noise.
        self.improved = self._likelihood(held_out) > untrained
        if not self.improved:
            self._make_identity()

    def _make_identity(self) -> None:
        """On whitened samples, the identity is the best normal law."""
        for transform in self.flow.transform.transforms:
            for parameter in transform.hyper[-1].parameters():
                torch.nn.init.zeros_(parameter)

    @torch.no_grad()
    def _likelihood(self, samples: Tensor) -> float:
        return float(self.flow().log_prob(samples).mean())

    def _train(self, samples: Tensor, deadline: float) -> int:
        optimizer = torch.optim.Adam(self.flow.parameters(), fused=True)
        began, steps = time.perf_counter(), 0
        while (now := time.perf_counter()) < deadline:
            # The schedule runs on the clock, so that the rate reaches 0 however many steps fit in.
            spent = (now - began) / (deadline - began)
            optimizer.param_groups[0]["lr"] = (
                RATE * min(spent / _WARM_SHARE, 1) * (1 + math.cos(math.pi * spent)) / 2
            )
            optimizer.zero_grad()
            batch = samples[torch.randint(len(samples), (BATCH,))]
            (-self.flow().log_prob(batch).mean()).backward()
            optimizer.step()
            steps += 1
        return steps

    @torch.no_grad()
    def log_density(self, points: Tensor) -> Tensor:
        whitened, change = self.paths.whiten(points)
        return self.flow().log_prob(whitened) + change
