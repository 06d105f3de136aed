"""Stable rest points that a law has not reached, though in the long run they would hold some of its mass."""

import math

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.equilibria.classify import Neighbourhood
from lightning_gamedyn.equilibria.field import Field
from lightning_gamedyn.equilibria.multistart import find_roots
from lightning_gamedyn.stationary.change import Ruler

# Half-widths, in spreads. Small noise makes a law narrow beside the gaps between wells.
_BOXES = 8.0, 64.0, 512.0
_STARTS, _MOST_ROOTS = 64, 32
_REACHED = 1.5  # spreads for each strategy, from the nearest draw
_LINES, _NODES = 16, 128
_NEGLIGIBLE = 1e-3  # of the mass


def unreached_well(sde: SDE, points: Tensor, t: float) -> Tensor | None:
    """Return such a point, if a search around the law's points finds one. That is small, and on the CPU."""
    ruler = Ruler(points)
    centre, scale, few = ruler.centre.cpu(), ruler.scale.cpu(), points[:_LINES].cpu()
    for size in _BOXES:
        field = Field(sde, t, *(sde.domain.clamp(centre + side * scale) for side in (-size, size)))
        if not (found := find_roots(field, _STARTS)):
            continue
        for root, radius in zip(found.roots.points[:_MOST_ROOTS], found.roots.radii, strict=False):
            if (
                ((points - root.to(points)) / ruler.scale).square().mean(1).min() > _REACHED**2
                and Neighbourhood(field, root, float(radius)).stability()[0] == "stable"
                and not _log_weight(sde, few, root, t) < math.log(_NEGLIGIBLE)
            ):
                return root
    return None


def _log_weight(sde: SDE, points: Tensor, root: Tensor, t: float) -> float:
    """Estimate a well's mass over the law's, from ``∫ 2 D⁻¹ μ · dx`` along straight lines to it.

    In a potential game that is the rise of the log-density at rest. In others it is only a guide.
    """
    noise, along = sde.diffusion, (torch.arange(_NODES, dtype=root.dtype) + 0.5) / _NODES
    x, way = points.lerp(root, along[:, None, None]).flatten(0, 1), (root - points).repeat(_NODES, 1)
    sigma = noise.strength(x, t)
    pull, way = ((v / sigma).nan_to_num(0, 0, 0) for v in (sde.drift(x, t), way))
    if noise.correlation is not None:
        pull = pull @ torch.linalg.pinv(noise.correlation, hermitian=True)
    # A usual draw lies d / 2 below its own well's peak.
    return 2 * float((pull * way).sum(1).mean()) - sde.dim / 2
