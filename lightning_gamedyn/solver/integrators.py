"""One step of θ' = rate(t, θ), from the known rate at its start."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.group import ALONE, Group

RateFunction = Callable[[float, Tensor], Tensor]

RK4_STABILITY = 2.5  # the largest stable dt times decay rate, with a margin
# dt times the rate above which a mode leaves the plain rule. The margin is for rates set too low.
_FAST = 1.5
# Chebyshev steps with this damping leave at most 0.27 of a fast mode, and are stable to 0.96 stages².
_DAMPING, _REACH = 2.0, 0.9


class Move(NamedTuple):
    theta: Tensor
    # From the rate at the new θ to an estimate of the step's error. That rate also starts the next step.
    error: Callable[[Tensor], Tensor]
    # From that rate to the slopes at both ends, for interpolation.
    slopes: Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Modes:
    """Directions of θ that decay at known ``rates``, which are ``(outputs, modes)``.

    Each of the ``holders`` has its share of the outputs, and so of any amplitudes.
    """

    rates: Tensor
    analysis: Tensor
    synthesis: Tensor
    holders: Group = ALONE

    def of(self, theta: Tensor) -> Tensor:
        outputs = theta.view(self.rates.shape[1], -1).T
        return (self.analysis @ outputs[self.holders.rows(len(outputs)), :, None])[:, :, 0]

    def theta(self, amplitudes: Tensor) -> Tensor:
        return self.holders.gather((self.synthesis @ amplitudes[:, :, None])[:, :, 0]).T.flatten()

    def slowed(self, rate: Tensor, most: float) -> Tensor:
        """Return the rate with no mode decaying faster than ``most``. The state of rest stays the same."""
        return self.theta(self.of(rate) * (most / self.rates).clamp(max=1))


def euler(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float) -> Move:
    return Move(theta + dt * first, lambda last: dt / 2 * (last - first), lambda last: (first, first))


def runge_kutta(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float) -> Move:
    """Kutta's 3/8 rule, of order 4. Unlike the classical rule's, its error estimate sees pure forcing."""
    second = rate(t + dt / 3, theta + dt / 3 * first)
    third = rate(t + 2 * dt / 3, theta + dt * (second - first / 3))
    fourth = rate(t + dt, theta + dt * (first - second + third))
    new = theta + dt / 8 * (first + 3 * (second + third) + fourth)
    known = 3 * (second - third - fourth) - first
    return Move(new, lambda last: dt / 24 * (known + 4 * last), lambda last: (first, last))


def exponential(rate: RateFunction, t: float, theta: Tensor, first: Tensor, dt: float, modes: Modes) -> Move:
    """The 3/8 rule, whose stages also take the fast modes through three exponential steps of order 2.

    Those are Cox and Matthews's ETD2RK, without its last evaluation. A fast mode is stable at any dt, and
    keeps up with the slow ones, if its true rate is under twice the stated one.
    """
    fast, h = modes.rates * dt > _FAST, dt / 3
    z = (modes.rates * h).clamp(min=_FAST / 3)
    phi1 = -torch.expm1(-z) / z
    phi2 = (1 - phi1) / z
    slopes, moved, thirds = [modes.of(first)], torch.zeros_like(z), []
    forcing = h * slopes[0]  # h times the rate, without the known decay
    for stage, weights in enumerate(((1,), (-1, 3), (3, -3, 3)), start=1):
        plain = h * sum(weight * slope for weight, slope in zip(weights, slopes, strict=True))
        moved = (-z).exp() * moved + phi1 * forcing
        slopes.append(modes.of(rate(t + stage * h, theta + modes.theta(torch.where(fast, moved, plain)))))
        before, forcing = forcing, h * slopes[-1] + z * moved
        moved = moved + phi2 * (forcing - before)
        thirds.append(moved)
    k1, k2, k3, k4 = slopes
    moved = torch.where(fast, moved, dt / 8 * (k1 + 3 * (k2 + k3) + k4))

    def error(last: Tensor) -> Tensor:
        # A fast mode's error is the gap between its rate and its motion, for as long as it remembers. That
        # also shows where the drift holds a mode against the noise, so that its stated rate makes it lag.
        k5, (y1, y2, y3) = modes.of(last), thirds
        lag = (h * k5 - (3 * y3 - 4 * y2 + y1) / 2) / z
        return modes.theta(torch.where(fast, lag, dt / 24 * (3 * (k2 - k3 - k4) - k1 + 4 * k5)))

    def ends(last: Tensor) -> tuple[Tensor, Tensor]:
        # Rates magnify what is left of the fast modes, so those take the cubic through their four values.
        y1, y2, y3 = thirds
        start, end = (9 * y1 - 4.5 * y2 + y3) / dt, (4.5 * y1 - 9 * y2 + 5.5 * y3) / dt
        start, end = torch.where(fast, start, k1), torch.where(fast, end, modes.of(last))
        return modes.theta(start), modes.theta(end)

    return Move(theta + modes.theta(moved), error, ends)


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
    return Move(theta + move, lambda last: gap, lambda last: ((move + bulge) / dt, (move - bulge) / dt))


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
