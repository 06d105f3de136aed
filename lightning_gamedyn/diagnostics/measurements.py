"""The figures that are logged of a law, under their keys.

Samples are whole on every rank, with NaN in the rows that escaped. All ranks must make each call.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import MeanMetric, Metric

from lightning_gamedyn.diagnostics import metrics
from lightning_gamedyn.dynamics import finite_rows
from lightning_gamedyn.equilibria.field import Field
from lightning_gamedyn.equilibria.tracker import CONTINUUM, RestPoint, nearest
from lightning_gamedyn.flow import MapPath
from lightning_gamedyn.group import ALONE, Group
from lightning_gamedyn.solution import Solution

MEAN, PAYOFF = "mean/", "payoff/"

# Sobol points. They give a mean to about 0.1% of the spread, for a small share of a step's cost.
_POINTS = 2048
_MOST_COLUMNS = 100  # of a table that people can still open


def times_until(t_end: float, given: Sequence[float] | None, intervals: int) -> list[float]:
    """Return the given times, or even ones, as far as ``t_end``, and then ``t_end`` itself."""
    times = [t_end * k / intervals for k in range(intervals)] if given is None else given
    # Without the last digits, 3 × 0.2 and 0.6 are one time.
    *rounded, end = (float(f"{t:.12g}") for t in (*times, t_end))
    return [*sorted({t for t in rounded if t < end}), t_end]


def escaped(group: Group, samples: Tensor) -> float:
    return _mean(group, ~samples.isfinite().all(1))


def distances(
    group: Group, mapped: Tensor, simulated: Tensor, points: int, least: Tensor
) -> dict[str, float]:
    """Compare the map's draws with the SDE's paths. ``least`` is the least spread of each strategy."""
    found = _reduced(metrics.Wasserstein(points, least), group, mapped, simulated)
    row = {f"w2/{name}": value.item() for name, value in found.items()}
    return row | {"escaped": escaped(group, mapped), "escaped_sde": escaped(group, simulated)}


def transfer(group: Group, pushed: Tensor, simulated: Tensor, points: int) -> dict[str, float]:
    gap = _reduced(metrics.Wasserstein(points), group, pushed, simulated)
    row = {"transfer/w2": gap["exact"].item(), "transfer/floor": gap["floor"].item()}
    if (spread := metrics.spread(simulated)) > 0:
        row["transfer/spread_ratio"] = metrics.spread(pushed) / spread
    return row


def proximity(group: Group, samples: Tensor, rest_points: list[RestPoint], field: Field) -> dict[str, float]:
    """Return the mean distance to the nearest rest point, and the share of all the mass nearest to each."""
    gaps, closest = nearest(samples, rest_points, field)
    remaining = gaps.isfinite()
    row = {"equilibrium/distance": _mean(group, gaps[remaining])}
    counts = Counter(closest[remaining].tolist())
    for number in sorted({rest.number for rest in rest_points}):
        row[share_key(number)] = row.get(share_key(number), 0.0) + counts[number] / len(samples)
    return row


def share_key(number: int) -> str:
    name = "continuum" if number == CONTINUUM else "other" if number > _MOST_COLUMNS else number
    return f"equilibrium/share_{name}"


def _mean(group: Group, values: Tensor) -> float:
    return _reduced(MeanMetric(), group, values.double()).item() if len(values) else math.nan


def _reduced(metric: Metric, group: Group, *samples: Tensor) -> Any:
    """Update the metric with this rank's rows, on its device, and return its value over all ranks."""
    metric = metric.to(group.device).set_dtype(torch.float64)
    metric.update(*(x[group.rows(len(x))].to(group.device) for x in samples))
    return metric.compute()


class Means:
    """The mean strategies and payoffs as time goes on. Each rank carries its share of the points."""

    def __init__(self, solution: Solution, group: Group = ALONE) -> None:
        self._solution, self._group = solution, group
        self._cloud = solution.even_cloud(_POINTS, group.rows(_POINTS))

    @torch.no_grad()
    def at(self, t: float, longer: MapPath | None = None) -> dict[str, float]:
        """Return a row of figures, with the payoffs if the game is at hand. A fit hands in its path."""
        solution, x = self._solution, finite_rows(self._group.gather(self._cloud.at(t, longer)))
        if len(x) == 0:
            return {}
        means = solution.domain.to_strategies(x)[:, :_MOST_COLUMNS].mean(0).tolist()
        row = {f"{MEAN}{name}": mean for name, mean in zip(solution.names, means, strict=False)}
        if solution.sde is not None:
            payoffs = solution.sde.drift.among(x).payoffs(x, t)[:, :_MOST_COLUMNS].double().nanmean(0)
            row |= {f"{PAYOFF}{player}": payoff for player, payoff in enumerate(payoffs.tolist(), 1)}
        return row
