"""The processes that share one fit, and the sums they take together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

_MOST_UNSHARED = 5e4  # entries. Fewer cost less to sort or to factorise than a collective does.


@dataclass(frozen=True)
class Group:
    """One process by default. Each reduction is one collective, and every rank must call it."""

    rank: int = 0
    size: int = 1
    device: torch.device | str = "cpu"

    @classmethod
    def world(cls, device: torch.device | str) -> "Group":
        """Return all the processes."""
        if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
            return cls(device=device)
        return cls(dist.get_rank(), dist.get_world_size(), device)

    def rows(self, count: int) -> slice:
        """Return this rank's share of ``count`` rows."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sharing(self, count: int, entries: float) -> "Group":
        """Return who should divide ``count`` jobs on that many entries: all the ranks, or each alone."""
        return self if count >= self.size and entries > _MOST_UNSHARED else Group(device=self.device)

    def by_rows(self, work: Callable[[Tensor], Tensor], x: Tensor, entries: int | None = None) -> Tensor:
        """Return ``work(x)``, where every rank holds x, and each of its rows gives one of the result."""
        ranks = self.sharing(len(x), entries or x.numel())
        return ranks.gather(work(x[ranks.rows(len(x))]))

    def sum(self, x: Tensor) -> Tensor:
        return self._reduce(x, dist.ReduceOp.SUM)

    def max(self, x: Tensor) -> Tensor:
        return self._reduce(x, dist.ReduceOp.MAX)

    def sums(self, *parts: Tensor) -> list[Tensor]:
        """Sum several tensors in one collective."""
        if self.size == 1:
            return list(parts)
        totals = self.sum(torch.cat([part.reshape(-1) for part in parts])).split([p.numel() for p in parts])
        return [total.reshape(part.shape).to(part.dtype) for total, part in zip(totals, parts, strict=True)]

    def gather(self, x: Tensor) -> Tensor:
        """Return every rank's rows, in rank order. Ranks may hold different numbers, or none."""
        if self.size == 1:
            return x
        mine = torch.zeros(self.size, dtype=torch.int64, device=self.device)
        mine[self.rank] = len(x)
        counts = self.sum(mine).tolist()
        padded = torch.zeros(max(*counts, 1), *x.shape[1:], dtype=x.dtype, device=self.device)
        padded[: len(x)] = x
        pieces = [torch.empty_like(padded) for _ in counts]
        dist.all_gather(pieces, padded)
        return torch.cat([piece[:count] for piece, count in zip(pieces, counts, strict=True)]).to(x.device)

    def agreed(self, compute: Callable[[], T]) -> T:
        """Return what rank 0 computes, or raise what it raises. Its tensors must be on the CPU.

        Machines that round differently might otherwise decide differently.
        """
        if self.size == 1:
            return compute()
        outcome: list[Any] = [None, None]
        try:
            outcome[0] = compute() if self.rank == 0 else None
        except Exception as error:
            outcome[1] = error
        dist.broadcast_object_list(outcome)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]

    def _reduce(self, x: Tensor, op: "dist.ReduceOp.RedOpType") -> Tensor:
        if self.size == 1:
            return x
        total = x.detach().to(self.device, copy=True).contiguous()
        dist.all_reduce(total, op)
        return total.to(x.device)


ALONE = Group()
