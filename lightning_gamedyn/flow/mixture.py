"""A base distribution that can take any smooth shape: mixtures of normal laws that live between the walls."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import ndtri

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.flow.base import BaseDistribution
from lightning_gamedyn.threads import by_chunks

_ENTRIES = 2**17  # worked on at once, which stays in the cache
LEAST_EXPONENT = -60.0  # below it, float32 turns subnormal and slow
_FAR = 11.0  # in standard deviations, for the same reason
# Adam's steps against the walls. The rate is in each component's own units, and falls to 0.
_STEPS, _BATCH, _RATE = 200, 2048, 0.05


@dataclass(frozen=True, eq=False)
class MixtureBase(BaseDistribution):
    """Each independent block of coordinates has its own mixture, in the units ``s = (x - anchor) / std``.

    In component k, ``roots[k] @ (s - means[k])`` is standard normal but for the walls. The roots are lower
    triangular, so each coordinate is normal given the earlier ones, and that law is cut off at its walls.
    This needs no constant and no rejection, and is as smooth at a wall as inside.
    """

    means: Tensor  # (k, dim)
    roots: Tensor  # (k, dim, dim)
    log_weights: Tensor  # (k, blocks)
    blocks: Tensor  # the number of each coordinate's block

    separable = False

    @property
    def columns(self) -> int:
        return self.log_weights.shape[1] + self.domain.dim

    def sample(self, cube: Tensor) -> Tensor:
        levels, choices = cube[:, : self.domain.dim].T, cube[:, self.domain.dim :].T
        # Summed by a product, as a running sum on a GPU is not repeatable.
        starts = self.log_weights.exp().T @ cube.new_ones(len(self.roots), len(self.roots)).triu(1)
        picked = (torch.searchsorted(starts, choices.contiguous()) - 1)[self.blocks].T
        x = self.anchors + self.std * self.means.gather(0, picked)
        below, above = self._room(x)
        offsets = torch.zeros_like(x)
        for j, level in enumerate(levels):
            row = self.roots[picked[:, j], j]
            shift, slope = (row * offsets).sum(1), row[:, j]
            z = _cut_quantile(level, shift - slope * below[:, j], shift + slope * above[:, j])
            offsets[:, j] = (z - shift) / slope
        return self.domain.clamp(x + self.std * offsets)

    def log_prob(self, x: Tensor) -> Tensor:
        return by_chunks(self._log_prob, max(64, _ENTRIES // self.means.numel()), x) - self.std.log().sum()

    def _log_prob(self, x: Tensor) -> Tensor:
        """Return the log-density of s, in the precision of the components."""
        s = ((x - self.anchors) / self.std).to(self.means)
        z = (self.roots.flatten(0, 1) @ s.T).view(*self.means.shape, -1) - self.roots @ self.means[:, :, None]
        slopes = self.roots.diagonal(dim1=1, dim2=2)[:, :, None]
        each = (slopes / math.sqrt(2 * math.pi)).log() - z.square() / 2
        if self.domain.walled:
            below, above = (room.to(s).T for room in self._room(x))
            each = each - _mass_between(z - slopes * below, z + slopes * above).log()
        members = self.blocks == torch.arange(self.log_weights.shape[1], device=x.device)[:, None]
        return log_sum_exp(members.to(s) @ each + self.log_weights[:, :, None]).sum(0)

    def _room(self, x: Tensor) -> list[Tensor]:
        """Return the distances to the walls below and above. They are finite, so as to be differentiable."""
        down, up = self.domain.gaps(x)
        return [(room / self.std).clamp(max=1e15) for room in (-down, up)]

    def fitted_to_walls(self, x: Tensor) -> "MixtureBase":
        """Climb the likelihood of the points, from a fit that left out the walls."""
        with recording():
            parts = self.log_weights, self.means, self.roots
            changes = [torch.zeros_like(part, dtype=torch.float32, requires_grad=True) for part in parts]
            optimizer, batches = torch.optim.Adam(changes, _RATE, betas=(0.9, 0.99)), x.split(_BATCH)[:-1]
            for done in range(_STEPS):
                optimizer.param_groups[0]["lr"] = _RATE * (1 - done / _STEPS)
                optimizer.zero_grad()
                (-self._changed(*changes)._log_prob(batches[done % len(batches)]).mean()).backward()
                optimizer.step()
        return self._changed(*(change.detach().double() for change in changes))

    def _changed(self, logits: Tensor, shifts: Tensor, shapes: Tensor) -> "MixtureBase":
        """Return the mixture after changes that are of one size for every component, in their precision."""
        gains = shapes.diagonal(dim1=1, dim2=2).exp()
        shears = shapes.tril(-1) * (self.blocks == self.blocks[:, None]) / 2
        roots = (gains.diag_embed() + shears) @ self.roots.to(shapes)
        # In natural parameters, where the way to an exponential layer on a wall is straight.
        moves = torch.linalg.solve_triangular(roots, (shifts / gains)[:, :, None], upper=False)[:, :, 0]
        log_weights = (self.log_weights.to(logits) + logits).log_softmax(0)
        return replace(self, means=self.means.to(moves) + moves, roots=roots, log_weights=log_weights)


def log_sum_exp(joint: Tensor) -> Tensor:
    top = joint.detach().amax(0)
    return (joint - top).clamp(min=LEAST_EXPONENT).exp().sum(0).log() + top


def _upper_tail(z: Tensor) -> Tensor:
    return (z / math.sqrt(2)).erfc() / 2


def _mass_between(low: Tensor, high: Tensor) -> Tensor:
    """Return a standard normal law's mass between two points, from the side where it keeps its digits."""
    near, far = torch.maximum(low, -high), torch.maximum(high, -low)
    mass = _upper_tail(near.clamp(-_FAR, _FAR)) - _upper_tail(far.clamp(max=_FAR + 1))
    return mass.clamp(min=math.exp(LEAST_EXPONENT))


def _cut_quantile(level: Tensor, low: Tensor, high: Tensor) -> Tensor:
    below = _upper_tail(-low).lerp(_upper_tail(-high), level)
    above = _upper_tail(high).lerp(_upper_tail(low), 1 - level)
    return torch.where(below < above, ndtri(below), -ndtri(above)).clamp(low, high)
