"""Rest points on a kink of a payoff, such as a capacity, where the drift jumps across 0 without meeting it.

The jump is replaced by a ramp, the payoff's difference quotient over a narrow window, and the ramp's roots
are followed as the window closes.
"""

import torch
from torch import Tensor

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.equilibria.field import BLUR, HUGE, SAME, Field
from lightning_gamedyn.equilibria.newton import solve
from lightning_gamedyn.equilibria.starts import carried_along

# Half-widths, in box widths. Below the last, rounding in the payoffs would spoil the quotient.
WINDOWS = tuple(BLUR * 10**decade for decade in (4, 3, 2, 1, 0))

_LINES, _PIECES, _ZOOMS = 48, 16, 7
_MARGIN = 0.1
_NUDGE = 0.01


def jumps(field: Field, points: Tensor) -> Tensor:
    """Return the ``(k, dim)`` sizes of the drift's jumps on lines that run along each axis through points."""
    dim = points.shape[1]
    count = dim * max(2, _LINES // dim)
    lines = torch.arange(count, device="cpu")
    ends = points[lines * len(points) // count]
    axis = (lines % dim)[:, None] == lines[:dim]
    low, high = field.moved(points.amin(0), -_MARGIN), field.moved(points.amax(0), _MARGIN)
    a, b = torch.where(axis, low, ends), torch.where(axis, high, ends)
    along = torch.linspace(0, 1, _PIECES + 1, dtype=torch.float64, device="cpu")[:, None, None]
    size = field.drift(ends).abs().nan_to_num(0.0).quantile(0.9, dim=0).clamp(min=1e-300)
    seen = []
    for _ in range(_ZOOMS):
        x = torch.lerp(a, b, along)
        # An infinite slope at a wall is no jump.
        drift = field.drift(x)
        steps = drift.masked_fill(drift.abs() >= HUGE, torch.nan).diff(dim=0).nan_to_num(0.0)
        excess = (steps - steps.median(0).values).abs()
        piece = (excess / size).amax(2).argmax(0)
        a, b = x[piece, lines], x[piece + 1, lines]
        seen.append(excess[piece, lines])
    # Under the lens a smooth drift flattens and a pole grows. A jump keeps its size.
    steady = ((seen[-1] / seen[-3] - 1).abs() < 0.1) & (seen[-1] > 1e-5 * size)
    return torch.where(steady, seen[-1], 0)[steady.any(1)]


class Ramped(Field):
    """A field in which the coordinates that jump have a ramp instead."""

    def __init__(self, field: Field, jump: Tensor, window: float) -> None:
        super().__init__(field.sde, field.t, field.centre - field.width / 2, field.centre + field.width / 2)
        self.jump, self.window = jump, window
        self.columns = jump.nonzero()[:, 0].tolist()

    def _window_ends(self, x: Tensor, column: int) -> Tensor:
        step = torch.zeros_like(self.width)
        step[column] = self.window
        return torch.stack([self.moved(x, step), self.moved(x, -step)]).reshape(2, -1, len(step))

    def _payoff(self, ends: Tensor, column: int) -> Tensor:
        payoffs = self.sde.drift.payoffs_on_leaving(ends.mean(0).repeat(2, 1), ends.flatten(0, 1), self.t)
        return payoffs[:, self.sde.drift.owners[column]].reshape(2, -1)

    def drift(self, x: Tensor) -> Tensor:
        drift = super().drift(x)
        for column in self.columns if x.numel() else []:
            ends = self._window_ends(x, column)
            quotient = self._payoff(ends, column).diff(dim=0) / ends[:, :, column].diff(dim=0)
            drift[..., column] = quotient.reshape(x.shape[:-1])
        return drift

    def slopes(self, x: Tensor) -> Tensor:
        slopes = super().slopes(x)
        for column in self.columns if x.numel() else []:
            with recording():
                ends = self._window_ends(x, column).clone().requires_grad_()
                (gradients,) = torch.autograd.grad(self._payoff(ends, column).diff(dim=0).sum(), ends)
            quotient = gradients.sum(0) / ends.detach()[:, :, column, None].diff(dim=0)
            slopes[..., column, :] = (quotient * self.width).nan_to_num(0.0, 0.0, 0.0).reshape(x.shape)
        return slopes

    def resolution(self, x: Tensor) -> Tensor:
        return super().resolution(x).clamp(min=SAME)

    def on_ramp(self, x: Tensor) -> Tensor:
        """Return ``(n, dim, dim)``: whether drift ``i`` is crossing a jump as strategy ``j`` moves."""
        return (self.slopes(x) - super().slopes(x)).abs() * self.window > 1e-3 * self.jump[:, None]

    def closing(self, x: Tensor, window: float) -> Tensor:
        """Return where the roots ``x`` will be for a narrower window. They move in proportion to it."""
        nudged, _ = solve(Ramped(self, self.jump, (1 - _NUDGE) * self.window), x)
        return self.moved(x, (nudged - x) / self.width * (1 - window / self.window) / _NUDGE)


def ramp_roots(field: Field, jump: Tensor, starts: Tensor) -> tuple[Ramped, Tensor]:
    """Return the field with the steepest ramps, and its roots that lie on one."""
    x = starts[:0]
    for stage, window in enumerate(WINDOWS):
        ramped = Ramped(field, jump, window)
        # The widest window blurs kinks that are close together, so the next starts afresh as well.
        if stage < 2:
            x = torch.cat([x, starts, carried_along(ramped, starts[:32])])
        x, converged = solve(ramped, x)
        x = x[converged]
        if window != WINDOWS[-1]:
            x = ramped.closing(x, WINDOWS[stage + 1])
    crossing = ramped.on_ramp(x)
    # Where one kink turns several drifts at once, their ramps need not agree on which side a point is.
    return ramped, x[crossing.flatten(1).any(1) & (crossing.sum(1) <= 1).all(1)]
