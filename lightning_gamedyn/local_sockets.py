"""Collectives among the CPU processes of one machine, over Unix sockets.

Gloo hands each collective to other threads, which costs a millisecond or two when every core is busy. A step
has about a hundred small ones. Here the calling thread sends and receives.
"""

import socket
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Client, Connection, Listener

import torch
import torch.distributed as dist
from torch import Tensor

_TIMEOUT = 1800  # seconds, as in torch's own collectives


class LocalSockets:
    """Rank 0 is linked to each other rank, in their order, and they to it alone."""

    def __init__(self, rank: int, links: list[Connection]) -> None:
        self._rank, self._links = rank, links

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
                    listener = cleanup.enter_context(Listener(path, backlog=size))
                    paths = [path]
            dist.broadcast_object_list(paths)
            linked = torch.tensor(0)
            if rank > 0 and paths[0]:
                with suppress(OSError):
                    link = Client(paths[0])
                    link.send(rank)
                    linked += 1
            dist.all_reduce(linked)
            if linked < size - 1:
                return None
            if rank > 0:
                return cls(rank, [link])
            return cls(rank, sorted((listener.accept() for _ in range(1, size)), key=Connection.recv))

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
        except (OSError, EOFError) as error:
            raise dist.DistError(f"Another process of this fit does not answer: {error!r}") from error


def _send(link: Connection, x: Tensor) -> None:
    link.send_bytes(x.numpy().tobytes())


def _received(link: Connection, dtype: torch.dtype) -> Tensor:
    if not link.poll(_TIMEOUT):
        raise TimeoutError
    data = bytearray(link.recv_bytes())
    return torch.frombuffer(data, dtype=dtype) if data else torch.empty(0, dtype=dtype, device="cpu")
