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


class Move(NamedTuple):
    theta: Tensor
    # From the rate at the new θ to an estimate of the step's error. That rate also starts the next step.
    error: Callable[[Tensor], Tensor]
    # The slopes for interpolation at both ends, if the rates there will not do.
    slopes: tuple[Tensor, Tensor] | None = None


def euler(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float) -> Move:
    return Move(theta + dt * first, lambda last: dt / 2 * (last - first), (first, first))


def runge_kutta(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float) -> Move:
    """Kutta's 3/8 rule, of order 4. Unlike the classical rule's, its error estimate sees pure forcing."""
    second = rate(t + dt / 3, theta + dt / 3 * first)
    third = rate(t + 2 * dt / 3, theta + dt * (second - first / 3))
    fourth = rate(t + dt, theta + dt * (first - second + third))
    new = theta + dt / 8 * (first + 3 * (second + third) + fourth)
    return Move(new, lambda last: dt / 24 * (3 * (second - third - fourth) - first + 4 * last))


def chebyshev(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float, radius: float) -> Move:
    """Extrapolate one damped Chebyshev step and two half steps to order 2, for decay rates up to ``radius``.

    Stability grows with the square of the stages, so a stiff game costs the root of its stiffness. Rates
    magnify what is left of the fast modes, so the error and the slopes come from values of θ alone.
    """
    long, short = _Chebyshev(dt, radius), _Chebyshev(dt / 2, radius)
    half = short.move(rate, t, theta, first)
    middle = t + dt / 2, theta + half
    halves = half + short.move(rate, *middle, rate(*middle))
    gap = (halves - long.move(rate, t, theta, first)) * short.defect / (2 * long.defect - short.defect)
    move, bulge = halves + gap, 4 * half - 2 * halves
    return Move(theta + move, lambda last: gap, ((move + bulge) / dt, (move - bulge) / dt))


class _Chebyshev:
    """A step of order 1, whose stability polynomial is T(w0 + w1 z) / T(w0) for a Chebyshev polynomial T."""

    def __init__(self, dt: float, radius: float) -> None:
        self.dt, self.stages = dt, max(2, math.ceil(math.sqrt(dt * radius / _REACH)))
        self.w0 = w0 = 1 + _DAMPING / self.stages**2
        self.value, self.slope = value, slope = [1.0, w0], [0.0, 1.0]
        curve = [0.0, 0.0]
        for _ in range(self.stages - 1):
            curve.append(4 * slope[-1] + 2 * w0 * curve[-1] - curve[-2])
            slope.append(2 * value[-1] + 2 * w0 * slope[-1] - slope[-2])
            value.append(2 * w0 * value[-1] - value[-2])
        self.w1 = value[-1] / slope[-1]
        # The error of a step is this times dt² θ'' / 2.
        self.defect = 1 - self.w1**2 * curve[-1] / value[-1]

    def move(self, rate: RateFunction, t: float, theta: Tensor, first: Tensor) -> Tensor:
        """Return the change in θ."""
        w0, span, value = self.w0, self.w1 * self.dt, self.value
        before, moved = torch.zeros_like(theta), span / w0 * first
        for j in range(1, self.stages):
            push = span * rate(t + span * self.slope[j] / value[j], theta + moved)
            before, moved = moved, (2 * value[j] * (w0 * moved + push) - value[j - 1] * before) / value[j + 1]
        return moved
