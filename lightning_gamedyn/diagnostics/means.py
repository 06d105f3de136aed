"""The mean strategies and payoffs as time goes on, for the log and the report."""

import torch

from lightning_gamedyn.dynamics import finite_rows
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.group import ALONE, Group
from lightning_gamedyn.solution import Solution

MEAN, PAYOFF = "mean/", "payoff/"

# Sobol points. They give a mean to about 0.1% of the spread, for a small share of a step's cost.
_POINTS = 2048
_MOST_COLUMNS = 100


class Means:
    """Each rank carries its share of the points, and all must ask together."""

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
