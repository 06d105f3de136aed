"""One step of θ' = rate(t, θ), from the known rate at its start.

Each returns the new θ, and a function from the rate there to an estimate of the step's error. That rate
also starts the next step, so the estimate is free.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

RateFunction = Callable[[float, Tensor], Tensor]
Step = tuple[Tensor, Callable[[Tensor], Tensor]]

RK4_STABILITY = 2.5  # the largest stable dt times decay rate, with a margin


def euler(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float) -> Step:
    return theta + dt * first, lambda last: dt / 2 * (last - first)


def runge_kutta(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float) -> Step:
    """Kutta's 3/8 rule, of order 4. Unlike the classical rule's, its error estimate sees pure forcing in time."""
    second = rate(t + dt / 3, theta + dt / 3 * first)
    third = rate(t + 2 * dt / 3, theta + dt * (second - first / 3))
    fourth = rate(t + dt, theta + dt * (first - second + third))
    new = theta + dt / 8 * (first + 3 * (second + third) + fourth)
    return new, lambda last: dt / 24 * (3 * (second - third - fourth) - first + 4 * last)


def chebyshev(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float, radius: float) -> Step:
    """The Runge-Kutta-Chebyshev rule of order 2, for decay rates up to ``radius``.

    Its stability grows with the square of its stages, so a stiff game costs the root of its stiffness.
    """
    stages = 1 + int(math.sqrt(1 + 1.54 * dt * radius))
    w0 = 1 + 2 / 13 / stages**2
    value, slope, curve = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
    for _ in range(stages - 1):
        curve.append(4 * slope[-1] + 2 * w0 * curve[-1] - curve[-2])
        slope.append(2 * value[-1] + 2 * w0 * slope[-1] - slope[-2])
        value.append(2 * w0 * value[-1] - value[-2])
    w1 = slope[-1] / curve[-1]
    b = [curve[max(j, 2)] / slope[max(j, 2)] ** 2 for j in range(stages + 1)]
    before, moved, share = torch.zeros_like(theta), b[1] * w1 * dt * first, b[1] * w1
    for j in range(2, stages + 1):
        push = rate(t + share * dt, theta + moved) - (1 - b[j - 1] * value[j - 1]) * first
        before, moved = moved, 2 * b[j] / b[j - 1] * (w0 * moved + w1 * dt * push) - b[j] / b[j - 2] * before
        share = w1 * curve[j] / slope[j]
    return theta + moved, lambda last: 0.4 * dt * (first + last) - 0.8 * moved
