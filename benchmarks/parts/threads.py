"""The density by paths on one thread, on two, and on two ranks."""

import os
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import torch
from lightning.pytorch import Callback

from benchmarks import known_laws, product
from benchmarks.cases import Case
from benchmarks.results import Table
from benchmarks.session import Session, in_fresh_process, timed


class _Density(Callback):
    """Rank 0 leaves the seconds in a file, for its parent to read."""

    def __init__(self, path: Path, threads: int) -> None:
        self.path, self.threads = path, threads

    def on_train_end(self, trainer: Any, module: Any) -> None:
        torch.set_num_threads(self.threads)
        trainer.strategy.barrier()
        seconds = timed(module.current_fit.check_density)[1]
        if trainer.is_global_zero:
            self.path.write_text(str(seconds))


def run(session: Session) -> list[Table]:
    table, runs, case = Table("The density by paths"), session.size(3, 1), known_laws.chains(1)
    ways = {"One thread": (1, 1), "Two threads": (2, 1), "Two ranks": (1, 2)}
    tolerance = session.size(0.01, 0.1)
    rounds = [
        [in_fresh_process(_seconds, case, tolerance, *way) for way in ways.values()] for _ in range(runs)
    ]
    medians = list(map(median, zip(*rounds, strict=True)))
    for name, seconds in zip(ways, medians, strict=True):
        table.add({"On": name, "Seconds": seconds, "Speed-up": medians[0] / seconds})
    table.notes.append(f"A bent chain of four players. Times are medians of {runs} runs, taken in turn.")
    return [table]


def _seconds(case: Case, tolerance: float, threads: int, ranks: int) -> float:
    os.environ.update(MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo")
    with tempfile.TemporaryDirectory() as folder:
        callback, strategy = _Density(Path(folder, "seconds"), threads), "ddp_spawn" if ranks > 1 else "auto"
        options = {
            "devices": ranks,
            "strategy": strategy,
            "callbacks": [callback],
            "default_root_dir": folder,
        }
        product.train(product.model(case, tolerance=tolerance), **options)
        return float(callback.path.read_text())
