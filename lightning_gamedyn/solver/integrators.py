"""One step of θ' = rate(t, θ), from the known rate at its start."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

RateFunction = Callable[[float, Tensor], Tensor]

RK4_STABILITY = 2.5  # the largest stable dt times decay rate, with a margin
# Chebyshev steps with this damping leave at most 0.27 of a fast mode, and are stable to 0.96 stages².
_DAMPING, _REACH = 2.0, 0.9


class Step(NamedTuple):
    theta: Tensor
    # From the rate at the new θ to an estimate of the step's error. That rate also starts the next step.
    error: Callable[[Tensor], Tensor]
    # The slopes for interpolation at both ends, if the rates there will not do.
    slopes: tuple[Tensor, Tensor] | None = None


def euler(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float) -> Step:
    return Step(theta + dt * first, lambda last: dt / 2 * (last - first), (first, first))


def runge_kutta(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float) -> Step:
    """Kutta's 3/8 rule, of order 4. Unlike the classical rule's, its error estimate sees pure forcing."""
    second = rate(t + dt / 3, theta + dt / 3 * first)
    third = rate(t + 2 * dt / 3, theta + dt * (second - first / 3))
    fourth = rate(t + dt, theta + dt * (first - second + third))
    new = theta + dt / 8 * (first + 3 * (second + third) + fourth)
    return Step(new, lambda last: dt / 24 * (3 * (second - third - fourth) - first + 4 * last))


def chebyshev(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float, radius: float) -> Step:
    """Extrapolate one damped Chebyshev step and two half steps to order 2, for decay rates up to ``radius``.

    Stability grows with the square of the stages, so a stiff game costs the root of its stiffness. Rates
    magnify what is left of the fast modes, so the error and the slopes come from values of θ alone.
    """
    whole = _damped_move(rate, t, theta, first, dt, radius)
    half = _damped_move(rate, t, theta, first, dt / 2, radius)
    middle = t + dt / 2, theta + half
    halves = half + _damped_move(rate, *middle, rate(*middle), dt / 2, radius)
    gap = halves - whole
    move, bulge = halves + gap, 4 * half - 2 * halves
    return Step(theta + move, lambda last: gap, ((move + bulge) / dt, (move - bulge) / dt))


def _damped_move(
    rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float, radius: float
) -> Tensor:
    """Return the change in θ over one Chebyshev step of order 1."""
    stages = max(2, math.ceil(math.sqrt(dt * radius / _REACH)))
    w0 = 1 + _DAMPING / stages**2
    value, slope = [1.0, w0], [0.0, 1.0]
    for _ in range(stages - 1):
        slope.append(2 * value[-1] + 2 * w0 * slope[-1] - slope[-2])
        value.append(2 * w0 * value[-1] - value[-2])
    w1 = value[-1] / slope[-1]
    before, moved = torch.zeros_like(theta), w1 / w0 * dt * first
    for j in range(1, stages):
        push = w1 * dt * rate(t + w1 * slope[j] / value[j] * dt, theta + moved)
        before, moved = moved, (2 * value[j] * (w0 * moved + push) - value[j - 1] * before) / value[j + 1]
    return moved
