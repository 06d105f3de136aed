"""Fits and exact answers that several test files share."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from lightning_gamedyn.density.map import MapDensity
from lightning_gamedyn.density.problem import DensityProblem, Snapshot
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.fit import Fit, unfitted
from lightning_gamedyn.flow.network import Network
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.flow.starts import base_of
from lightning_gamedyn.group import Group
from lightning_gamedyn.io.run_files import read_rows
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.solver.options import SolverOptions
from lightning_gamedyn.solver.problem import Problem

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def problem(
    game,
    t_end=1.0,
    tolerance=0.01,
    dt=None,
    samples=None,
    chunk_size=None,
    field=None,
    device="cpu",
    **options,
):
    network = None if field is None else Network(field, game.dim)
    return Problem(
        SDE.of(game),
        t_end,
        tolerance,
        dt,
        0,
        samples,
        chunk_size,
        network,
        SolverOptions(**options),
        Group(device=device),
    )


def paths_of(game, *args, **settings):
    return Paths(SDE.of(game), *args, **settings)


def domain_of(game):
    return SDE.of(game).domain


def density_problem(sde, start, snapshots, tolerance=0.01, **more):
    """Pose a law with no fit. The snapshots are pairs of a time and rough draws."""
    base = base_of(start, sde.domain)
    path = MapPath(base, 0.0, 0 * base.std, (), None)
    return DensityProblem(sde, path, [Snapshot(*pair) for pair in snapshots], tolerance, 0, **more)


def begin(game, initial, t_end, **settings):
    task = problem(game, t_end, **settings)
    return Fit(task, unfitted(game, initial, t_end, task.tolerance, task.seed), None, settings.get("field"))


def finish(fit):
    while not fit.solution.finished:
        fit.step()
        fit.compare()
    return fit


def solve(game, initial, t_end, **settings):
    return finish(begin(game, initial, t_end, **settings)).solution


def draws(solution, t, n=50_000):
    """Return the map's own draws, so that the SDE's steps cannot cover for the solver."""
    return solution.domain.to_strategies(solution.cloud(n, 0).at(t))


def gaussian(game, mean, std, t):
    """Return the law at time t of a Quadratic game from a normal start, by the Lyapunov equation."""
    a, d = game.matrix.numpy(), game.dim
    moved = expm(t * np.block([[a, game.offset.numpy()[:, None]], [np.zeros((1, d + 1))]])) @ np.append(
        np.broadcast_to(mean, d), 1
    )
    lyapunov = np.kron(a, np.eye(d)) + np.kron(np.eye(d), a)
    source = np.diag(game.sigma.numpy() ** 2).reshape(-1, 1)
    start = np.append(np.diag(np.broadcast_to(std, d) ** 2.0), 1)
    covariance = (expm(t * np.block([[lyapunov, source], [np.zeros((1, d * d + 1))]])) @ start)[:-1].reshape(
        d, d
    )
    return torch.distributions.MultivariateNormal(
        torch.tensor(moved[:d]), torch.tensor((covariance + covariance.T) / 2)
    )


class OnALine:
    """The law of one strategy with a given log-density, whose mass lies between two ends."""

    def __init__(self, log_prob, low, high):
        self.log_prob, self.grid = log_prob, torch.linspace(low, high, 20_001, dtype=torch.float64)[:, None]

    def sample(self, shape):
        return self.grid[torch.multinomial(self.log_prob(self.grid).exp(), *shape, replacement=True)]


def total_variation(solution, t, exact):
    """Estimate it for the map's own density, from the fit's draws and from true ones, and return the larger.

    The first misses a density that is too low by a common factor, and the second one that is too high.
    """
    with torch.random.fork_rng():
        torch.manual_seed(0)
        ours, true = draws(solution, t, 4000), exact.sample((4000,)).double()
    law = MapDensity(solution.path, t)
    log_ratios = exact.log_prob(ours) - law.log_prob(ours), law.log_prob(true) - exact.log_prob(true)
    return max((-ratio.expm1()).clamp(min=0).mean().item() for ratio in log_ratios)


def joint_gap(true, claimed):
    """Return the largest W1 along the axes and along mixtures of them, each over its own spread."""
    true = true[true.isfinite().all(1)]
    mixtures = torch.randn(true.shape[1], 12, generator=torch.Generator().manual_seed(0), dtype=true.dtype)
    directions = torch.cat([torch.eye(true.shape[1]), mixtures], 1) / true.std(0)[:, None]
    levels = torch.linspace(0.001, 0.999, 500, dtype=true.dtype)
    first, second = ((x @ directions).quantile(levels, dim=0) for x in (true, claimed))
    return ((first - second).abs().mean(0) / (true @ directions).std(0)).max().item()


def check_same_rows(run, other_run, names, tolerance):
    """Check that two runs logged the same cells, with the same values under these names."""
    rows, expected = (read_rows(Path(folder, "metrics.csv")) for folder in (run, other_run))
    assert [sorted(row) for row in rows] == [sorted(row) for row in expected]
    for row, other in zip(rows, expected, strict=True):
        for name in names & row.keys():
            assert row[name] == pytest.approx(other[name], abs=tolerance)
