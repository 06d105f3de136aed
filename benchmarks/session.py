"""What the parts share: the size of the run, its cache and its clock."""

import hashlib
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_REFERENCE_SOURCES = "cases.py", "known_laws.py", "references.py", "finite_volumes.py", "peers/paths.py"


@dataclass(frozen=True)
class Session:
    folder: Path
    quick: bool

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    @property
    def draws(self) -> int:
        return self.size(100_000, 2000)

    @property
    def t_end(self) -> float:
        return self.size(1.0, 0.05)

    def cached(self, key: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """Return an array that is computed once for each key, and again if the references' code changes."""
        code = b"".join((Path(__file__).parent / name).read_bytes() for name in _REFERENCE_SOURCES)
        path = self.folder / "references" / f"{hashlib.sha256(code + key.encode()).hexdigest()[:16]}.npy"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            partial = path.with_suffix(".partial.npy")
            np.save(partial, compute())
            partial.replace(path)
        return np.load(path)


def timed(job: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """Return a call's result, and its wall time in seconds."""
    began = time.perf_counter()
    result = job(*args, **kwargs)
    return result, time.perf_counter() - began


def in_fresh_process(job: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *args, **kwargs).result()


def peak_megabytes() -> int:
    if sys.platform == "darwin":
        return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    # On Linux, getrusage would report the parent's peak if that were greater.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return round(int(status["VmHWM"].split()[0]) * 1024 / 1e6)
