"""Collectives among the CPU processes of one machine, over Unix sockets.

Gloo hands each collective to other threads, which costs a millisecond or two when every core is busy. A step
has about a hundred small ones. Here the calling thread sends and receives.
"""

import socket
import tempfile
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress

import torch
import torch.distributed as dist
from torch import Tensor

_TIMEOUT = 1800  # seconds, as in torch's own collectives
_HEADER = 8  # bytes


class LocalSockets:
    """Rank 0 is linked to each other rank, in their order, and they to it alone."""

    def __init__(self, rank: int, links: list[socket.socket]) -> None:
        self._rank, self._links = rank, links
        for link in links:
            link.settimeout(_TIMEOUT)
            weakref.finalize(self, link.close)

    def __reduce__(self) -> tuple[type, tuple]:
        """Sockets cannot be copied, so whatever holds these gets None in its copy."""
        return type(None), ()

    @classmethod
    def connect(cls) -> "LocalSockets | None":
        """Link all ranks, or return None on all of them if any cannot be linked."""
        rank, size, paths = dist.get_rank(), dist.get_world_size(), [""]
        with ExitStack() as cleanup:
            if rank == 0 and hasattr(socket, "AF_UNIX"):
                with suppress(OSError):
                    # Only this user can enter the folder, and it is gone once all are linked.
                    path = cleanup.enter_context(tempfile.TemporaryDirectory()) + "/ranks"
                    own = cleanup.enter_context(socket.socket(socket.AF_UNIX))
                    own.bind(path)
                    own.listen(size)
                    paths = [path]
            dist.broadcast_object_list(paths)
            linked = torch.tensor(int(rank == 0 and bool(paths[0])))
            if rank > 0 and paths[0]:
                with suppress(OSError):
                    own = cleanup.enter_context(socket.socket(socket.AF_UNIX))
                    own.connect(paths[0])
                    own.sendall(rank.to_bytes(_HEADER))
                    linked += 1
            dist.all_reduce(linked)
            if linked < size:
                return None
            if rank > 0:
                return cls(rank, [own.dup()])
            return cls(rank, sorted((own.accept()[0] for _ in range(1, size)), key=_number))

    def combined(self, x: Tensor, combine: Callable[[list[Tensor]], Tensor]) -> Tensor:
        """Return what ``combine`` makes of every rank's flattened tensor. Rank 0 alone calls it."""
        x = x.detach().contiguous().view(-1)
        try:
            if self._rank > 0:
                _send(self._links[0], x)
                return _received(self._links[0], x.dtype)
            result = combine([x, *(_received(link, x.dtype) for link in self._links)])
            for link in self._links:
                _send(link, result)
            return result
        except OSError as error:
            raise dist.DistError(f"Another process of this fit does not answer: {error}") from error


def _send(link: socket.socket, x: Tensor) -> None:
    link.sendall(len(x).to_bytes(_HEADER))
    if len(x):
        link.sendall(x.numpy().data.cast("B"))


def _received(link: socket.socket, dtype: torch.dtype) -> Tensor:
    x = torch.empty(_number(link), dtype=dtype, device="cpu")
    if len(x):
        _fill(link, x.numpy().data.cast("B"))
    return x


def _number(link: socket.socket) -> int:
    header = bytearray(_HEADER)
    _fill(link, memoryview(header))
    return int.from_bytes(header)


def _fill(link: socket.socket, space: memoryview) -> None:
    while space:
        if not (count := link.recv_into(space)):
            raise ConnectionError("it has closed its connection")
        space = space[count:]
