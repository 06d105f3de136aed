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
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer

from benchmarks.session import timed

# Each collective, and the place among its arguments of the tensor that this rank puts in.
_COLLECTIVES = {"all_reduce": 0, "all_gather": 1}
_PROBE_BYTES = 8, 2**13, 2**20


class Traffic(Callback):
    """Keeps each process to one thread. Rank 0 leaves its counts in a file, for its parent to read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.counts: Counter[str] = Counter()

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        torch.set_num_threads(1)
        self._patches = ExitStack()
        for name, place in _COLLECTIVES.items():
            self._patches.enter_context(
                patch.object(dist, name, self._collective(getattr(dist, name), place))
            )
        trainer.strategy.barrier()
        self._began = time.perf_counter()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        figures = {"seconds": time.perf_counter() - self._began, "steps": trainer.global_step}
        self._patches.close()
        delays = {size: _delay(size) for size in _PROBE_BYTES} if trainer.world_size > 1 else {}
        if trainer.is_global_zero:
            self.path.write_text(json.dumps({**self.counts, **figures, "delays": delays}))

    def _collective(self, original: Callable[..., Any], place: int) -> Callable[..., Any]:
        def counted(*args: Any, **kwargs: Any) -> Any:
            result, seconds = timed(original, *args, **kwargs)
            self.counts.update(collectives=1, bytes=args[place].nbytes, waited=seconds)
            self.counts["largest"] = max(self.counts["largest"], args[place].nbytes)
            return result

        return counted


def _delay(size: int) -> float:
    """Return the seconds that one sum of that many bytes takes when no rank is late."""
    message = torch.zeros(size // 8, dtype=torch.float64)
    return median(timed(dist.all_reduce, message)[1] for _ in range(50))
