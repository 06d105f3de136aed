"""The one rule for which points have escaped, for the map's samples and the SDE's paths alike."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_gamedyn.group import ALONE, Group

# The smallest crowd that counts as a mode of the law.
_LEAST_SHARE = 0.01
_LEAST_POINTS = 3
# In half-widths of the bulk. For a normal law this is ten standard deviations.
_ESCAPE_DISTANCE = 4.0


def finite_rows(points: Tensor) -> Tensor:
    return points if math.isfinite(points.sum()) else points[points.isfinite().all(1)]


def ordered(rows: Tensor) -> Tensor:
    """Return each row sorted. On the CPU NumPy does that ten times as fast."""
    return torch.from_numpy(np.sort(rows.contiguous().numpy())) if rows.is_cpu else rows.sort().values


def median(points: Tensor, group: Group = ALONE) -> Tensor:
    """Return the lower median of ``(n, dim)`` points. Torch's raises on a GPU in deterministic mode."""
    return group.by_rows(lambda rows: ordered(rows)[:, (len(points) - 1) // 2], points.T)


@dataclass(frozen=True, eq=False)
class Bulk:
    """A box around the mass of a law, with ``(dim,)`` corners ``low`` and ``high``.

    In each coordinate it reaches from the median to the largest distance r such that 1% of the points lie
    between r and 2r away. A minor mode is such a crowd, however far off. Paths on their way to infinity
    are strung out over orders of magnitude, and are not.
    """

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, points: Tensor, group: Group = ALONE) -> "Bulk":
        """Return the bulk of ``(n, dim)`` points."""
        points = points.detach()
        finite = finite_rows(points).T
        if finite.shape[1] == 0:
            far = points.new_full(points.shape[1:], math.inf)
            return cls(far, -far)
        return cls(*group.by_rows(_ends, finite).T.contiguous())

    def escaped(self, points: Tensor) -> Tensor:
        """Return which of ``(n, dim)`` points are not finite, or far outside the bulk."""
        return self.distance(points) > 1

    def distance(self, points: Tensor) -> Tensor:
        """Return how far out each point is, where 1 is the distance at which it escapes."""
        low, high = self.low.to(points.device), self.high.to(points.device)
        centre, reach = low / 2 + high / 2, high / 2 - low / 2
        # Without a spread, the only yardstick is the coordinate's own size, and at 0 there is none.
        reach = torch.where(reach > 0, reach, centre.abs())
        far = torch.where(reach > 0, (points - centre).abs() / (_ESCAPE_DISTANCE * reach), 0.0)
        return torch.where(points.isfinite(), far, math.inf).amax(1)


def _ends(rows: Tensor) -> Tensor:
    """Return the bulk's lower and upper end for each row of values."""
    rows, n = rows.contiguous(), rows.shape[1]
    centre = median(rows.T)
    distances = ordered((rows - centre[:, None]).abs())
    reach = distances[:, -1]
    if n >= 2 * _LEAST_POINTS:
        crowd = max(_LEAST_POINTS, math.ceil(_LEAST_SHARE * n))
        inner, outer = distances[:, : n - crowd + 1], distances[:, crowd - 1 :]
        reach = torch.where(outer <= 2 * inner, inner, 0).amax(1).maximum(distances[:, n // 2])
    return torch.stack([centre - reach, centre + reach], dim=1)


def blank_escaped(samples: list[Tensor], memory: dict[str, Any], group: Group = ALONE) -> list[Tensor]:
    """Return sets of points at one time with NaN in their escaped rows, by one bulk for all.

    ``memory`` is plain data on the CPU, which keeps where the bulk has been at earlier times.
    """
    now = Bulk.of(torch.cat(samples), group)
    corners = torch.stack([now.low, now.high]).cpu()
    low, high = memory.get("bulk", corners)
    memory["bulk"] = low, high = [low.minimum(corners[0]), high.maximum(corners[1])]
    # A laggard where the law once was has not escaped. That ground gets half the margin of the present
    # bulk, or else a law that has contracted would count paths well on their way to infinity.
    past = Bulk(low.lerp(high, 0.25), low.lerp(high, 0.75))
    escaped = (group.by_rows(lambda rows: now.escaped(rows) & past.escaped(rows), x) for x in samples)
    return [x.masked_fill(rows[:, None], torch.nan) for x, rows in zip(samples, escaped, strict=True)]
