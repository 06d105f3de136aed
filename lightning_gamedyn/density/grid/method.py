"""The log-density of one or two strategies, as a spline on grids that are refined until two agree."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from lightning_gamedyn.density.grid.finite_volumes import Array, cell_masses, centres, outer, quadrature
from lightning_gamedyn.density.method import BlockMethod, Factor
from lightning_gamedyn.density.problem import DensityProblem
from lightning_gamedyn.placement import placed
from lightning_gamedyn.quoting import shown

_CELLS = {1: (256, 512, 1024, 2048, 4096, 8192), 2: (24, 48, 96, 192, 384)}  # on each axis
_MOST_ROWS = 200_000  # of a table, each of which is laid on each axis's cells
_MARGIN = 0.5  # of the draws' range, on each side. For a normal law the grid ends at seven deviations.
_BANDS = np.linspace(0.02, 0.98, 9)  # quantiles. Each band between two of them draws cells to itself.
_EVEN_SHARE, _LAST_SHARE = 0.15, 0.45  # of the cells: spread evenly, and following the last snapshot
_FLOOR = 1e-7  # of the mass, spread wide. It covers the solver's own error, which may be negative.
_GOAL_SHARE = 0.3  # of the tolerance. A finer grid is cheap, and the score needs it.
_LOOSEST = 0.02  # a tolerance. The gaps between coarser grids understate their error.
_HOPELESS = 0.3  # total variation between two grids, which the refinements that are left will not mend
_DEVIATIONS = 6  # about how far a grid reaches from the middle of its law
_END_RISE = 2.0  # of the logarithm over an outer cell, whose slope is carried on to the grid's end


@dataclass(frozen=True, eq=False)
class LogSpline:
    """The spline through ``values`` at the ``nodes`` of each axis, continued to the grid's ``ends``.

    Beyond the ``(2, d)`` ends it falls off as a normal law would.
    """

    nodes: list[Tensor]
    values: Tensor
    ends: Tensor

    size = 128

    @cached_property
    def _table(self) -> Tensor:
        """Return the values and their slopes over a cell, which alternate along each axis."""
        table = self.values.numpy()
        for nodes in (x.numpy() for x in self.nodes):
            table = np.moveaxis(table, 0, -1)
            slopes = CubicSpline(nodes, table, axis=-1)(nodes, 1)
            # Fritsch and Carlson's bound keeps a cliff in the tails from ringing. The 1 spares smooth peaks.
            bounds = (3 * np.abs(np.diff(table)) + 1) / np.diff(nodes)
            bounds[..., [0, -1]] = np.minimum(bounds, _END_RISE / np.diff(nodes))[..., [0, -1]]
            slopes[..., 1:] = slopes[..., 1:].clip(-bounds, bounds)
            slopes[..., :-1] = slopes[..., :-1].clip(-bounds, bounds)
            table = np.stack([table, slopes * np.gradient(nodes)], -1).reshape(*table.shape[:-1], -1)
        return torch.from_numpy(table)

    def log_prob(self, x: Tensor) -> Tensor:
        low, high = placed(self.ends, x)
        inside = x.clamp(low, high)
        places, weights = x.new_zeros(len(x), 1, dtype=torch.int64), x.new_ones(len(x), 1)
        for nodes, column in zip(self.nodes, inside.T, strict=True):
            entries, basis = _hermite(placed(nodes, x), column)
            places = (places[:, :, None] * 2 * len(nodes) + entries[:, None]).flatten(1)
            weights = (weights[:, :, None] * basis[:, None]).flatten(1)
        return (placed(self._table, x).take(places) * weights).sum(1) - _fall(x, low, high).sum(1)

    def on_mesh(self, lines: list[np.ndarray]) -> Tensor:
        """Return ``log_prob`` on the product of a line for each axis. One axis at a time is far quicker."""
        table, falls = self._table, torch.zeros((), dtype=torch.float64)
        for nodes, x, (low, high) in zip(self.nodes, map(torch.from_numpy, lines), self.ends.T, strict=True):
            entries, basis = _hermite(nodes, x.clamp(low, high))
            table = (table.movedim(0, -1)[..., entries] * basis).sum(-1)
            falls = falls[..., None] + _fall(x, low, high)
        return table - falls


class Grid(BlockMethod):
    name, solves_population = "grid", True

    def objection_to(self, problem: DensityProblem, block: list[int]) -> str | None:
        names, rows = problem.sde.domain.restricted(block).names, len(problem.start.anchors)
        if len(block) not in _CELLS:
            limit = "a grid holds one or two strategies"
            return f"{limit}, but {len(block)} depend on each other: {shown(names)}"
        if rows > _MOST_ROWS:
            return f"the start has {rows:,} rows, and a grid takes up to {_MOST_ROWS:,}"
        quiet = [name for name, j in zip(names, block, strict=True) if not problem.sde.diffusion.noisy[j]]
        return f"{quiet[0]} has no noise" if quiet else None

    def factor(self, problem: DensityProblem, block: list[int]) -> Factor | None:
        """Return the block's law by finite volumes and Richardson's extrapolation."""
        goal = _GOAL_SHARE * problem.share(block) * min(problem.tolerance, _LOOSEST)
        problem = problem.on_cpu
        spacings = [_spacing(problem, j) for j in block]
        coarse, best = None, None
        gaps: list[float] = []
        for cells in _CELLS[len(block)]:
            edges = [np.interp(np.linspace(0, 1, cells + 1), *spacing) for spacing in spacings]
            with np.errstate(all="ignore"):
                masses = cell_masses(problem, block, edges)
            if masses is None or not 0.01 < masses.sum() < 1.01:
                coarse, gaps = None, []
                continue
            fine, mass = _spline(masses, edges), min(float(masses.sum()), 1.0)
            if coarse:
                lines, volumes = quadrature(edges)
                new, old = ((spline.on_mesh(lines).flatten().exp() * volumes) for spline in (fine, coarse))
                gaps.append(min(1.0, float((new - old).abs().sum()) / 2))
                if len(gaps) > 1:
                    spline, entropy = _extrapolated(fine, coarse, mass, lines, volumes)
                    error = _error(*gaps[-2:]) + _missing(problem, block, mass, new, cells)
                    best = Factor(self.name, block, spline, error, entropy)
                    if best.error < goal or (gaps[-1] > _HOPELESS and cells >= _CELLS[len(block)][-2]):
                        break
            coarse = fine
        return best


def _spacing(problem: DensityProblem, j: int) -> tuple[Array, Array]:
    """Return a smooth map from [0, 1] to an axis, as a table. It is slow where the mass passes."""
    columns = [x[:, j].numpy() for _, x in problem.snapshots]
    # Noise blurs a start on single points at once, so nothing much narrower needs resolving.
    least = 0.02 * float(np.std(columns[-1]))
    low = min(column.min() - _MARGIN * max(np.ptp(column), least) for column in columns)
    high = max(column.max() + _MARGIN * max(np.ptp(column), least) for column in columns)
    low, high = problem.sde.domain.restricted([j]).clamp(torch.from_numpy(np.array([low, high]))).tolist()
    bands = np.stack([np.quantile(column, _BANDS) for column in columns])
    middles, widths = (bands[:, 1:] + bands[:, :-1]) / 2, np.maximum(3 * np.diff(bands), least)
    shares = np.r_[np.full(len(columns) - 1, (1 - _LAST_SHARE) / (len(columns) - 1)), _LAST_SHARE]
    # Each band adds a Cauchy bell to the density of cells, so that cells widen slowly in the tails.
    x = np.array([low, high])
    for count in (512, 2048, 16_384):
        pull = np.einsum("s,nsb->n", shares, np.arctan((x[:, None, None] - middles) / widths))
        u = (1 - _EVEN_SHARE) * (pull - pull[0]) / np.ptp(pull) + _EVEN_SHARE * (x - low) / (high - low)
        table, x = (u / u[-1], x), np.interp(np.linspace(0, 1, count), u / u[-1], x)
    return table


def _spline(masses: Array, edges: list[Array]) -> LogSpline:
    volumes, nodes = outer([np.diff(line) for line in edges]), [centres(line) for line in edges]
    bells = [np.exp(-18 * ((x - x.mean()) / np.ptp(x)) ** 2) / np.ptp(x) for x in nodes]
    values = np.log(masses.clip(0) / volumes + _FLOOR * outer(bells))
    ends = torch.tensor([[line[end] for line in edges] for end in (0, -1)], dtype=torch.float64)
    return LogSpline([torch.from_numpy(x) for x in nodes], torch.from_numpy(values), ends)


def _extrapolated(
    fine: LogSpline, coarse: LogSpline, mass: float, lines: list[Array], volumes: Tensor
) -> tuple[LogSpline, float]:
    """Return the spline without its second-order error, and its entropy."""
    change = fine.values - coarse.on_mesh([x.numpy() for x in fine.nodes])
    # Where the two differ by much, as far out in the tails, the error is not of second order.
    values = fine.values + change / 3 / (1 + (change / 2) ** 4)
    log_p = LogSpline(fine.nodes, values, fine.ends).on_mesh(lines).flatten()
    shares = log_p.exp() * volumes
    shift = math.log(mass / shares.sum())
    return LogSpline(fine.nodes, values + shift, fine.ends), -float(shares @ log_p / shares.sum()) - shift


def _error(earlier: float, gap: float) -> float:
    """Return the error after extrapolation, from the last two gaps between grids."""
    # Gaps that fall r-fold add up to gap / (r - 1), of which the extrapolation took gap / 3.
    fall = min(max(earlier / max(gap, 1e-300), 1.5), 4.0)
    return gap * (1 / (fall - 1) - 1 / 3 + 1 / 8) + 2 * gap**2


def _missing(problem: DensityProblem, block: list[int], mass: float, shares: Tensor, cells: int) -> float:
    """Return the error from mass that met the grid's open ends: it is held there, or has left for good."""
    down, up = problem.sde.domain.gaps(problem.snapshots[-1].x[0])
    held = 0.0
    for axis, j in enumerate(block):
        along = shares.view([2 * cells] * len(block)).movedim(axis, 0).reshape(2 * cells, -1).sum(1)
        rim = len(along) // 200 + 2
        ends = (along[:rim], down[j]), (along[-rim:], up[j])
        held += sum(float(part.sum()) for part, to_wall in ends if to_wall.isinf())
    return held + (1 - mass) / 4


def _fall(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    beyond = 2 * _DEVIATIONS * (x - x.clamp(low, high)).abs() / (high - low)
    return beyond * (beyond / 2 + _DEVIATIONS)


def _hermite(nodes: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the four entries of the table that each point reads, and their weights."""
    cell = (torch.searchsorted(nodes, x.detach().contiguous()) - 1).clamp(0, len(nodes) - 2)
    width, (scales,) = nodes[cell + 1] - nodes[cell], torch.gradient(nodes)
    along = (x - nodes[cell]) / width
    u = along.clamp(0, 1)
    v = 1 - u
    # Past the outer nodes it goes on in a straight line.
    first = (u * v * v + (along - u) * v) * width / scales[cell]
    second = ((along - u) * u - u * u * v) * width / scales[cell + 1]
    basis = torch.stack([v * v * (1 + 2 * u), first, u * u * (1 + 2 * v), second], 1)
    return 2 * cell[:, None] + torch.arange(4, device=x.device), basis
