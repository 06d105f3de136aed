"""The law of the strategies at one time."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.density.map import MapDensity
from lightning_gamedyn.density.product import Product
from lightning_gamedyn.errors import AccuracyWarning, InputError, NoDensityError
from lightning_gamedyn.solution.averages import Averages
from lightning_gamedyn.solution.densities import Answer
from lightning_gamedyn.solution.sampler import Sampler

_CHUNK_ENTRIES = 2**18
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
        sampler: Sampler,
        averages: Averages,
        double: bool,
        no_density: str | None,
        find: Callable[[], Answer],
    ) -> None:
        self._averages, self._sampler = averages, sampler
        path, t = sampler.path, sampler.t
        self.t = t
        self._reference, self._map = path.base(t), path.map(t)
        self._no_density, self._find = no_density, find
        self._kept: Answer | None = None
        self._domain, self._device = path.start.domain, path.device
        self.dtype = torch.float64 if double or not self._suits_float32() else torch.float32
        super().__init__(event_shape=torch.Size([self._domain.strategies.dim]), validate_args=False)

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
        return self._answer(self._averages.mean)

    @property
    def variance(self) -> Tensor:
        return self._answer(self._averages.variance)

    @property
    def covariance_matrix(self) -> Tensor:
        return self._answer(self._averages.covariance)

    @property
    def payoffs(self) -> Tensor:
        """Each player's expected payoff."""
        return self._answer(self._averages.payoffs().mean(0))

    def entropy(self) -> Tensor:
        """Return the mean of ``-log_prob``."""
        density = self._warned("entropy")
        if isinstance(density, Product):
            return self._answer(torch.tensor(density.entropy, dtype=torch.float64, device=self._device))
        return self._answer(self._averages.entropy(density.log_prob))

    def expect(self, f: str | Callable[[Tensor], Tensor]) -> Tensor:
        """Return the mean of a formula, such as ``"x1 > x2"``, or of a function of ``(n, dim)`` points."""
        return self._answer(self._averages.expect(f, self.dtype))

    def _answer(self, value: Tensor) -> Tensor:
        return value.to(self.dtype, copy=True).expand(self.batch_shape + value.shape)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Law":
        law = object.__new__(type(self))
        law.__dict__.update(vars(self), _batch_shape=torch.Size(batch_shape))
        return law

    def rsample(self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None) -> Tensor:
        """Return independent draws, of shape ``(*sample_shape, dim)``. The generator is a CPU one."""
        shape = self._extended_shape(torch.Size(sample_shape))
        draws = torch.empty(math.prod(shape[:-1]), shape[-1], dtype=self.dtype, device=self._device)
        for part in draws.split(max(1, _CHUNK_ENTRIES // shape[-1])):
            part.copy_(self._rounded(self._sampler.draw(len(part), generator), self.dtype))
        return draws.view(shape)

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
        dtype = torch.promote_types(x.dtype, self.dtype)
        parts = [
            self._rounded(
                self._map.forward(self._confined(self._domain.to_coordinates(part.double()))), dtype
            ).to(x.device)
            for part in flat.split(max(1, _CHUNK_ENTRIES // x.shape[-1]))
        ]
        return torch.cat(parts).view(x.shape)

    def _found(self, name: str) -> Answer:
        if self._no_density:
            raise NoDensityError(f"There is no {name} at t = {self.t:.6g}: {self._no_density}")
        self._kept = self._kept or self._find()
        return self._kept

    def _warned(self, name: str) -> Product | MapDensity:
        density, _, warning = self._found(name)
        if warning:
            warnings.warn(warning, AccuracyWarning, stacklevel=3 if name == "entropy" else 4)
        return density

    def _density(self, name: str, value: Tensor, outside: float) -> Tensor:
        x = as_points(value, self._domain.dim)
        evaluate, parts = getattr(self._warned(name), name), []
        for part in x.reshape(-1, x.shape[-1]).split(max(1, _CHUNK_ENTRIES // x.shape[-1])):
            inside = self._domain.contains(part).to(self._device)[:, None]
            result = evaluate(torch.where(inside, self._confined(part), self._reference.anchors[0]))
            parts.append(torch.where(inside if result.ndim == 2 else inside[:, 0], result, outside).to(x))
        return torch.cat(parts).view(x.shape[:-1] + parts[0].shape[1:])

    def _confined(self, x: Tensor) -> Tensor:
        x = x.to(self._device, torch.float64)
        return x + (self._domain.clamp(x) - x).detach()

    def _rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Round to a precision without rounding across a wall."""
        lower, upper = self._domain.lower, self._domain.upper
        low, high = lower.to(dtype), upper.to(dtype)
        low, high = (
            torch.where(low < lower, low.nextafter(high), low),
            torch.where(high > upper, high.nextafter(low), high),
        )
        return x.to(dtype).clamp(low, high)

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
