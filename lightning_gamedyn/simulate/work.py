"""What a step of the SDE costs, counted in numbers computed. A clock would not give the same result twice."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.simulate.driver import step

_POINTS = 256
_PRODUCTS_A_NUMBER = 32  # in a matrix product, which runs that much nearer the processor's peak
_MATRIX_PRODUCTS = {"matmul", "mm", "bmm", "addmm"}


class _Counter(TorchFunctionMode):
    numbers, counted_backward = 0.0, 0.0

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is torch.autograd.grad:  # whose own work is hidden, and about that of the forward pass
            self.numbers = self.counted_backward = 2 * self.numbers - self.counted_backward
        elif isinstance(result, Tensor) and result._base is None:
            operands = [arg for arg in args if isinstance(arg, Tensor) and arg.dim()]
            inner = operands[-1].shape[-2:][0] if getattr(func, "__name__", "") in _MATRIX_PRODUCTS else 0
            self.numbers += result.numel() * (1 + inner / _PRODUCTS_A_NUMBER)
        return result


def step_work(sde: SDE, x: Tensor, t: float) -> float:
    """Return the numbers computed in one step of one path. Each takes about a nanosecond."""
    x = x[:_POINTS]
    with _Counter() as counter:
        step(sde, x, t, 1e-9 * t, torch.Generator(x.device).manual_seed(0))
    return counter.numbers / len(x)
