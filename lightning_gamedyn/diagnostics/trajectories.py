"""A few starting points, followed both by the SDE and by the map."""

import torch
from torch import Tensor

from lightning_gamedyn.density.map import MapDensity
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.solution import Solution

_SHADED_INTERVALS = 5


def follow(
    solution: Solution, paths: Paths, times: list[float], count: int, columns: list[int], law: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``count`` of the paths, the map's from their starts, and its log-density at a few times.

    The paths start far apart in ``columns``. ``law`` holds draws at the last time, to judge escape by.
    """
    domain = solution.domain
    simulated = domain.to_strategies(torch.stack([paths.at(t) for t in times]))
    starts = domain.to_strategies(paths.start)
    remaining = domain.blank_escaped([simulated[-1], law], {})[0].isfinite().all(1)
    chosen = far_apart(starts[:, columns], remaining, count)
    mapped = solution.trajectories(starts[chosen], times).cpu()
    log_density = torch.full(mapped.shape[:2], torch.nan)
    for index in range(0, len(times), len(times) // _SHADED_INTERVALS):
        # The map's own density is good enough for a shade, and is at hand.
        if solution.at(times[index]).has_density:
            x = domain.to_coordinates(mapped[index].double())
            log_density[index] = MapDensity(solution.path, times[index]).log_prob(x) + domain.log_slope(x)
    return simulated[:, chosen], mapped, log_density


def far_apart(starts: Tensor, remaining: Tensor, count: int) -> list[int]:
    """Choose paths that are easy to tell apart, and those that escape only if there are no others."""
    spread = starts.std(0, correction=0)
    scaled, room = (starts - starts[0]) / spread.where(spread > 0, 1), 1e9 * remaining.double()
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(int(room.argmax()))
        room = room.minimum(1 + (scaled - scaled[chosen[-1]]).norm(dim=1))
        room[chosen] = -1
    return chosen
