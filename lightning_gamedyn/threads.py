"""Dividing work over many points among the threads that torch was given.

Each thread takes whole chunks, which stay in its core's cache. Torch itself would divide every operation, and
the cores then spend on passing data to each other about what they gain.
"""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_gamedyn.placement import batch_size

T = TypeVar("T")

_MOST_SHARES = 16  # of one sum. Their number must not depend on the threads, or the rounding would.
_held = threading.local()


@contextmanager
def pooled(device: torch.device) -> Iterator[None]:
    """Hand torch's threads over to a pool, which ``in_threads`` then uses. A GPU needs none."""
    threads = torch.get_num_threads()
    if threads == 1 or device.type != "cpu":
        yield
        return
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(threads - 1, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            _held.others = [pool] * (threads - 1)
            yield
    finally:
        _held.others = []
        torch.set_num_threads(threads)


def in_threads(work: Callable[..., T], jobs: Iterable[Sequence]) -> list[T]:
    """Return ``work(*job)`` for each job. In a pool, autograd does not follow it."""
    waiting, others = list(enumerate(jobs)), getattr(_held, "others", [])
    if not others:
        return [work(*job) for _, job in waiting]
    results: list[Any] = [None] * len(waiting)

    @torch.no_grad()
    def take_jobs() -> None:
        try:
            while taken := next(remaining, None):
                results[taken[0]] = work(*taken[1])
        finally:
            waiting.clear()  # After an error, the others take no more.

    remaining = iter(waiting)
    running = [pool.submit(take_jobs) for pool in others[: len(results) - 1]]
    # The caller works too. If it only waited, each result would wake it on a core that is busy.
    take_jobs()
    for each in running:
        each.result()
    return results


def by_chunks(work: Callable[..., Tensor], rows: int, *columns: Tensor) -> Tensor:
    """Return the rows that ``work`` makes of each chunk of the columns."""
    return torch.cat(in_threads(work, _chunks(rows, columns)))


def summed(work: Callable[..., Sequence[Tensor]], rows: int, *columns: Tensor) -> list[Tensor]:
    """Return the float64 sums of what ``work`` makes of each chunk of the columns."""

    def total(terms: Iterator[Sequence[Tensor]]) -> list[Tensor]:
        sums = [term.double() for term in next(terms)]
        for more in terms:
            sums = [so_far.add_(term) for so_far, term in zip(sums, more, strict=True)]
        return sums

    chunks = _chunks(rows, columns)
    shares = [chunks[first::_MOST_SHARES] for first in range(min(_MOST_SHARES, len(chunks)))]
    return total(iter(in_threads(lambda *share: total(work(*chunk) for chunk in share), shares)))


def _chunks(rows: int, columns: Sequence[Tensor]) -> list[tuple[Tensor, ...]]:
    count = math.ceil(len(columns[0]) / batch_size(columns[0].device, rows))
    count = 1 if count <= 1 else count + count % 2  # which two threads share evenly
    return list(zip(*(column.tensor_split(count) for column in columns), strict=True))
