"""Blocks of strategies that never meet. The law is the product of theirs."""

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from lightning_gamedyn.density.problem import DensityProblem

_ENTRIES = 2**22  # in all the trials at one time together
_ROUNDING = 1e-11  # relative. A payoff that all share leaves this much of the others in each slope.


def independent_blocks(problem: DensityProblem) -> list[list[int]]:
    """Return the strategies in blocks, by redrawing each strategy and seeing whose motion that changes."""
    sde, d = problem.sde, problem.sde.dim
    if len(problem.start.anchors) > 1 or not problem.start.separable:
        return [list(range(d))]
    linked, generator = torch.eye(d, dtype=torch.bool, device=problem.device), problem.generator()
    trials = [(t, x) for t, x in problem.snapshots]
    if not sde.autonomous:
        # Strategies may meet only for a while, between two snapshots.
        pooled = torch.cat([x[:8] for _, x in trials])
        trials = [(problem.t * k / 199, pooled) for k in range(200)] + trials
    for t, x in reversed(trials):
        x = x[: max(4, _ENTRIES // d**2)]
        shock = torch.randn(x.shape, dtype=x.dtype, device=x.device, generator=generator)
        drift, noise = sde.drift(x, t), sde.diffusion.increment(x, t, 1.0, shock)
        for j in range(d):
            y, other = x.clone(), shock.clone()
            y[:, j], other[:, j] = x[:, j].roll(1), -shock[:, j]
            linked[j] |= _differs(sde.drift(y, t), drift)
            linked[j] |= _differs(sde.diffusion.increment(y, t, 1.0, other), noise)
        count, labels = connected_components(linked.cpu().numpy(), directed=False)
        if count == 1:
            break
    return [(labels == label).nonzero()[0].tolist() for label in range(count)]


def _differs(new: Tensor, old: Tensor) -> Tensor:
    size = old.nan_to_num(0, 0, 0).abs().amax(0)
    return (((new - old).abs() > _ROUNDING * size) | (new.isfinite() != old.isfinite())).any(0)
