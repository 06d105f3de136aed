"""One Euler step of ``MLP``, with its derivatives written out on activations that are computed once.

Autograd gives the same through ``AutogradEvaluation``, in about three times as long.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from lightning_gamedyn.flow.autograd_evaluation import AutogradEvaluation
from lightning_gamedyn.flow.jacobians import inverted, times
from lightning_gamedyn.flow.segment import Divergence, Segment, Tangent


class Pass:
    """Tanh layers and a linear one on ``(n, d)`` points. ``weights`` alternates matrices and biases."""

    def __init__(self, weights: list[Tensor], s: Tensor) -> None:
        self.shapes, self.matrices, self.inputs = [w.shape for w in weights], weights[::2], [s]
        for matrix, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
            # tanh, by a function that is several times quicker on a CPU
            doubled = torch.addmm(bias, self.inputs[-1], matrix.T, alpha=2, beta=2)
            self.inputs.append(doubled.sigmoid_().mul_(2).sub_(1))
        self.output = torch.addmm(weights[-1], self.inputs[-1], weights[-2].T)
        self.slopes = [torch.addcmul(s.new_ones(()), h, h, value=-1) for h in self.inputs[1:]]

    @cached_property
    def gradients(self) -> list[Tensor]:
        """Each hidden layer's slopes in the point, and then the output's, as ``[input, point, unit]``."""
        found, inner = [], self.matrices[0].T[:, None]
        for slope, matrix in zip(self.slopes, self.matrices[1:], strict=True):
            found.append(inner * slope)
            inner = found[-1] @ matrix.T
        return [*found, inner]

    def push(self, step: Tensor) -> Tensor:
        parts = step.split([shape.numel() for shape in self.shapes])
        change = None
        for k, (h, matrix) in enumerate(zip(self.inputs, self.matrices, strict=True)):
            own = torch.addmm(parts[2 * k + 1], h, parts[2 * k].view_as(matrix).T)
            change = own if change is None else own.addmm_(change.mul_(self.slopes[k - 1]), matrix.T)
        assert change is not None
        return change

    def pull(self, v: Tensor, on_gradient: Tensor | None = None) -> Tensor:
        """Return the VJP of the output, and of its gradient if that has a cotangent too."""
        parts = []
        for k in reversed(range(len(self.matrices))):
            on_matrix = v.T @ self.inputs[k]
            if on_gradient is not None and k == 0:
                on_matrix += on_gradient.sum(1).T
            elif on_gradient is not None:
                on_matrix.addmm_(on_gradient.flatten(0, 1).T, self.gradients[k - 1].flatten(0, 1))
            parts += [v.sum(0), on_matrix.flatten()]
            if k == 0:
                break
            v = (v @ self.matrices[k]).mul_(self.slopes[k - 1])
            if on_gradient is not None:
                on_gradient = on_gradient @ self.matrices[k]
                # tanh'' = -2 tanh tanh', and the gradient already holds tanh'.
                v.addcmul_((on_gradient * self.gradients[k - 1]).sum(0), self.inputs[k], value=-2)
                on_gradient *= self.slopes[k - 1]
        return torch.cat(parts[::-1])


class PerceptronEvaluation(AutogradEvaluation):
    """What the weak form needs is written out. The score is left to autograd."""

    def __init__(self, segment: Segment, s: Tensor, weights: Callable[[Tensor], list[Tensor]]) -> None:
        super().__init__(segment, s)
        self.weights = weights
        self._last: tuple[Tensor, Pass] | None = None
        self.gate = segment.frame.gate(s) if segment.frame.walled else 1.0

    def linearise(self, theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        shift, jacobian = self._mapped(self._pass(theta))
        return shift, times(jacobian)

    def divergence(self, theta: Tensor, weight: Tensor, cross: Tensor | None = None) -> Divergence:
        frame, layers = self.segment.frame, self._pass(theta)
        shift, jacobian = self._mapped(layers)
        inverse = inverted(jacobian).nan_to_num(0, 0, 0)
        cotangent = inverse * weight[:, None]  # [point, input, output]
        cotangent = cotangent if cross is None else cotangent + inverse @ cross.mT
        rise = frame.gate_derivatives(self.s)[0] if frame.walled else 0.0
        on_gradient = (cotangent.transpose(0, 1) * self.gate).contiguous()
        b = layers.pull(cotangent.diagonal(dim1=1, dim2=2) * rise, on_gradient)
        return Divergence(shift, times(jacobian), b)

    def tangent(self, theta: Tensor) -> Tangent:
        layers = self._pass(theta)
        return Tangent(lambda step: layers.push(step) * self.gate, lambda v: layers.pull(v * self.gate))

    @cached_property
    def _at_rest(self) -> tuple[Tensor, Tensor]:
        layers = Pass(self.weights(self.s.new_zeros(self.segment.size)), self.s)
        return layers.output, layers.gradients[-1]

    def _pass(self, theta: Tensor) -> Pass:
        # The metric and b are asked for at the same θ.
        if self._last is None or self._last[0] is not theta:
            self._last = theta, Pass(self.weights(theta), self.s)
        return self._last[1]

    def _mapped(self, layers: Pass) -> tuple[Tensor, Tensor]:
        frame, v = self.segment.frame, layers.output - self._at_rest[0]
        jacobian = ((layers.gradients[-1] - self._at_rest[1]) * self.gate).permute(1, 2, 0)
        jacobian.diagonal(dim1=1, dim2=2).add_(
            1 + frame.gate_derivatives(self.s)[0] * v if frame.walled else 1
        )
        return v * self.gate, jacobian
