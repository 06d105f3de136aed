"""Newton's method from every kind of start, down to the distinct roots of a drift."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.equilibria.field import HUGE, Field
from lightning_gamedyn.equilibria.newton import search
from lightning_gamedyn.equilibria.plateaus import followed_by_sign, is_mostly_flat, zoomed
from lightning_gamedyn.equilibria.roots import DriftSize, Roots, distinct_roots
from lightning_gamedyn.equilibria.starts import carried_along, scattered


class Multistart(NamedTuple):
    roots: Roots
    starts: Tensor
    drift_size: DriftSize


def find_roots(field: Field, count: int) -> Multistart | None:
    """Search from about ``count`` starts. Return None if the drift is finite at none of them."""
    spread, few = scattered(field, count), max(32, count // 16)
    is_flat = is_mostly_flat(field.drift(spread))
    followed = _defined(field, followed_by_sign(field, spread[: 4 * few]) if is_flat else spread[:0])
    spread = _defined(field, spread)
    if not (field.drift(torch.cat([spread, followed])).abs() < HUGE).all(1).any():
        return None
    starts = torch.cat([spread, carried_along(field, spread[:few]), followed])
    ends, converged = search(field, starts)
    drift_size = DriftSize.of(field.drift(spread if len(spread) else followed), field.drift(ends[~converged]))
    roots = distinct_roots(field, ends[converged], drift_size)
    if len(followed) == 0:
        return Multistart(roots, starts, drift_size)

    # Around one root the drift is neither flat nor huge, so that is where to look for others.
    near = _defined(field, zoomed(field, roots.points if len(roots.points) else followed, count))
    if len(near):
        more, settled = search(field, near)
        local = DriftSize.of(field.drift(near), field.drift(more[~settled]))
        drift_size = DriftSize(drift_size.small.minimum(local.small), drift_size.fades | local.fades)
        roots = distinct_roots(field, torch.cat([ends[converged], more[settled]]), drift_size)
    return Multistart(roots, starts, drift_size)


def _defined(field: Field, x: Tensor) -> Tensor:
    return x[~field.drift(x).isnan().any(1)]
