"""Work in pieces, so that memory does not grow with the number of samples."""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")


class Chunks(Generic[T]):
    """What ``make`` returns for each run of rows. The first ``keep`` are kept, and the rest made again."""

    def __init__(self, make: Callable[[slice], T], count: int, rows: int, keep: int) -> None:
        self.make, self.keep = make, keep
        self.slices = [slice(first, first + rows) for first in range(0, max(count, 1), rows)]
        self.rows = rows
        self.kept: dict[int, T] = {}

    def at(self, rows: slice) -> T:
        if rows.start >= self.keep * self.rows:
            return self.make(rows)
        if rows.start not in self.kept:
            self.kept[rows.start] = self.make(rows)
        return self.kept[rows.start]

    def __iter__(self) -> Iterator[tuple[slice, T]]:
        return ((rows, self.at(rows)) for rows in self.slices)
