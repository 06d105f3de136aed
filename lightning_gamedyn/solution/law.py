"""The law of the strategies at one time, in a box or on simplices."""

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
from lightning_gamedyn.density.method import Density, Product
from lightning_gamedyn.dynamics.simplex import Simplex
from lightning_gamedyn.errors import AccuracyWarning, InputError, NoDensityError
from lightning_gamedyn.flow import MapPath
from lightning_gamedyn.initial import check_inside
from lightning_gamedyn.placement import batch_size
from lightning_gamedyn.solution.averages import Averages
from lightning_gamedyn.solution.densities import LazyDensity
from lightning_gamedyn.solution.sampler import Sampler

_CHUNK_ENTRIES = 2**21
_FLOAT32_RANGE = 1e30
_FLOAT32_RESOLVES = 1e-4  # a spread this small beside the law's distance from 0
_FLOAT32_REACH = 30.0  # of a log-ratio. Twice as far out, a share comes near to underflow.
_DEVIATIONS = 6.0


class Law(Distribution):
    """The law at time ``t``. Draws come from a ``Sampler``, and the density is found on first use.

    Draws are float32, unless the fit was ``64-true`` or the law is too narrow for float32 to resolve.
    ``log_prob`` and ``score`` answer on the device, and in the precision, of the points that they are given.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    has_rsample = True

    def __init__(
        self, fitted: MapPath, drawing: Callable[[], Sampler], averages: Averages, density: LazyDensity
    ) -> None:
        self._fitted, self._drawing, self.averages, self._lazy = fitted, drawing, averages, density
        path, self.t = density.path, density.t
        self._reference, self._map = path.base(self.t), path.map(self.t)
        self._domain, self._device = path.start.domain, path.device
        self.dtype = torch.float64 if averages.sampler.double or not self._suits_float32() else torch.float32
        event_shape = torch.Size([self._domain.strategies.dim])
        self._rows = max(1, batch_size(self._device, _CHUNK_ENTRIES) // event_shape[0])
        Distribution.__init__(self, event_shape=event_shape, validate_args=False)

    @property
    def method(self) -> str:
        """The name of the method that gives the density. If ``auto`` is to choose, asking finds it."""
        if self._lazy.name != "auto":
            return self._lazy.name
        return self._lazy.density.method if self.has_density else "map"

    @property
    def has_density(self) -> bool:
        return self._lazy.absence is None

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
        return self._answer((self.averages.points - self.averages.mean).square().mean(0))

    @property
    def covariance_matrix(self) -> Tensor:
        centred = self.averages.points - self.averages.mean
        return self._answer(centred.T @ centred / len(centred))

    @property
    def payoffs(self) -> Tensor:
        """Each player's expected payoff."""
        return self._answer(self.averages.payoffs().mean(0))

    def entropy(self) -> Tensor:
        """Return the mean of ``-log_prob``."""
        density = self._warned("entropy")
        if isinstance(density, Product):
            total = sum(factor.entropy for factor in density.factors)
            return self._answer(torch.tensor(total, dtype=torch.float64, device=self._device))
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
        for first in range(0, len(draws), self._rows):
            x = self._drawer.draw(min(self._rows, len(draws) - first), generator)
            draws[first : first + len(x)] = self._rounded(x, self.dtype)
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
        parts = flat.double().split(self._rows)
        starts = (self._confined(self._domain.to_coordinates(part)) for part in parts)
        return torch.cat([self._rounded(fitted.forward(z), dtype).to(x.device) for z in starts]).view(x.shape)

    def _found(self, name: str) -> LazyDensity:
        if self._lazy.absence:
            raise NoDensityError(f"There is no {name} at t = {self.t:.6g}: {self._lazy.absence}")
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

    def _rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self._domain.rounded(x, dtype)

    def _whereabouts(self) -> tuple[Tensor, Tensor]:
        """Return roughly the centre and the spread of the coordinates."""
        base, parts = self._reference, self._map.parts
        spread = base.std + base.width + base.anchors.std(0, correction=0)
        if not parts:
            return base.anchors.mean(0), spread
        frame = parts[-1][0].frame
        return frame.centre, frame.scale if len(parts) > 1 else frame.scale.minimum(spread)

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


class ShareLaw(Law):
    """``log_prob`` is a density on all but the last share of each population, as for torch's Dirichlet.

    It reads the shares as proportions of their sum. So ``score[i] - score[j]`` is its slope as mass moves
    from action j to action i of the same population.
    """

    _domain: Simplex

    def entropy(self) -> Tensor:
        return super().entropy() - self._answer(self._domain.log_slope(self.averages.coordinates).mean())

    def push(self, points: Tensor) -> Tensor:
        shares = as_points(points, self.event_shape[0])
        check_inside("Starting point {row}", shares.reshape(-1, shares.shape[-1]), self._domain)
        return super().push(shares)

    def _rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self._domain.to_strategies(x).to(dtype).clamp(min=torch.finfo(dtype).tiny)

    def _density(self, name: str, value: Tensor, outside: float) -> Tensor:
        domain, given = self._domain, as_points(value, self.event_shape[0])
        inside = domain.admits(given)
        shares = given.double().where(inside[..., None], 1.0)
        x = domain.to_coordinates(shares)
        result = super()._density(name, x, outside)
        if name == "log_prob":
            return (result + domain.log_slope(x)).where(inside, outside).to(given)
        sizes = domain.totals(torch.ones_like(shares))
        result = (result @ domain.contrasts.to(result) - 1) / shares + sizes / domain.totals(shares)
        return result.where(inside[..., None], outside).to(given)

    def _suits_float32(self) -> bool:
        centre, spread = self._whereabouts()
        reach = centre.abs() + _DEVIATIONS * spread
        return super()._suits_float32() and bool((reach < _FLOAT32_REACH).all())
