"""The SDE, simulated in float32. Each function returns ``(count, dim)`` points at the case's ``t_end``."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from benchmarks.cases import Case

_BATCH = 16_384  # paths, which stay in the cache


def euler_maruyama(case: Case, count: int, step: float, seed: int) -> Tensor:
    generator, (steps, h) = torch.Generator().manual_seed(seed), _even_steps(case, step)
    x = case.start.draw(case.dim, count, generator)
    noise = torch.empty_like(x)
    for k in range(steps):
        x.add_(case.drift(x, k * h), alpha=h).add_(noise.normal_(0, case.sigma * h**0.5, generator=generator))
    return x.T.contiguous()


def heun(case: Case, count: int, step: float, seed: int) -> Tensor:
    return heun_at(case, count, step, seed, 1)[0]


def heun_at(case: Case, count: int, step: float, seed: int, looks: int) -> Tensor:
    """Return the points at so many even times. The law's error is of second order. A wall mirrors."""
    generator = torch.Generator().manual_seed(seed)
    steps, h = _even_steps(replace(case, t_end=case.t_end / looks), step)
    parts, seen = (
        [x.contiguous() for x in case.start.draw(case.dim, count, generator).split(_BATCH, dim=1)],
        [],
    )
    for look in range(looks):
        for x in parts:
            noise = torch.empty_like(x)
            for k in range(look * steps, (look + 1) * steps):
                first = case.drift(x, k * h)
                x += noise.normal_(0, case.sigma * h**0.5, generator=generator)
                x.add_(first + case.drift(x.add(first, alpha=h), k * h + h), alpha=h / 2)
                if case.walled:
                    x.abs_()
        seen.append(torch.cat(parts, dim=1).T)
    return torch.stack(seen)


def with_torchsde(case: Case, count: int, step: float, seed: int) -> Tensor:
    import torchsde

    x = case.start.draw(case.dim, count, torch.Generator().manual_seed(seed)).T.contiguous()
    times = torch.tensor([0.0, case.t_end])
    noise = torchsde.BrownianInterval(*times, x.shape, x.dtype, entropy=seed)
    return torchsde.sdeint(_Equation(case), x, times, noise, "euler", step)[-1]


class _Equation:
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, case: Case) -> None:
        self.case = case

    def f(self, t: Tensor, x: Tensor) -> Tensor:
        return self.case.drift(x.T, float(t)).T

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_tensor(self.case.sigma).expand_as(x)


def _even_steps(case: Case, step: float) -> tuple[int, float]:
    steps = math.ceil(case.t_end / step - 1e-9)
    return steps, case.t_end / steps
