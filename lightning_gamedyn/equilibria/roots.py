"""From Newton's runs, out of every kind of start, to distinct rest points, each with its uncertainty."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.equilibria import starts
from lightning_gamedyn.equilibria.field import APART, EPS, HUGE, SAME, TOLERANCE, Field
from lightning_gamedyn.equilibria.newton import linearised, newton_step, search, solve

_CONTINUUM_STEPS = (2 * APART, 10 * APART)
_SAFETY = 30
_UNDERFLOW = 1e-200


class Roots(NamedTuple):
    points: Tensor
    radii: Tensor  # The true rest point is well within this distance.
    hits: Tensor  # How many starts ended here.


class DriftSize(NamedTuple):
    """What the search has seen of each component of the drift."""

    small: Tensor  # A size that it seldom falls below in the box.
    fades: Tensor  # Whether it comes close to underflow without reaching 0.

    @classmethod
    def of(cls, at_starts: Tensor, at_failures: Tensor) -> "DriftSize":
        seen = torch.cat([at_starts, at_failures]).abs()
        small = at_starts.abs().sort(0).values[len(at_starts) // 10]
        return cls(small, ((seen > 0) & (seen < _UNDERFLOW)).any(0))


def distinct_roots(field: Field, ends: Tensor, drift_size: DriftSize) -> Roots:
    """Return the rest points among the ``ends`` of the runs that converged."""
    points, _, hits = _merged(field, ends, _least_radius(field, ends), torch.ones_like(ends[:, 0]))
    system = linearised(field, points)
    noise = field.noise(points) + EPS * drift_size.small
    # Rounding moves a simple root by noise / slope. A multiple one has next to no slope, and a wide radius.
    blur = (noise / system.weights).masked_fill(system.held, 0).amax(1) + field.resolution(points)
    error = blur / torch.linalg.svdvals(system.matrix)[:, -1] + newton_step(system).abs().amax(1)
    radii = (_SAFETY * error).minimum(APART * field.scale(points)).maximum(_least_radius(field, points))

    # Near a pole the slope dwarfs the drift as it does near a root, but the drift is large.
    size = 1e-3 * drift_size.small + 4 * noise + 64 * system.weights * field.resolution(points)[:, None]
    at_rest = (system.held | (field.drift(points).abs() <= size)).all(1)
    # A drift that only fades, such as exp(-x), ends up rounded to 0 over a whole region.
    beside = field.drift(field.moved(points[:, None], _CONTINUUM_STEPS[0] * field.directions(2)))
    flat = (system.weights < _UNDERFLOW) & (beside.abs() < _UNDERFLOW).any(1)
    keep = at_rest & ~(flat & drift_size.fades).any(1)
    points, radii, hits = _merged(field, points[keep], radii[keep], hits[keep])
    points = _tidied(field, points, radii)
    defined = ~field.drift(points).isnan().any(1) & field.has_payoffs(points)
    return Roots(points[defined], radii[defined], hits[defined])


def _least_radius(field: Field, x: Tensor) -> Tensor:
    return SAME * field.scale(x) + 256 * field.resolution(x)


def _merged(field: Field, points: Tensor, radii: Tensor, hits: Tensor) -> Roots:
    """Merge points that lie within each other's radius."""
    merged = Roots(points.clone(), radii.clone(), hits.clone())
    # The vaguest point comes first: at a multiple root it is the nearest to the truth.
    left = radii.argsort(descending=True, stable=True)
    leaders = []
    while len(left):
        leader = int(left[0])
        same = field.distance(points[left], points[leader]) <= radii[left]
        members, left = left[same], left[~same]
        merged.radii[leader], merged.hits[leader] = radii[members].min(), hits[members].sum()
        leaders.append(leader)
    return Roots(*(values[leaders] for values in merged))


def _tidied(field: Field, points: Tensor, radii: Tensor) -> Tensor:
    """Put coordinates on a wall, or at 0, when only rounding keeps them from it."""
    for sign in (-1, 1):
        pushed = field.moved(points, sign * radii[:, None])
        on_wall = torch.where(field.domain.inward(pushed) == -sign, pushed, points)
        harmless = field.distance(on_wall, points) <= _least_radius(field, points)
        if (moved := ~harmless).any():
            harmless[moved] = linearised(field, on_wall[moved]).residual.abs().amax(1) <= TOLERANCE
        points = torch.where(harmless[:, None], on_wall, points)
    zero = points.abs() <= TOLERANCE / 1000 * field.width
    return field.domain.clamp(torch.where(zero, 0.0, points))


def on_continuum(field: Field, points: Tensor) -> Tensor:
    """Return whether other rest points lie at both of two small distances along a flat direction."""
    _, values, vectors = torch.linalg.svd(linearised(field, points).matrix)
    flat = values < 1e-4
    result = flat.any(1)
    for size in _CONTINUUM_STEPS:
        x, basis = points[result], vectors[result] * flat[result, :, None]
        steps = field.directions(2) @ basis
        length = size * field.scale(x)[:, None]
        steps *= (length / steps.abs().amax(2))[:, :, None]
        ends, converged = solve(field, field.moved(x[:, None], steps).flatten(0, 1))
        away = field.distance(ends.reshape(steps.shape), x[:, None]) / length
        result[result.clone()] = (converged.reshape(away.shape) & (away > 0.45) & (away < 2)).any(1)
    return result


def spread_out(field: Field, points: Tensor, count: int) -> list[int]:
    """Return the indices of a few points that span the rest, from the box if it holds any."""
    inside = field.distance(points, field.centre) <= 0.5 + SAME
    candidates = (inside if inside.any() else ~inside).nonzero()[:, 0]
    scaled = (points[candidates] - field.centre) / field.width
    chosen = [int(scaled.norm(dim=1).argmin())]
    while len(chosen) < min(count, len(candidates)):
        chosen.append(int((scaled[:, None] - scaled[chosen]).norm(dim=2).amin(1).argmax()))
    return candidates[chosen].tolist()


def find_roots(field: Field, count: int) -> tuple[Roots, Tensor, DriftSize] | None:
    """Return the roots from about ``count`` starts, and those starts. None, if no drift there is finite."""
    spread, few = starts.scattered(field, count), max(32, count // 16)
    is_flat = starts.is_mostly_flat(field.drift(spread))
    followed = _defined(field, starts.followed_by_sign(field, spread[: 4 * few]) if is_flat else spread[:0])
    spread = _defined(field, spread)
    if not (field.drift(torch.cat([spread, followed])).abs() < HUGE).all(1).any():
        return None
    begin = torch.cat([spread, starts.carried_along(field, spread[:few]), followed])
    ends, converged = search(field, begin)
    drift_size = DriftSize.of(field.drift(spread if len(spread) else followed), field.drift(ends[~converged]))
    roots = distinct_roots(field, ends[converged], drift_size)
    # Around one root of a flat drift it is neither flat nor huge, so that is where to look for others.
    centres = roots.points if len(roots.points) else followed
    if len(followed) and len(near := _defined(field, starts.zoomed(field, centres, count))):
        more, settled = search(field, near)
        local = DriftSize.of(field.drift(near), field.drift(more[~settled]))
        drift_size = DriftSize(drift_size.small.minimum(local.small), drift_size.fades | local.fades)
        roots = distinct_roots(field, torch.cat([ends[converged], more[settled]]), drift_size)
    return roots, begin, drift_size


def _defined(field: Field, x: Tensor) -> Tensor:
    return x[~field.drift(x).isnan().any(1)]
