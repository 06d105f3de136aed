"""The Fokker-Planck equation in one or two strategies, by finite volumes on a given grid."""

from functools import lru_cache, reduce

import numpy as np
import torch
from scipy import sparse
from scipy.integrate import BDF
from scipy.linalg import expm
from scipy.sparse.linalg import splu
from scipy.special import ndtr

from lightning_gamedyn.density.problem import DensityProblem

Array = np.ndarray

# Central fluxes oscillate where drift outruns diffusion within a cell. From this Péclet number on, diffusion
# is added. A smaller one would cost the second order on coarse grids.
_PECLET = 6.0
_LEAST_BLUR = 0.6  # cells. A narrower start would jump from cell to cell as the grid is refined.
_KRYLOV_SIZE, _KRYLOV_ERROR, _PIECES = 80, 1e-8, (1, 4, 16)
_SHIFT = 0.05  # of the time to cover. It is near the best for an error of that size.
_FEWEST_TIMED_STEPS, _MOST_TIMED_WORK = 100, 2e8  # a pulse in t can hide between steps; cells times steps


def centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def outer(parts: list[Array]) -> Array:
    return reduce(np.multiply.outer, parts)


def mesh(lines: list[Array]) -> torch.Tensor:
    return torch.from_numpy(np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines)))


def quadrature(edges: list[Array]) -> tuple[list[Array], torch.Tensor]:
    """Return Gauss's two points on each axis of each cell, and the weights of their mesh."""
    lines = [(centres(e)[:, None] + np.diff(e)[:, None] * [-(12**-0.5), 12**-0.5]).ravel() for e in edges]
    return lines, torch.from_numpy(outer([np.diff(e).repeat(2) / 2 for e in edges]).ravel())


def cell_masses(problem: DensityProblem, block: list[int], edges: list[Array]) -> Array | None:
    """Return each cell's mass at the problem's time, or None if the time steps cannot get there."""
    masses, generator = _start(problem, block, edges), _Generator(problem, block, edges)
    end = (_exponential if problem.sde.autonomous else _stepped)(generator, masses.ravel(), problem.t)
    return None if end is None else end.reshape(masses.shape)


def _start(problem: DensityProblem, block: list[int], edges: list[Array]) -> Array:
    start, domain, shares = problem.start, problem.sde.domain, []
    if not start.separable:
        lines, volumes = quadrature(edges)
        masses = (start.log_prob(mesh(lines)).exp() * volumes).numpy()
        pairs = masses.reshape([n for line in edges for n in (len(line) - 1, 2)])
        return pairs.sum((1, 3)[: len(edges)]) / max(masses.sum(), 1)
    for j, line in zip(block, edges, strict=True):
        anchors, width, std = start.anchors[:, j, None].numpy(), float(start.width[j]), float(start.std[j])
        if width:
            shares.append(np.diff(np.clip((line - anchors) / width, 0, 1)))
            continue
        blur = np.maximum(std, _LEAST_BLUR * np.interp(anchors, centres(line), np.diff(line)))
        lower, upper = float(domain.lower[j]), float(domain.upper[j])
        images = [anchors, *(2 * wall - anchors for wall in (lower, upper) if np.isfinite(wall))]
        if np.isfinite(period := 2 * (upper - lower)):
            blur = np.minimum(blur, 2 * period)  # by then the folded law is uniform
            turns = int(8 * blur.max() / period) + 1
            images = [image + k * period for image in images[:2] for k in range(-turns, turns + 1)]
        shares.append(sum(np.diff(ndtr((line - image) / blur)) for image in images))
    return shares[0].mean(0) if len(block) == 1 else shares[0].T @ shares[1] / len(shares[0])


class _Generator:
    """The matrix of the rates at which mass moves between cells. It leaves where there is no wall."""

    def __init__(self, problem: DensityProblem, block: list[int], edges: list[Array]) -> None:
        self.problem, self.block, self.edges = problem, block, edges
        middles = [centres(line) for line in edges]
        self.cells = problem.embedded(mesh(middles), block)
        self.index = np.arange(len(self.cells)).reshape([len(line) for line in middles])
        between = ([*middles[:axis], line, *middles[axis + 1 :]] for axis, line in enumerate(edges))
        self.faces = [problem.embedded(mesh(lines), block) for lines in between]
        # A mean over pairs may read only the leading points of a population.
        self._shuffled = torch.randperm(len(self.cells), generator=problem.generator())

    def __call__(self, t: float, masses: Array | None = None) -> sparse.csc_matrix:
        """If the cells' masses are given, they are the population that the payoffs read."""
        domain, play, entries = self.problem.sde.domain, self.problem.sde.drift, []
        if masses is not None:
            weights = torch.from_numpy(masses.clip(1e-300))
            play = play.among(self.cells[self._shuffled], weights[self._shuffled])
        variances = self.problem.covariance(self.cells, t, self.block).diagonal(dim1=1, dim2=2).numpy()
        for axis, (j, line) in enumerate(zip(self.block, self.edges, strict=True)):
            # With the axis last, the cells of each line run along it.
            index = np.moveaxis(self.index, axis, -1)
            shape = [n + (k == axis) for k, n in enumerate(self.index.shape)]
            drift = np.moveaxis(play(self.faces[axis], t)[:, j].numpy().reshape(shape), axis, -1)
            diffusivity = np.nan_to_num(variances[index, axis]) / 2
            up, down = _fluxes(np.nan_to_num(drift[..., 1:-1]), diffusivity, line)
            below, above = index[..., :-1], index[..., 1:]
            entries += [(up, above, below), (-up, below, below), (down, below, above), (-down, above, above)]
            for end, sign, wall in ((0, -1, domain.lower[j]), (-1, 1, domain.upper[j])):
                if line[end] != wall:
                    outflow = np.nan_to_num(sign * drift[..., end]).clip(0) / np.diff(line)[end]
                    entries.append((-outflow, index[..., end], index[..., end]))
        values, rows, columns = (np.concatenate(part, axis=None) for part in zip(*entries, strict=True))
        rates = sparse.csc_matrix((values, (rows, columns)), (self.index.size,) * 2)
        is_correlated = len(self.block) == 2 and not self.problem.sde.diffusion.is_independent
        return rates + self._mixed(t) if is_correlated else rates

    def _mixed(self, t: float) -> sparse.csc_matrix:
        """Return the term ``∂₁∂₂(covariance · p)`` of correlated shocks, from values at the cells' corners.

        The corners on the rim add nothing. That is what a wall needs, which pushes its own strategy alone.
        """
        corners = self.problem.embedded(mesh([line[1:-1] for line in self.edges]), self.block)
        covariance = np.nan_to_num(self.problem.covariance(corners, t, self.block)[:, 0, 1].numpy())
        differences, densities = zip(*map(_between_cells, self.edges), strict=True)
        return (sparse.kron(*differences).T @ sparse.diags(covariance) @ sparse.kron(*densities)).tocsc()


def _between_cells(edges: Array) -> tuple[sparse.spmatrix, sparse.spmatrix]:
    """Return the matrices from cells to inner edges: their differences, and the density from their masses."""
    widths = np.diff(edges)
    share, shape = widths[1:] / (widths[1:] + widths[:-1]), (len(widths) - 1, len(widths))
    density = sparse.diags([share / widths[:-1], (1 - share) / widths[1:]], [0, 1], shape)
    return sparse.diags([-1.0, 1.0], [0, 1], shape), density


def _fluxes(drift: Array, diffusivity: Array, edges: Array) -> tuple[Array, Array]:
    """Return the rates up and down through each inner face, for the flux ``drift p - ∂(diffusivity p)``."""
    widths, gaps = np.diff(edges), np.diff(centres(edges))
    left, right = diffusivity[..., :-1], diffusivity[..., 1:]
    middle, needed = (left + right) / 2, np.abs(drift) * gaps / _PECLET
    scale = np.maximum(np.maximum(middle, needed), 1e-300)
    added = scale * ((middle / scale) ** 4 + (needed / scale) ** 4) ** 0.25 - middle
    share = widths[1:] / 2 / gaps
    up, down = (left + added) / gaps + drift * share, (right + added) / gaps - drift * (1 - share)
    return up / widths[:-1], down / widths[1:]


def _exponential(generator: _Generator, masses: Array, t: float) -> Array | None:
    """Return ``exp(t G) masses`` by Arnoldi's method on ``(I - γG)⁻¹``, whose cost does not grow with t."""
    rates = generator(0.0)
    for pieces in _PIECES:
        shifted = sparse.identity(len(masses), format="csc") - _SHIFT * t / pieces * rates
        try:
            factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        result: Array | None = masses
        for _ in range(pieces):
            result = None if result is None else _arnoldi(factors, result)
        if result is not None:
            return result
    return None


def _arnoldi(factors: sparse.linalg.SuperLU, masses: Array) -> Array | None:
    basis, hessenberg = np.zeros((_KRYLOV_SIZE + 1, len(masses))), np.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE))
    norm, before = np.linalg.norm(masses), masses + np.inf
    basis[0] = masses / norm
    for k in range(1, _KRYLOV_SIZE + 1):
        new = factors.solve(basis[k - 1])
        for _ in range(2):
            overlaps = basis[:k] @ new
            new -= overlaps @ basis[:k]
            hessenberg[:k, k - 1] += overlaps
        hessenberg[k, k - 1] = left = np.linalg.norm(new)
        basis[k], exhausted = new / max(left, 1e-300), left < 1e-13
        if k % 4 == 0 or exhausted:
            rates = (np.eye(k) - np.linalg.inv(hessenberg[:k, :k])) / _SHIFT
            result = norm * expm(rates)[:, 0] @ basis[:k]
            # A space that is too small can lose all the mass, twice running.
            if exhausted or np.abs(result - before).sum() < _KRYLOV_ERROR * result.sum():
                return result
            before = result
    return None


def _stepped(generator: _Generator, masses: Array, t: float) -> Array | None:
    is_own_population = generator.problem.is_own_population(generator.block)
    latest = lru_cache(maxsize=1)(generator.__call__)

    def matrix(s: float, y: Array) -> sparse.csc_matrix:
        return generator(s, y) if is_own_population else latest(s)

    accuracy = {"rtol": 1e-4, "atol": 1e-5 / len(masses), "max_step": t / _FEWEST_TIMED_STEPS}
    steps = BDF(lambda s, y: matrix(s, y) @ y, 0.0, masses, t, jac=matrix, **accuracy)
    for _ in range(min(20_000, int(_MOST_TIMED_WORK / len(masses)))):
        steps.step()
        if steps.status != "running":
            break
    return steps.y if steps.status == "finished" else None
