"""The law that the map alone gives, as a ``TransformedDistribution``."""

from collections.abc import Sequence
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, TransformedDistribution

from lightning_gamedyn.flow.base import uniform_cube
from lightning_gamedyn.flow.transforms import Base, SegmentTransform, ToShares
from lightning_gamedyn.solution.law import Law
from lightning_gamedyn.solution.share_law import ShareLaw


class MapLaw(Law, TransformedDistribution):
    """``sample`` and ``log_prob`` give what torch's own would, in chunks, and simulate no path."""

    @property
    def base_dist(self) -> Distribution:  # type: ignore[override]
        return Base(self._reference, partial(self._sampler.path.starting_points, t=self.t), self.batch_shape)

    @cached_property
    def transforms(self) -> Sequence[Transform]:  # type: ignore[override]
        segments: list[Transform] = [SegmentTransform(*part) for part in self._map.parts]
        return [*segments, ToShares(self._domain)] if self._domain.populations else segments

    def rsample_and_log_prob(
        self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return draws with their log-density, from one pass through the map that inverts nothing."""
        self._warned("rsample_and_log_prob")
        shape, path, draws, log_probs = (
            self._extended_shape(torch.Size(sample_shape)),
            self._sampler.path,
            [],
            [],
        )
        for cube in uniform_cube(shape[:-1].numel(), path.start.columns, generator, self._device).split(
            self._map.rows // 4
        ):
            z = path.starting_points(cube, self.t)
            x, log_det = self._map.forward_with_log_det(z)
            draws.append(self._rounded(x, self.dtype))
            log_probs.append(self._reference.log_prob(z) - log_det + self._domain.log_slope(x))
        return torch.cat(draws).view(shape), torch.cat(log_probs).to(self.dtype).view(shape[:-1])


class MapShareLaw(ShareLaw, MapLaw):
    pass
