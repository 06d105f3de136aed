"""A neural spline flow from zuko, trained by maximum likelihood until a deadline."""

import math
import time
from collections.abc import Sequence

import torch
import zuko
from torch import Tensor

from benchmarks.cases import Case
from benchmarks.peers import paths
from benchmarks.peers.whitened import WhitenedPaths
from benchmarks.session import timed

# The best of seven settings on duopolies, and of three on the harder games. More steps beat more layers.
TRANSFORMS, BINS, HIDDEN, BATCH, RATE = 1, 8, (64, 64), 512, 2e-2
_WARM_SHARE, _HELD_OUT_SHARE = 0.05, 0.03
_LONG, _PATHS_SHARE, _TRIAL = 20.0, 0.3, 8192  # over so many seconds, it would learn a few paths by heart
_MOST_POINTS = 2**23  # at all the times together, which bounds the memory


class TrainedFlow:
    def __init__(self, case: Case, count: int, seconds: float, times: Sequence[float] = ()) -> None:
        """Simulate that many paths, or more if time allows, and train on them, all in the given time.

        For several even ``times``, the flow takes the time as its context: the last column of its samples.
        """
        deadline, looks = time.perf_counter() + seconds, len(times) or 1
        if seconds > _LONG:
            affordable = _TRIAL * _PATHS_SHARE * seconds / timed(WhitenedPaths, case, _TRIAL)[1]
            count = max(count, int(min(affordable, _MOST_POINTS / looks)))
        self.paths = [WhitenedPaths(case, count, x) for x in paths.heun_at(case, count, case.step, 0, looks)]
        self.contexts = torch.linspace(-2, 2, looks)[:, None][:, : looks > 1]
        torch.manual_seed(0)
        sizes = {"bins": BINS, "transforms": TRANSFORMS, "hidden_features": HIDDEN}
        self.flow = zuko.flows.NSF(case.dim, self.contexts.shape[1], **sizes)
        samples = torch.cat([self._with_context(each.samples, k) for k, each in enumerate(self.paths)])
        held_out, training = samples[torch.randperm(len(samples))].tensor_split(
            [round(_HELD_OUT_SHARE * count)]
        )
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
        return float(self._log_prob(samples).mean())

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
            (-self._log_prob(batch).mean()).backward()
            optimizer.step()
            steps += 1
        return steps

    @torch.no_grad()
    def log_density(self, points: Tensor, index: int = -1) -> Tensor:
        whitened, change = self.paths[index].whiten(points)
        return self._log_prob(self._with_context(whitened, index)) + change

    def draws(self, count: int) -> list[tuple[Tensor, Tensor]]:
        """Return whitened draws at the last time, with their log-density, in chunks that suit the cache."""
        law = self.flow(self.contexts[-1] if len(self.paths) > 1 else None)
        return [law.rsample_and_log_prob((len(rows),)) for rows in torch.arange(count).split(4096)]

    def _with_context(self, whitened: Tensor, index: int) -> Tensor:
        return torch.cat([whitened, self.contexts[index].expand(len(whitened), -1)], dim=1)

    def _log_prob(self, samples: Tensor) -> Tensor:
        if len(self.paths) == 1:
            return self.flow().log_prob(samples)
        return self.flow(samples[:, -1:]).log_prob(samples[:, :-1])
