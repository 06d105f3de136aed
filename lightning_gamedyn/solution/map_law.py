"""The law that the map alone gives, as a base distribution and a transform for each segment."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, TransformedDistribution, constraints

from lightning_gamedyn.dynamics import Box
from lightning_gamedyn.flow import MapPath, Segment, uniform_cube
from lightning_gamedyn.solution.law import Law, ShareLaw


class Base(Distribution):
    """The law that the map carries to time t, in float64."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    has_rsample = True

    def __init__(self, path: MapPath, t: float, batch: Sequence[int] = ()) -> None:
        self._path, self._t, self._base = path, t, path.base(t)
        super().__init__(torch.Size(batch), torch.Size([self._base.domain.dim]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return Box.support.fget(self._base.domain)  # type: ignore[attr-defined]

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Base":
        return Base(self._path, self._t, batch_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        cube = uniform_cube(shape[:-1].numel(), self._base.columns, None, self._base.std.device)
        return self._path.starting_points(cube, self._t).view(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        x = value.reshape(-1, value.shape[-1]).to(self._base.std)
        inside = self._base.log_prob(x).where(self._base.domain.contains(x), -torch.inf)
        return inside.view(value.shape[:-1])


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


class MapLaw(Law, TransformedDistribution):
    """``sample`` and ``log_prob`` give what torch's own would, in chunks, and simulate no path."""

    @property
    def base_dist(self) -> Distribution:  # type: ignore[override]
        return Base(self._lazy.path, self.t, self.batch_shape)

    @cached_property
    def transforms(self) -> Sequence[Transform]:  # type: ignore[override]
        segments: list[Transform] = [SegmentTransform(*part) for part in self._map.parts]
        return [*segments, ToShares(self._domain)] if self._domain.populations else segments

    def rsample_and_log_prob(
        self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return draws with their log-density, from one pass through the map that inverts nothing."""
        self._warned("rsample_and_log_prob")
        shape, path = self._extended_shape(torch.Size(sample_shape)), self._lazy.path
        cubes = uniform_cube(shape[:-1].numel(), path.start.columns, generator, self._device)
        draws, log_probs = [], []
        for cube in cubes.split(self._map.rows // 4):
            x, log_prob = self._map.forward_with_log_prob(self._reference, path.starting_points(cube, self.t))
            draws.append(self._rounded(x, self.dtype))
            log_probs.append(log_prob + self._domain.log_slope(x))
        return torch.cat(draws).view(shape), torch.cat(log_probs).to(self.dtype).view(shape[:-1])


class MapShareLaw(ShareLaw, MapLaw):
    pass
