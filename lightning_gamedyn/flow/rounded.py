"""A segment whose products over points run in float32. What goes in and what comes out is float64."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from lightning_gamedyn.flow.evaluation import Evaluation, Linearised, Tangent
from lightning_gamedyn.flow.segment import Segment


@contextmanager
def without_tf32() -> Iterator[None]:
    """Keep a GPU from rounding float32 products further, to three digits, whatever the user has allowed."""
    matmul = torch.backends.cuda.matmul
    name, exact = ("fp32_precision", "ieee") if hasattr(matmul, "fp32_precision") else ("allow_tf32", False)
    before = getattr(matmul, name)
    setattr(matmul, name, exact)
    try:
        yield
    finally:
        setattr(matmul, name, before)


class RoundedSegment(Segment):
    def __init__(self, segment: Segment) -> None:
        super().__init__(segment.frame)
        self.size, self.width, self.is_affine = segment.size, segment.width, segment.is_affine
        self.inner = segment.in_float32()

    def shift(self, s: Tensor, theta: Tensor) -> Tensor:
        return self.inner.shift(s.float(), theta.float()).double()

    def evaluation(self, s: Tensor) -> "RoundedEvaluation":
        return RoundedEvaluation(self, s)


class RoundedEvaluation(Evaluation):
    def __init__(self, segment: RoundedSegment, s: Tensor) -> None:
        super().__init__(segment.shift, s)
        self.inner = segment.inner.evaluation(s.float())
        self._last: tuple[Tensor, Tensor] | None = None

    def linearise(self, theta: Tensor) -> Linearised:
        shift, stretch, _ = self.inner.linearise(self._float(theta))
        return Linearised(shift.double(), _rounded(stretch))

    def transport(self, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shift, jacobian, score = self.inner.transport(self._float(theta), score.float())
        return shift.double(), jacobian.double(), score.double()

    def divergence(self, theta: Tensor, weight: Tensor, cross: Tensor | None = None) -> Linearised:
        cross = None if cross is None else cross.float()
        shift, stretch, b = self.inner.divergence(self._float(theta), weight.float(), cross)
        return Linearised(shift.double(), _rounded(stretch), torch.as_tensor(b).double())

    def tangent(self, theta: Tensor) -> Tangent:
        return Tangent(*map(_rounded, self.inner.tangent(self._float(theta))))

    def _float(self, theta: Tensor) -> Tensor:
        # The inner evaluation knows a θ that it has seen by its identity.
        if self._last is None or self._last[0] is not theta:
            self._last = theta, theta.float()
        return self._last[1]


def _rounded(product: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda v: product(v.float()).double()
