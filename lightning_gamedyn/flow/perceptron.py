"""The derivatives of an ``MLP`` segment, written out on activations that are computed once for each θ.

Autograd gives the same through ``Evaluation``, in several times as long. In this file the point is
always the last index, which makes the products with few rows and the sums over points quickest.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.flow.evaluation import Evaluation, Linearised, Tangent, inverted, times
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.segment import Scheme, Segment

Weights = list[Tensor]  # each layer's matrix, and then its bias
_MOST_SUMMED = 4  # columns. With so few, float32 BLAS is slower than a pass over the memory for each.


class Pass:
    """Tanh layers and a linear one, on ``(d, n)`` points."""

    def __init__(self, weights: Weights, s: Tensor) -> None:
        self.matrices = weights[::2]
        self.inputs = [s]
        for matrix, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
            # tanh, by a function that is several times quicker on a CPU
            doubled = torch.addmm(2 * bias[:, None], matrix, self.inputs[-1], alpha=2)
            self.inputs.append(torch.add(s.new_full((), -1), doubled.sigmoid_(), alpha=2))
        self.output = torch.addmm(weights[-1][:, None], weights[-2], self.inputs[-1])

    def push(self, step: Weights) -> Tensor:
        change = _thin_product(step[0], self.inputs[0]).add_(step[1][:, None])
        for k, h in enumerate(self.inputs[1:], start=1):
            own = torch.addmm(step[2 * k + 1][:, None], step[2 * k], h)
            change = own.addmm_(self.matrices[k], _times_slope(change, h))
        return change

    def pull(self, total: Weights, v: Tensor, *second_order: Tensor) -> None:
        """Add the VJP in the weights to ``total``. The other arguments are those of ``_backwards``."""
        for k, on_units, on_gradient in self._backwards(v, *second_order):
            total[2 * k].addmm_(on_units, self.inputs[k].T)
            total[2 * k + 1] += on_units.sum(1)
            if on_gradient is not None and k == 0:
                total[0] += on_gradient.sum(2)
            elif on_gradient is not None:
                total[2 * k].addmm_(on_gradient.flatten(1), second_order[k].flatten(1).T)

    def pull_to_point(self, v: Tensor, *second_order: Tensor) -> Tensor:
        *_, (_, on_first, _) = self._backwards(v, *second_order)
        return self.matrices[0].T @ on_first

    def _backwards(
        self, v: Tensor, on_gradient: Tensor | None = None, *gradients: Tensor
    ) -> Iterator[tuple[int, Tensor, Tensor | None]]:
        """From cotangents of the output and of its gradient, give those of each layer before its tanh."""
        for k in range(len(self.matrices) - 1, 0, -1):
            yield k, v, on_gradient
            v = _times_slope(_thin_product(self.matrices[k].T, v), self.inputs[k])
            if on_gradient is not None:
                on_gradient = torch.tensordot(self.matrices[k].T, on_gradient, 1)
                # tanh'' = -2 tanh tanh', and the gradient already holds tanh'.
                v.addcmul_((on_gradient * gradients[k - 1]).sum(1), self.inputs[k], value=-2)
                _times_slope(on_gradient, self.inputs[k][:, None])
        yield 0, v, on_gradient


class Sloped:
    """A pass with its slopes in the point, each hidden layer's and the output's: ``[unit, input, point]``."""

    def __init__(self, weights: Weights, s: Tensor) -> None:
        self.layers, self.gradients = Pass(weights, s), list[Tensor]()
        inner = weights[0][:, :, None]
        for h, matrix in zip(self.layers.inputs[1:], weights[2::2], strict=True):
            self.gradients.append(torch.ops.aten.tanh_backward(inner, h[:, None]))
            inner = torch.tensordot(matrix, self.gradients[-1], 1)
        self.gradients.append(inner)


class Stage:
    """One call of the field: the network at θ, less the network at 0, times the walls' gate."""

    def __init__(self, frame: Frame, moved: Sloped, first: Sloped, sensitivity: Tensor) -> None:
        self.moved, self.first, self.sensitivity = moved, first, sensitivity
        self.gate, self.rise, self.bend = (part.T for part in frame.gates(moved.layers.inputs[0].T))
        self.v = moved.layers.output - first.layers.output
        self.gradient = moved.gradients[-1] - first.gradients[-1]
        self.jacobian = self.gate[:, None] * self.gradient
        self.jacobian.diagonal().add_((self.rise * self.v).T)

    def pull(self, total: Weights, on_field: Tensor, on_jacobian: Tensor) -> None:
        v = self.gate * on_field + self.rise * on_jacobian.diagonal().T
        self.moved.layers.pull(total, v, self.gate[:, None] * on_jacobian, *self.moved.gradients)

    def pull_to_sources(self, on_jacobian: Tensor) -> Tensor:
        """Return the VJP of the field's Jacobian through the stage's point, in all that moves that point."""
        diagonal = on_jacobian.diagonal().T
        cotangents = self.rise * diagonal, self.gate[:, None] * on_jacobian
        moved, first = (p.layers.pull_to_point(*cotangents, *p.gradients) for p in (self.moved, self.first))
        through_gate = self.rise * (on_jacobian * self.gradient).sum(1) + self.bend * diagonal * self.v
        return (self.sensitivity * (moved - first + through_gate)[:, None, None]).sum(0)


class Integral(NamedTuple):
    """A sensitivity is ``[output, source, input, point]``.

    Source 0 is the starting point, and source k + 1 is a velocity that is added to stage k.
    """

    shift: Tensor  # (n, d)
    sensitivity: Tensor
    stages: list[Stage]

    @property
    def jacobian(self) -> Tensor:
        return self.sensitivity[:, 0].permute(2, 0, 1)

    def on_stages(self, on_jacobian: Tensor) -> list[Tensor]:
        """From a cotangent of the map's Jacobian, return that of the field's Jacobian at each stage."""
        # A change in the latter adds a velocity, in proportion to the stage's sensitivity to the start.
        return [
            _product(_product(after.transpose(0, 1), on_jacobian), stage.sensitivity[:, 0].transpose(0, 1))
            for after, stage in zip(self.sensitivity.unbind(1)[1:], self.stages, strict=True)
        ]


class PerceptronEvaluation(Evaluation):
    """What must itself be differentiated is left to autograd."""

    def __init__(
        self, segment: Segment, s: Tensor, scheme: Scheme, first: Weights, split: Callable[[Tensor], Weights]
    ) -> None:
        super().__init__(segment.shift, s)
        self.frame, self.scheme, self.first, self.split = segment.frame, scheme, first, split
        self._theta: Tensor | None = None  # that of the last integral. The metric and b ask for the same one.

    def differentiate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_recorded(theta):
            return super().differentiate(theta)
        integral = self._integrate(theta)
        return integral.shift, integral.jacobian

    def transport(self, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self._is_recorded(theta):
            return super().transport(theta, score)
        integral = self._integrate(theta)
        transposed = inverted(integral.jacobian).mT  # which is also the slope of log det J in J
        pairs = zip(integral.stages, integral.on_stages(transposed.permute(1, 2, 0)), strict=True)
        rise = torch.stack([stage.pull_to_sources(cotangent)[0] for stage, cotangent in pairs]).sum(0)
        return integral.shift, integral.jacobian, times(transposed)(score - rise.T)

    def divergence(self, theta: Tensor, weight: Tensor, cross: Tensor | None = None) -> Linearised:
        integral = self._integrate(theta)
        transposed = inverted(integral.jacobian).nan_to_num(0, 0, 0).mT
        cotangent = weight[:, :, None] * transposed
        cotangent = cotangent if cross is None else cotangent + cross @ transposed
        on_stages = integral.on_stages(cotangent.permute(1, 2, 0))
        on_sources = torch.zeros_like(integral.sensitivity[0])
        b = torch.zeros_like(theta)
        for k, stage in reversed(list(enumerate(integral.stages))):
            stage.pull(self.split(b), on_sources[k + 1], on_stages[k])
            if k > 0:  # θ moves the point of every stage but the first
                on_sources += stage.pull_to_sources(on_stages[k])
        return Linearised(integral.shift, times(integral.jacobian), b)

    def tangent(self, theta: Tensor) -> Tangent:
        if self._theta is not theta:
            self._integrate(theta)
        return self._tangent

    @cached_property
    def _first_at_start(self) -> Sloped:
        return Sloped(self.first, self.s.T.contiguous())

    @torch.no_grad()
    def _integrate(self, theta: Tensor) -> Integral:
        """Integrate the points together with their sensitivity, which gives that of the discrete map."""
        weights = [first + offset for first, offset in zip(self.first, self.split(theta), strict=True)]
        count, dim = self.s.shape
        stages: list[Stage] = []

        def velocity(time: Tensor, state: Tensor) -> Tensor:
            s = state[:, 0] + self.s.T
            first = Sloped(self.first, s) if stages else self._first_at_start
            stage = Stage(self.frame, Sloped(weights, s), first, _sensitivity(state))
            stages.append(stage)
            rate = _product(stage.jacobian, state)
            rate[:, 0] = stage.gate * stage.v
            _sensitivity(rate)[:, len(stages)].diagonal().add_(1)
            return rate

        state = self.s.new_zeros(dim, 1 + (1 + self.scheme.stages) * dim, count)
        _sensitivity(state)[:, 0].diagonal().add_(1)
        state = self.scheme.integrate(velocity, state)
        integral = Integral(state[:, 0].T, _sensitivity(state), stages)
        self._theta, self._tangent = theta, _tangent(integral, self.split, len(theta))
        return integral


def _tangent(integral: Integral, split: Callable[[Tensor], Weights], size: int) -> Tangent:
    """Return the JVP and the VJP in θ, which keep only the activations and a small matrix for each stage."""
    passes = [stage.moved.layers for stage in integral.stages]
    effects = integral.sensitivity[:, 1:] * torch.stack([stage.gate for stage in integral.stages])

    def push(step: Tensor) -> Tensor:
        parts = split(step)
        return (effects * torch.stack([layers.push(parts) for layers in passes])).sum((1, 2)).T

    def pull(v: Tensor) -> Tensor:
        total = v.new_zeros(size)
        parts = split(total)
        for layers, on_output in zip(passes, (effects * v.T[:, None, None]).sum(0), strict=True):
            layers.pull(parts, on_output)
        return total

    return Tangent(push, pull)


def _sensitivity(state: Tensor) -> Tensor:
    return state[:, 1:].unflatten(1, (-1, len(state)))


def _product(a: Tensor, b: Tensor) -> Tensor:
    """Multiply two matrices at each point."""
    total = a[:, 0, None] * b[0]
    for j in range(1, len(b)):
        total.addcmul_(a[:, j, None], b[j])
    return total


def _thin_product(matrix: Tensor, points: Tensor) -> Tensor:
    return _product(matrix, points) if len(points) <= _MOST_SUMMED else matrix @ points


def _times_slope(v: Tensor, tanh: Tensor) -> Tensor:
    """Multiply by 1 − tanh², in place and in one pass over the memory."""
    return torch.ops.aten.tanh_backward.grad_input(v, tanh, grad_input=v)
