"""Features on the pairs of strategies that depend on each other directly.

In many dimensions each of them explains too little for a search to tell it from sampling noise. Yet their
errors add up, in the slow modes that many players share.
"""

import torch

from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.solver.ridge.regression import ObliqueRidges

_LEAST_CORRELATION = 0.15  # partial. Sampling alone gives about 0.01.
_OFFSET = _WIDTH = 0.7  # in spreads: two such bends make a rough square and a rough cube


def pair_ridges(frame: Frame) -> ObliqueRidges:
    """Return bends across the sum, the difference and both members of up to one pair for each dimension."""
    precision, eye = frame.whitening @ frame.whitening, torch.ones_like(frame.scale).diag()
    root = precision.diagonal().rsqrt()
    strength, index = (precision * root * root[:, None]).abs().triu(1).flatten().topk(len(eye))
    index = index[strength > _LEAST_CORRELATION].sort().values
    first, second = eye[index // len(eye)], eye[index % len(eye)]
    normals = torch.cat([eye[(first + second).sum(0) > 0], first + second, first - second]).T
    normals = torch.linalg.solve_ex(frame.whitening, normals)[0]
    normals = normals / normals.norm(dim=0)
    ones = torch.ones_like(normals[:1])
    weights = torch.cat([torch.cat([normals, side * _OFFSET * ones]) for side in (-1, 1)], dim=1)
    return ObliqueRidges(weights, torch.full_like(weights[0], _WIDTH))
