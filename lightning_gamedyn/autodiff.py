"""Autograd where the caller may have turned it off."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def recording() -> Iterator[None]:
    """Let autograd work, also where Lightning has turned on inference mode."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def row_jacobians(f: Callable[[Tensor], Tensor], x: Tensor, entries: int, create_graph: bool) -> Tensor:
    """Return the ``(n, d, d)`` Jacobians of a map of each row to a row, so many entries at a time."""
    d = x.shape[1]
    parts: list[Tensor] = []
    for part in x.split(max(1, entries // d**2)):
        # With a copy of each point for each component, one backward pass gives every row.
        with recording():
            copies = part.detach().clone().repeat_interleave(d, dim=0).requires_grad_()
            total = f(copies).reshape(len(part), d, d).diagonal(dim1=1, dim2=2).sum()
            if total.requires_grad:
                parts += torch.autograd.grad(total, copies, create_graph=create_graph, materialize_grads=True)
            else:
                parts.append(torch.zeros_like(copies))
    return torch.cat(parts).reshape(len(x), d, d)
