"""Wasserstein distances between samples of two laws, as a torchmetrics metric."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from lightning_gamedyn.dynamics import SDE, finite_rows, median, ordered
from lightning_gamedyn.initial import Initial
from lightning_gamedyn.placement import placed

_DIRECTIONS = 64
_PAIRS, _RESAMPLES = 128, 64  # for the floor, which they give to about 4%
_TAIL = 0.005
_LEAST_SHARE_SPREAD = 0.01  # an action that dies out leaves a spread that only a few samples decide
_SHARE_OF_JOURNEY = 0.2

# Sinkhorn's blurs as shares of the mean cost, its iterations at each, and their over-relaxation. They decide
# only the speed: with these, the rough solve takes about as long as the exact one after it.
_BLURS, _SCALINGS, _RELAXATION = (0.02, 0.004, 0.0008), 20, 1.7
_MOST_EXPONENT = 30  # keeps clear of subnormal numbers, which are slow


def sliced_w2(samples: Tensor, reference: Tensor, tail: float = 0.0) -> tuple[float, float]:
    """Return the sliced W2 between two sets of finite points, and its sampling floor.

    The floor is what two independent samples of the reference's law would score, estimated by
    resampling the reference. Each slice leaves out the share ``tail`` at either end.
    """
    count = min(len(samples), len(reference))
    if count == 0:
        return math.nan, math.nan
    centre = median(reference)
    directions = placed(_directions(reference.shape[1]), reference)
    ours, theirs = (ordered(directions @ (x[:count] - centre).T) for x in (samples, reference))
    kept = slice(int(tail * count), count - int(tail * count))
    ranks, floors = placed(_resampled_ranks(count), reference, torch.int32)[:, kept].unbind(), []
    for pair, line in enumerate([*theirs] * math.ceil(_PAIRS / len(theirs))):
        other = pair + 1 + pair // _RESAMPLES % (_RESAMPLES - 1)
        gaps = torch.sub(*(line.index_select(0, ranks[k % _RESAMPLES]) for k in (pair, other)))
        floors.append(gaps @ gaps / len(gaps))
    distance = ours.sub_(theirs)[:, kept].square_().mean()
    return math.sqrt(distance), math.sqrt(torch.stack(floors).mean())


@lru_cache(maxsize=1)
def _resampled_ranks(count: int) -> Tensor:
    """Return sorted draws from ``range(count)``, a resample a row. They serve every slice."""
    draws = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count), dtype=np.int32)
    return torch.from_numpy(np.sort(draws))


@lru_cache(maxsize=1)
def _directions(dim: int) -> Tensor:
    """Return whole orthonormal bases, so that no direction of space counts for more than another."""
    bases = 1 if dim == 1 else math.ceil(_DIRECTIONS / dim)
    normal = np.random.default_rng(0).standard_normal((bases, dim, dim))
    return torch.from_numpy(np.linalg.qr(normal)[0]).flatten(0, 1)


def spread(samples: Tensor) -> float:
    """Return the root mean square distance of the finite rows from their mean."""
    remaining = finite_rows(samples)
    offsets = remaining - remaining[:1]  # Exactly 0 for a point start, where the mean would round.
    return (offsets - offsets.mean(0)).square().sum(1).mean().sqrt().item()


def least_spread(sde: SDE, initial: Initial, simulated: Tensor) -> Tensor:
    """Return a yardstick for strategies with no noise, whose spread may shrink to nothing.

    It is a share of how far they have come from the start. Strategies with noise get none.
    """
    if sde.domain.populations:
        return torch.full_like(simulated[0], _LEAST_SHARE_SPREAD)
    start = initial.draw(256, sde.domain, torch.Generator().manual_seed(0)).to(simulated)
    journey = (start - finite_rows(simulated).mean(0)).square().mean(0).sqrt()
    return (_SHARE_OF_JOURNEY * journey).masked_fill(sde.diffusion.noisy.to(journey.device), 0.0)


class Wasserstein(Metric):
    """W2 between samples and a reference, in three forms, each with the floor that sampling alone gives.

    Each rank updates with its own rows, which may be none. A row that is not finite has escaped, and is left
    out. The exact distance takes ``points`` samples a side, and is found on the CPU. The sliced one takes
    them all. The relative one is sliced too, with each strategy measured in the reference's own spread, or
    in ``least`` if that is more. It leaves out the outer 0.5% of each slice, since a few paths on their way
    to escaping would decide it. Without ``least``, only the exact one is computed.
    """

    higher_is_better = False
    full_state_update = False
    samples: list[Tensor]
    reference: list[Tensor]

    def __init__(self, points: int = 1000, least: Tensor | None = None) -> None:
        super().__init__()
        self.points, self.least = points, least
        self.add_state("samples", [], dist_reduce_fx="cat")
        self.add_state("reference", [], dist_reduce_fx="cat")

    def update(self, samples: Tensor, reference: Tensor) -> None:
        self.samples.append(samples.to(self.device, torch.float64))
        self.reference.append(reference.to(self.device, torch.float64))

    def compute(self) -> dict[str, Tensor]:
        samples, reference = (finite_rows(dim_zero_cat(x)) for x in (self.samples, self.reference))
        count = min(self.points, len(samples), len(reference) // 2)
        ours, first, second = (x[:count].cpu() for x in (samples, reference, reference[count:]))
        found = {"exact": exact_w2(ours, first), "floor": exact_w2(second, first)}
        if self.least is not None:
            found["sliced"], found["sliced_floor"] = sliced_w2(samples, reference)
            found["relative"], found["relative_floor"] = _relative_w2(samples, reference, self.least)
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in found.items()}


def _relative_w2(samples: Tensor, reference: Tensor, least: Tensor) -> tuple[float, float]:
    if len(reference) == 0:
        return math.nan, math.nan
    centre = median(reference)
    # The map holds a strategy that never moves only to rounding.
    unit = reference.std(0, correction=0).maximum(least.to(centre)).maximum(1e-12 * centre.abs())
    unit = unit.where(unit > 0, 1.0)
    return sliced_w2((samples - centre) / unit, (reference - centre) / unit, _TAIL)


def exact_w2(a: Tensor, b: Tensor) -> float:
    """Return W2 between equally many points, by their best assignment. NaN, if none or not all are finite."""
    if len(a) == 0:
        return math.nan
    a, b = a.double(), b.double()
    # Neither a shift of one set nor a constant on a column changes the best matching. Both hasten the search.
    costs = cdist((a - a.mean(0)).numpy(), (b - b.mean(0)).numpy(), "sqeuclidean")
    if not math.isfinite(mean := costs.mean()):
        return math.nan
    if mean > 0:
        costs /= mean
        costs -= _potentials(costs)
    return (a - b[linear_sum_assignment(costs)[1]]).square().sum(1).mean().sqrt().item()


@np.errstate(all="ignore")
def _potentials(costs: np.ndarray) -> np.ndarray:
    """Return roughly the columns' dual variables, from entropic plans of falling blur."""
    reduced = costs.astype(np.float32)
    reduced -= reduced.min(1, keepdims=True)
    potentials = reduced.min(0)
    reduced -= potentials
    kernel = np.empty_like(reduced)
    for blur in _BLURS:
        np.multiply(reduced, -1 / blur, out=kernel).clip(-_MOST_EXPONENT, _MOST_EXPONENT, out=kernel)
        np.exp(kernel, out=kernel)
        rows, columns = np.ones((2, len(costs)), np.float32)
        for done in range(_SCALINGS):
            power = -_RELAXATION if done > 1 else -1
            rows *= (rows * (kernel @ columns)) ** power
            columns *= (columns * (rows @ kernel)) ** power
        of_rows, of_columns = blur * np.log([rows, columns])
        if not np.isfinite(of_rows + of_columns).all():
            break
        reduced -= of_rows[:, None]
        reduced -= of_columns
        potentials += of_columns
    return potentials
