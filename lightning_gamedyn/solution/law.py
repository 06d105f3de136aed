"""The law of the strategies at one time."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.density.method import Density
from lightning_gamedyn.density.product import Product
from lightning_gamedyn.errors import AccuracyWarning, InputError, NoDensityError
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.placement import batch_size
from lightning_gamedyn.solution.averages import Averages
from lightning_gamedyn.solution.densities import LazyDensity
from lightning_gamedyn.solution.sampler import Sampler

_CHUNK_ENTRIES = 2**21
_FLOAT32_RANGE = 1e30
_FLOAT32_RESOLVES = 1e-4  # a spread this small beside the law's distance from 0


class Law(Distribution):
    """The law at time ``t``. Draws come from a ``Sampler``, and the density is found on first use.

    Draws are float32, unless the fit was ``64-true`` or the law is too narrow for float32 to resolve.
    ``log_prob`` and ``score`` answer on the device, and in the precision, of the points that they are given.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    has_rsample = True

    def __init__(
        self,
        fitted: MapPath,
        sampler: Sampler,
        drawing: Callable[[], Sampler],
        averages: Averages,
        density: LazyDensity,
        no_density: str | None,
    ) -> None:
        self._fitted, self._sampler, self._drawing, self.averages = fitted, sampler, drawing, averages
        self._lazy, self._no_density = density, no_density
        path, self.t = sampler.path, sampler.t
        self._reference, self._map = path.base(self.t), path.map(self.t)
        self._domain, self._device = path.start.domain, path.device
        self.dtype = torch.float64 if sampler.double or not self._suits_float32() else torch.float32
        Distribution.__init__(
            self, event_shape=torch.Size([self._domain.strategies.dim]), validate_args=False
        )

    @property
    def method(self) -> str:
        """The name of the method that gives the density. If ``auto`` is to choose, asking finds it."""
        if self._lazy.name != "auto":
            return self._lazy.name
        return self._lazy.density.method if self.has_density else "map"

    @property
    def has_density(self) -> bool:
        return self._no_density is None

    @property
    def density_error(self) -> float:
        """An estimate of the total variation between ``log_prob`` and the true law."""
        return self._found("density_error").error

    @property
    def support(self) -> constraints.Constraint:
        return self._domain.support

    @property
    def mean(self) -> Tensor:
        return self._answer(self.averages.mean)

    @property
    def variance(self) -> Tensor:
        return self._answer(self.averages.variance)

    @property
    def covariance_matrix(self) -> Tensor:
        return self._answer(self.averages.covariance)

    @property
    def payoffs(self) -> Tensor:
        """Each player's expected payoff."""
        return self._answer(self.averages.payoffs().mean(0))

    def entropy(self) -> Tensor:
        """Return the mean of ``-log_prob``."""
        density = self._warned("entropy")
        if isinstance(density, Product):
            return self._answer(torch.tensor(density.entropy, dtype=torch.float64, device=self._device))
        return self._answer(self.averages.entropy(density.log_prob))

    def expect(self, f: str | Callable[[Tensor], Tensor]) -> Tensor:
        """Return the mean of a formula, such as ``"x1 > x2"``, or of a function of ``(n, dim)`` points."""
        return self._answer(self.averages.expect(f, self.dtype))

    def _answer(self, value: Tensor) -> Tensor:
        return value.to(self.dtype, copy=True).expand(self.batch_shape + value.shape)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Law":
        law = object.__new__(type(self))
        law.__dict__.update(vars(self), _batch_shape=torch.Size(batch_shape))
        return law

    def rsample(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        """Return independent ``(*sample_shape, dim)`` draws. A generator may be on the CPU or the device."""
        shape = self._extended_shape(torch.Size(sample_shape))
        draws = torch.empty(math.prod(shape[:-1]), shape[-1], dtype=self.dtype, device=self._device)
        rows = self._rows
        for first in range(0, len(draws), rows):
            x = self._drawer.draw(min(rows, len(draws) - first), generator)
            draws[first : first + rows] = self._rounded(x, self.dtype)
        return draws.view(shape)

    @cached_property
    def _drawer(self) -> Sampler:
        return self._drawing()

    def sample(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        with torch.no_grad():
            return self.rsample(sample_shape, generator)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density at ``(..., dim)`` points. It is -inf outside the walls, and never NaN."""
        result = self._density("log_prob", value, -torch.inf)
        # Torch's broadcast_shapes imports SymPy, which takes a second.
        return result.expand(np.broadcast_shapes(result.shape, self.batch_shape))

    def score(self, value: Tensor) -> Tensor:
        """Return the gradient of ``log_prob``. It is 0 where the density is."""
        return self._density("score", value, 0.0)

    def push(self, points: Tensor) -> Tensor:
        """Return where the map takes ``(..., dim)`` starting points."""
        x = as_points(points, self.event_shape[0])
        flat = x.reshape(-1, x.shape[-1])
        for row in (~self._domain.admits(flat)).nonzero()[:1, 0].tolist():
            raise InputError(
                f"Starting point {row + 1} is {shown(flat[row])}, which is not finite or lies outside the "
                "walls. Give points inside them."
            )
        dtype, fitted = torch.promote_types(x.dtype, self.dtype), self._fitted.map(self.t)
        starts = (
            self._confined(self._domain.to_coordinates(part.double())) for part in flat.split(self._rows)
        )
        return torch.cat([self._rounded(fitted.forward(z), dtype).to(x.device) for z in starts]).view(x.shape)

    def _found(self, name: str) -> LazyDensity:
        if self._no_density:
            raise NoDensityError(f"There is no {name} at t = {self.t:.6g}: {self._no_density}")
        return self._lazy

    def _warned(self, name: str) -> Density:
        if warning := self._found(name).warning:
            warnings.warn(warning, AccuracyWarning, stacklevel=3 if name == "entropy" else 4)
        return self._lazy.density

    def _density(self, name: str, value: Tensor, outside: float) -> Tensor:
        x = as_points(value, self._domain.dim)
        evaluate, parts = getattr(self._warned(name), name), []
        for part in x.reshape(-1, x.shape[-1]).split(self._rows):
            inside = self._domain.contains(part).to(self._device)[:, None]
            result = evaluate(torch.where(inside, self._confined(part), self._reference.anchors[0]))
            parts.append(torch.where(inside if result.ndim == 2 else inside[:, 0], result, outside).to(x))
        return torch.cat(parts).view(x.shape[:-1] + parts[0].shape[1:])

    def _confined(self, x: Tensor) -> Tensor:
        x = x.to(self._device, torch.float64)
        return x + (self._domain.clamp(x) - x).detach()

    @property
    def _rows(self) -> int:
        return max(1, batch_size(self._device, _CHUNK_ENTRIES) // self.event_shape[0])

    def _rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self._domain.rounded(x, dtype)

    def _whereabouts(self) -> tuple[Tensor, Tensor]:
        """Return roughly the centre and the spread of the coordinates."""
        reference = self._reference
        centre, spread = (
            reference.anchors.mean(0),
            reference.std + reference.width + reference.anchors.std(0, correction=0),
        )
        if self._map.parts:
            frame = self._map.parts[-1][0].frame
            centre, spread = (
                frame.centre,
                frame.scale if len(self._map.parts) > 1 else torch.minimum(frame.scale, spread),
            )
        return centre, spread

    def _suits_float32(self) -> bool:
        centre, spread = self._whereabouts()
        size = centre.abs() + spread
        in_range = (size < _FLOAT32_RANGE) & ((size == 0) | (size > 1 / _FLOAT32_RANGE))
        return bool((in_range & ((spread == 0) | (spread > _FLOAT32_RESOLVES * size))).all())

    def __repr__(self) -> str:
        return f"Law(t={self.t:.6g}, dim={self.event_shape[0]})"


def as_points(value: Any, dim: int) -> Tensor:
    remedy = f"Give numbers of shape (..., {dim}): a row a point, and a column a strategy."
    try:
        x = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"The points are {shown(value)}. {remedy}") from None
    if x.ndim == 0 or x.shape[-1] != dim:
        raise InputError(f"The points have shape {tuple(x.shape)}. {remedy}")
    return x if x.dtype in (torch.float32, torch.float64) else x.double()
