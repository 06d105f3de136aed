"""Autograd where the caller may have turned it off."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def recording() -> Iterator[None]:
    """Let autograd work, also where Lightning has turned on inference mode."""
    with torch.inference_mode(False), torch.enable_grad():
        yield
