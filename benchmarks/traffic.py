"""A callback that times a fit's steps, and counts what its processes exchange."""

import json
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from benchmarks.session import timed
from lightning_gamedyn.group import Group

_COLLECTIVES = "sum", "max", "gather"  # a gather counts twice, since it first sums its sizes
_PROBE_BYTES = 8, 2**13, 2**20
_ROUNDS, _PRODUCTS = 4, 48  # a round is about as long as a large fit goes between collectives


class Traffic(Callback):
    """Keeps each process to one thread. Rank 0 leaves its counts in a file, for its parent to read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.counts: Counter[str] = Counter()

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        torch.set_num_threads(1)
        self._patches = ExitStack()
        for name in _COLLECTIVES:
            self._patches.enter_context(patch.object(Group, name, self._collective(getattr(Group, name))))
        trainer.strategy.barrier()
        self._began = time.perf_counter()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        figures = {"seconds": time.perf_counter() - self._began, "steps": trainer.global_step}
        self._patches.close()
        if trainer.world_size > 1:
            figures["delays"] = {size: _delay(module.group, size) for size in _PROBE_BYTES}
            figures["ideal"] = _ideal_speed_up(module.group, figures["seconds"] / 2)
        if trainer.is_global_zero:
            self.path.write_text(json.dumps({**self.counts, **figures}))

    def _collective(self, original: Callable[..., Any]) -> Callable[..., Any]:
        def counted(group: Group, x: torch.Tensor) -> Any:
            waited = self.counts["waited"]
            result, seconds = timed(original, group, x)
            if group.size > 1:
                # The seconds of a gather include those of its sum.
                self.counts.update(collectives=1, bytes=x.nbytes)
                self.counts["waited"] = waited + seconds
                self.counts["largest"] = max(self.counts["largest"], x.nbytes)
            return result

        return counted


def _ideal_speed_up(group: Group, seconds: float) -> float:
    """Return what the ranks gain on matrix products that divide evenly, with a collective now and then.

    Turns alone and together alternate for about that long, so that a host's changing load meets both alike.
    """
    matrix, one = torch.ones(256, 256, dtype=torch.float64), torch.ones(1)

    def turn(ranks: list[int]) -> None:
        for _ in range(_ROUNDS):
            for _ in range(_PRODUCTS // len(ranks) * (group.rank in ranks)):
                torch.mm(matrix, matrix)
            group.sum(one)

    ranks, totals = list(range(group.size)), torch.zeros(2)
    while totals.sum() < seconds:
        alone = sum(timed(turn, [rank])[1] for rank in ranks)
        totals += group.max(torch.tensor([alone, timed(turn, ranks)[1]]))
    return float(totals[0] / totals[1] / len(ranks))


def _delay(group: Group, size: int) -> float:
    """Return the seconds that one sum of that many bytes takes when no rank is late."""
    message = torch.zeros(size // 8, dtype=torch.float64)
    return median(timed(group.sum, message)[1] for _ in range(50))
