"""torchmetrics metrics on samples of a law.

Each rank updates with its own rows, which may be none. A row that is not finite has escaped: it is
counted, and left out of every distance.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from lightning_gamedyn.diagnostics.transport import exact_w2
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.escape import finite_rows, median
from lightning_gamedyn.initial import Initial

_DIRECTIONS = 64
_PAIRS, _RESAMPLES = 128, 64  # for the floor, which they give to about 4%
_TAIL = 0.005
_LEAST_SHARE_SPREAD = 0.01  # an action that dies out leaves a spread that only a few samples decide
_SHARE_OF_JOURNEY = 0.2


def sliced_w2(samples: Tensor, reference: Tensor, tail: float = 0.0) -> tuple[float, float]:
    """Return the sliced W2 between two sets of finite points, and its sampling floor.

    The floor is what two independent samples of the reference's law would score, estimated by
    resampling the reference. Each slice leaves out the share ``tail`` at either end.
    """
    count = min(len(samples), len(reference))
    if count == 0:
        return math.nan, math.nan
    centre = median(reference.double())
    directions = _directions(reference.shape[1])
    ours, theirs = (directions @ (x[:count].double() - centre).numpy().T for x in (samples, reference))
    ours.sort()
    theirs.sort()
    kept = slice(int(tail * count), count - int(tail * count))
    ranks, floors = _resampled_ranks(count)[:, kept], []
    for pair, line in enumerate([*theirs] * math.ceil(_PAIRS / len(theirs))):
        other = pair + 1 + pair // _RESAMPLES % (_RESAMPLES - 1)
        floors.append(
            _mean_square(line.take(ranks[pair % _RESAMPLES]) - line.take(ranks[other % _RESAMPLES]))
        )
    distances = [_mean_square(one[kept] - other[kept]) for one, other in zip(ours, theirs, strict=True)]
    return math.sqrt(np.mean(distances)), math.sqrt(np.mean(floors))


def _mean_square(gaps: np.ndarray) -> float:
    return gaps @ gaps / len(gaps)


@lru_cache(maxsize=1)
def _resampled_ranks(count: int) -> np.ndarray:
    """Return sorted draws from ``range(count)``, a resample a row. They serve every slice."""
    return np.sort(np.random.default_rng(0).integers(count, size=(_RESAMPLES, count), dtype=np.int32))


@lru_cache(maxsize=1)
def _directions(dim: int) -> np.ndarray:
    """Return whole orthonormal bases, so that no direction of space counts for more than another."""
    random = np.random.default_rng(0)
    bases = 1 if dim == 1 else math.ceil(_DIRECTIONS / dim)
    return np.concatenate([np.linalg.qr(random.standard_normal((dim, dim)))[0] for _ in range(bases)])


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
    start = initial.draw(256, sde.domain, torch.Generator().manual_seed(0))
    journey = (start - finite_rows(simulated).mean(0)).square().mean(0).sqrt()
    return (_SHARE_OF_JOURNEY * journey).where(~sde.diffusion.noisy, 0.0)


class _Comparison(Metric):
    """Collects samples of the map and of the reference that they are held against."""

    higher_is_better = False
    full_state_update = False
    samples: list[Tensor]
    reference: list[Tensor]

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("samples", [], dist_reduce_fx="cat")
        self.add_state("reference", [], dist_reduce_fx="cat")

    def update(self, samples: Tensor, reference: Tensor) -> None:
        self.samples.append(samples.to(self.device, torch.float64))
        self.reference.append(reference.to(self.device, torch.float64))

    def _remaining(self) -> tuple[Tensor, Tensor]:
        return finite_rows(dim_zero_cat(self.samples).cpu()), finite_rows(dim_zero_cat(self.reference).cpu())


class ExactWasserstein(_Comparison):
    """W2 on ``points`` samples of each set, and as its floor W2 between two such samples of the reference."""

    def __init__(self, points: int = 1000, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.points = points

    def compute(self) -> dict[str, Tensor]:
        samples, reference = self._remaining()
        count = min(self.points, len(samples), len(reference) // 2)
        first, second = reference[:count], reference[count : 2 * count]
        return _tensors(exact=exact_w2(samples[:count], first), floor=exact_w2(second, first))


class SlicedWasserstein(_Comparison):
    """Sliced W2 on all the samples, with its floor."""

    def compute(self) -> dict[str, Tensor]:
        distance, floor = sliced_w2(*self._remaining())
        return _tensors(sliced=distance, sliced_floor=floor)


class RelativeWasserstein(_Comparison):
    """Sliced W2 with each strategy measured in the reference's own spread, with its floor.

    A strategy in small units counts as much as any other. The outer 0.5% of each slice is left out, since
    a few paths on their way to escaping would decide it. ``least_spread`` stands in where a strategy's
    spread is smaller.
    """

    def __init__(self, least_spread: Tensor | float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.least_spread = least_spread

    def compute(self) -> dict[str, Tensor]:
        samples, reference = self._remaining()
        distance = floor = math.nan
        if len(reference):
            centre = median(reference)
            # The map holds a strategy that never moves only to rounding.
            unit = reference.std(0, correction=0).clamp(min=self.least_spread).maximum(1e-12 * centre.abs())
            unit = unit.where(unit > 0, 1.0)
            distance, floor = sliced_w2((samples - centre) / unit, (reference - centre) / unit, _TAIL)
        return _tensors(relative=distance, relative_floor=floor)


class EscapedShare(Metric):
    """The share of the rows that are not finite."""

    higher_is_better = False
    full_state_update = False
    counts: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("counts", torch.zeros(2, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, samples: Tensor) -> None:
        self.counts += self.counts.new_tensor([len(samples) - len(finite_rows(samples)), len(samples)])

    def compute(self) -> Tensor:
        escaped, total = self.counts.double()
        return escaped / total


class Proximity(Metric):
    """The mean distance to the nearest of ``targets`` places, and the share of all mass nearest to each."""

    full_state_update = False
    counts: Tensor
    distance: Tensor
    total: Tensor

    def __init__(self, targets: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("counts", torch.zeros(targets, dtype=torch.int64), dist_reduce_fx="sum")
        self.add_state("distance", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("total", torch.zeros((), dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, distances: Tensor, nearest: Tensor) -> None:
        """Take each sample's distance, not finite if it escaped, and the index of its nearest target."""
        remaining = distances.isfinite()
        self.counts += nearest[remaining].bincount(minlength=len(self.counts)).to(self.device)
        self.distance += distances[remaining].sum().to(self.device)
        self.total += len(distances)

    def compute(self) -> dict[str, Tensor]:
        return {"distance": self.distance / self.counts.sum(), "shares": self.counts.double() / self.total}


def _tensors(**values: float) -> dict[str, Tensor]:
    return {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
