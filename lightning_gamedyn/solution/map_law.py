"""The law that the map alone gives, as a ``TransformedDistribution``."""

from collections.abc import Sequence
from functools import cached_property, partial

from torch.distributions import Distribution, Transform, TransformedDistribution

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


class MapShareLaw(ShareLaw, MapLaw):
    pass
