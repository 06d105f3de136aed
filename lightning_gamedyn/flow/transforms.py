"""The map in the terms of ``torch.distributions``: a base distribution, and a transform for each segment."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from lightning_gamedyn.dynamics import Box
from lightning_gamedyn.flow.base import BaseDistribution, uniform_cube
from lightning_gamedyn.flow.segment import Segment


class Base(Distribution):
    """The law that the map carries, in float64. ``draw`` turns points of the unit cube into its draws."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    has_rsample = True

    def __init__(
        self, base: BaseDistribution, draw: Callable[[Tensor], Tensor], batch: Sequence[int] = ()
    ) -> None:
        self._base, self._draw = base, draw
        super().__init__(torch.Size(batch), torch.Size([base.domain.dim]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return Box.support.fget(self._base.domain)  # type: ignore[attr-defined]

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Base":
        return Base(self._base, self._draw, batch_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        cube = uniform_cube(shape[:-1].numel(), self._base.columns, None, self._base.std.device)
        return self._draw(cube).view(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        x = value.reshape(-1, value.shape[-1]).to(self._base.std)
        inside = self._base.log_prob(x).where(self._base.domain.contains(x), -torch.inf)
        return inside.view(value.shape[:-1])

    def __repr__(self) -> str:
        return f"Base(dim={self.event_shape[0]})"


class SegmentTransform(Transform):
    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, segment: Segment, theta: Tensor) -> None:
        super().__init__()
        self.segment, self.theta = segment, theta

    def _call(self, x: Tensor) -> Tensor:
        return self.segment.forward(self._rows(x), self.theta).reshape(x.shape)

    def _inverse(self, y: Tensor) -> Tensor:
        return self.segment.inverse(self._rows(y), self.theta)[0].reshape(y.shape)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        s = self.segment.frame.standard(self._rows(x))
        jacobian = self.segment.evaluation(s).differentiate(self.theta)[1]
        return torch.linalg.slogdet(jacobian)[1].expand(len(s)).reshape(x.shape[:-1])

    def _rows(self, x: Tensor) -> Tensor:
        return x.reshape(-1, x.shape[-1]).to(self.theta)


class ToShares(Transform):
    """From log-ratios to shares, whose density is that of all but the last in each population."""

    domain = constraints.real_vector
    bijective = True

    def __init__(self, simplex: Box) -> None:
        super().__init__()
        self.simplex, self.codomain = simplex, simplex.support

    def _call(self, x: Tensor) -> Tensor:
        return self.simplex.to_strategies(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return self.simplex.to_coordinates(y.double())

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -self.simplex.log_slope(x)

    def forward_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (*shape[:-1], self.simplex.strategies.dim)

    def inverse_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (*shape[:-1], self.simplex.dim)
