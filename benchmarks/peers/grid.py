"""The Fokker-Planck equation on a grid, with py-pde's central differences and RK4 compiled by numba."""

import math
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pde
import torch
from torch import Tensor

from benchmarks.cases import Case
from benchmarks.finite_volumes import Box
from benchmarks.session import timed

BOX = -0.25, 1.25  # about as tight as the law allows, which is in the grid's favour
_RK4_STABILITY = 2.6


class GridSolution:
    def __init__(self, case: Case, cells_a_unit: int) -> None:
        threads = torch.get_num_threads()
        numba.set_num_threads(min(threads, numba.get_num_threads()))
        torch.set_num_threads(threads)  # starting numba's threads resets OpenMP's count, which torch shares
        began = time.perf_counter()
        self.box = box = Box(*BOX, cells_a_unit, case.dim)
        drift, diffusion = case.drift(box.centres(), 0.0), case.sigma**2 / 2
        equation = _FokkerPlanck(drift.view(-1, *box.shape).numpy(), diffusion)
        # The longest stable step, from the extremes of advection's and diffusion's eigenvalues.
        radius = math.hypot(drift.abs().sum(0).max() / box.width, 4 * case.dim * diffusion / box.width**2)
        dt = case.t_end / math.ceil(case.t_end * radius / _RK4_STABILITY)
        self.state = pde.ScalarField(pde.CartesianGrid([BOX] * case.dim, box.shape), box.start(case))
        advance = pde.RungeKuttaSolver(equation, backend="numba", adaptive=False).make_stepper(self.state, dt)
        advance(self.state.copy(), 0.0, dt)  # numba compiles on the first call
        self.compile_seconds = time.perf_counter() - began
        _, self.seconds = timed(advance, self.state, 0.0, case.t_end)

    def log_density(self, points: Tensor) -> Tensor:
        return self.box.log_density(self.state.data, points)


class _FokkerPlanck(pde.PDEBase):
    """The density is 0 just outside the box. Padding it so compiles much faster than ``pde.PDE`` does."""

    def __init__(self, drift: np.ndarray, diffusion: float) -> None:
        super().__init__()
        self.drift, self.diffusion = drift, diffusion

    def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:
        return pde.ScalarField(state.grid, self.make_evolution_rate(state, "numba")(state.data, t))

    def make_evolution_rate(self, state: pde.ScalarField, backend: Any) -> Callable[..., np.ndarray]:
        laplace = state.grid.make_operator_no_bc("laplace", backend=backend)
        divergence = state.grid.make_operator_no_bc("divergence", backend=backend)
        drift, diffusion = np.pad(self.drift, [(0, 0)] + [(1, 1)] * state.grid.dim), self.diffusion
        padded_shape, inner = drift.shape[1:], (slice(1, -1),) * state.grid.dim

        def rate(density: np.ndarray, t: float) -> np.ndarray:
            padded, spreading, outflow = (
                np.zeros(padded_shape),
                np.empty_like(density),
                np.empty_like(density),
            )
            padded[inner] = density
            laplace(padded, spreading)
            divergence(drift * padded, outflow)
            return diffusion * spreading - outflow

        return rate
