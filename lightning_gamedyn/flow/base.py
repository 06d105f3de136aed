"""The base distribution: the user's start, blurred by normal noise and folded at the walls."""

import math
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import log_ndtr, ndtri

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.dynamics import Box

_KERNEL_ENTRIES = 2**21  # bounds the memory of a table of points against anchors
_IMAGE_REACH = 8.0  # in standard deviations. Mirror images beyond it add under 1e-14.
_FLAT = 2.5  # noise this many times wider than a box leaves it uniform to 1e-13


@dataclass(frozen=True, eq=False)
class BaseDistribution:
    """The law of ``fold(anchor + width * U + std * Z)``, with U uniform on [0, 1] and Z normal.

    The anchor is one of ``anchors``, at random. Only a law with one anchor has a width.
    """

    anchors: Tensor
    width: Tensor
    std: Tensor
    domain: Box

    separable: ClassVar[bool] = True  # whether it has that form. A subclass may be another law.

    def blurred(self, std: Tensor) -> "BaseDistribution":
        return replace(self, std=torch.hypot(self.std, std.to(self.std)))

    def to(self, device: torch.device | str) -> "BaseDistribution":
        return type(self)(*(getattr(self, field.name).to(device) for field in fields(self)))

    @property
    def singular(self) -> Tensor:
        """For each coordinate, whether it lacks a density."""
        return (self.width == 0) & (self.std == 0)

    @property
    def is_normal(self) -> bool:
        return self.separable and len(self.anchors) == 1 and not self.width.any() and not self.domain.walled

    @property
    def columns(self) -> int:
        """How many uniform numbers make one sample."""
        return (len(self.anchors) > 1) + len(self.std) * (1 + bool(self.width.any()))

    def sample(self, cube: Tensor) -> Tensor:
        """Turn ``(n, columns)`` numbers in (0, 1) into samples."""
        d, count = len(self.std), len(self.anchors)
        x = self.std * ndtri(cube[:, -d:])
        if count > 1:
            x = x + self.anchors[(cube[:, 0] * count).long().clamp(max=count - 1)]
        else:
            x = x + self.anchors + self.width * cube[:, :d]
        return self.domain.reflect(x)[0]

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the log-density inside the walls, over the coordinates that have one."""
        images, real = self._images(x)
        if len(self.anchors) == 1:
            return self._log_kernel(images - self.anchors, real).sum(-1)
        rows = max(1, _KERNEL_ENTRIES // (len(images) * self.anchors.numel()))
        gaps = (part[:, :, None] - self.anchors for part in images.split(rows, dim=1))
        kernels = [self._log_kernel(gap, real[:, None]).sum(-1).logsumexp(1) for gap in gaps]
        return torch.cat(kernels) - math.log(len(self.anchors))

    def score(self, x: Tensor) -> Tensor:
        differentiable = x.requires_grad and torch.is_grad_enabled()
        scores = []
        with recording():
            for part in x.split(max(1, _KERNEL_ENTRIES // self.anchors.numel())):
                part = part if differentiable else part.detach().clone().requires_grad_()
                total = self.log_prob(part).sum()
                scores.append(torch.autograd.grad(total, part, create_graph=differentiable)[0])
        return torch.cat(scores)

    def _images(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points that fold onto x, as ``(images, n, d)``, and which of them exist."""
        lower, upper = self.domain.lower, self.domain.upper
        below, above = lower.isfinite() & (self.std > 0), upper.isfinite() & (self.std > 0)
        boxed, lower, upper = below & above, torch.where(below, lower, 0.0), torch.where(above, upper, 0.0)
        images, real = [x], [torch.ones_like(below)]
        if (below | above).any():
            images, real = [x, 2 * lower - x, 2 * upper - x], [*real, below, above]
        period = 2 * (upper - lower)
        turns = torch.where(boxed, _IMAGE_REACH * self._noise() / period, 0.0).max().ceil()
        for shift in (turn * period for turn in range(1, int(turns) + 1)):
            images += [x + shift, x - shift, images[1] - shift, images[2] + shift]
            real += [boxed] * 4
        return torch.stack(images), torch.stack(real)[:, None]

    def _noise(self) -> Tensor:
        return torch.minimum(self.std, _FLAT * (self.domain.upper - self.domain.lower))

    def _log_kernel(self, gap: Tensor, real: Tensor) -> Tensor:
        """Return each coordinate's log-density at ``gap`` from the anchor, summed over the images."""
        noisy, wide = self.std > 0, self.width > 1e-6 * self.std
        std, width = torch.where(noisy, self._noise(), 1.0), torch.where(wide, self.width, 1.0)
        log_density = torch.where(noisy, -((gap / std) ** 2) / 2 - (std * math.sqrt(2 * math.pi)).log(), 0.0)
        if wide.any():
            # Measured from the nearer edge, so that neither term rounds to 1.
            depth = width / 2 - (gap - width / 2).abs()
            near, far = log_ndtr(depth / std), log_ndtr((depth - width) / std)
            blurred = near + (-torch.expm1((far - near).clamp(max=-1e-12))).log()
            sharp = torch.where(depth >= -1e-12 * (width + self.anchors[0].abs()), 0.0, -torch.inf)
            log_density = torch.where(wide, torch.where(noisy, blurred, sharp) - width.log(), log_density)
        if len(gap) == 1:
            return log_density[0]
        return log_density.masked_fill(~real, -torch.inf).logsumexp(0)


def uniform_cube(
    rows: int, columns: int, generator: torch.Generator | None, device: torch.device | str = "cpu"
) -> Tensor:
    """Return independent points of the open unit cube, on the generator's device if there is one."""
    device = generator.device if generator else device
    cube = torch.rand(rows, columns, generator=generator, dtype=torch.float64, device=device)
    return cube.clamp_(min=2.0**-54)


def sobol_cube(rows: int, columns: int, seed: int = 0) -> Tensor:
    """Return the same evenly spread points at every call. Any leading power of 2 is even too."""
    with torch.device("cpu"):
        return SobolEngine(columns, scramble=True, seed=seed).draw(rows, dtype=torch.float64) + 2.0**-31
