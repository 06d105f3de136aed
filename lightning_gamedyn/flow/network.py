"""Segments whose field is any ``nn.Module``, differentiated by autograd."""

import copy
import inspect
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from lightning_gamedyn.arguments import whole
from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.jacobians import inverted, times
from lightning_gamedyn.flow.segment import Divergence, Segment, Tangent


class MLP(nn.Module):
    """The paper's field: tanh layers, three of 64 by default. It takes its dimension from the game."""

    def __init__(self, width: int = 64, depth: int = 3) -> None:
        """Set the size.

        Args:
            width: The units in each hidden layer.
            depth: The number of hidden layers.
        """
        super().__init__()
        self.width, self.depth = whole("width", width), whole("depth", depth)

    def build(self, dim: int, seed: int) -> nn.Module:
        generator = torch.Generator().manual_seed(seed)
        sizes = [dim, *[self.width] * self.depth, dim]
        layers: list[nn.Module] = []
        for inputs, outputs in zip(sizes, sizes[1:], strict=False):
            layer = nn.utils.skip_init(nn.Linear, inputs, outputs, dtype=torch.float64)
            nn.init.normal_(layer.weight, std=inputs**-0.5, generator=generator)
            nn.init.normal_(layer.bias, std=0.5, generator=generator)
            layers += [layer, nn.Tanh()]
        for parameter in layers[-2].parameters():
            nn.init.zeros_(parameter)
        return nn.Sequential(*layers[:-1])


class Network:
    """A float64 copy of a module, as a function of a flat offset θ from its weights."""

    def __init__(
        self, field: nn.Module, dim: int, seed: int = 0, weights: dict[str, Tensor] | None = None
    ) -> None:
        self.mlp = {"width": field.width, "depth": field.depth} if isinstance(field, MLP) else None
        self.module = (
            (field.build(dim, seed) if isinstance(field, MLP) else copy.deepcopy(field)).double().eval()
        )
        self.module.cpu()
        if weights is not None:
            try:
                self.module.load_state_dict(weights)
            except RuntimeError as error:
                raise InputError(f"field is not the module that this run was fitted with: {error}") from None
        self.weights = {name: p for name, p in self.module.named_parameters() if p.requires_grad}
        self.module.requires_grad_(False)
        self.sizes = [weight.numel() for weight in self.weights.values()]
        arguments = inspect.signature(self.module.forward).parameters.values()
        self.takes_time = (
            sum(a.default is a.empty and a.kind == a.POSITIONAL_OR_KEYWORD for a in arguments) == 2
        )
        self.starts_at_zero = not self._probe(dim).any()

    def _probe(self, dim: int) -> Tensor:
        points = torch.randn(64, dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        remedy = (
            f"Give a module with parameters whose forward(x) or forward(t, x) maps (n, {dim}) to (n, {dim})."
        )
        try:
            output = self.module(*self.inputs(points.new_tensor(0.5), points))
        except (RuntimeError, TypeError) as error:
            raise InputError(f"field failed on points of shape (64, {dim}): {error} {remedy}") from None
        if not self.sizes or not isinstance(output, Tensor) or output.shape != points.shape:
            raise InputError(f"field, a {type(self.module).__name__}, does not suit the game. {remedy}")
        return output

    def to(self, device: torch.device | str) -> "Network":
        self.module.to(device)
        self.weights = {name: self.module.get_parameter(name) for name in self.weights}
        return self

    def inputs(self, time: Tensor, s: Tensor) -> tuple[Tensor, ...]:
        return (time, s) if self.takes_time else (s,)

    def evaluate(self, time: Tensor, s: Tensor, theta: Tensor) -> Tensor:
        offsets = zip(self.weights.items(), theta.split(self.sizes), strict=True)
        weights = {name: weight + offset.view_as(weight) for (name, weight), offset in offsets}
        return torch.func.functional_call(self.module, weights, self.inputs(time, s))

    def __call__(self, time: Tensor, s: Tensor, theta: Tensor) -> Tensor:
        v = self.evaluate(time, s, theta)
        # Taking off the first weights' output makes every new segment the identity.
        return v if self.starts_at_zero else v - self.module(*self.inputs(time, s))


class NetworkSegment(Segment):
    def __init__(self, frame: Frame, network: Network, steps: int) -> None:
        super().__init__(frame)
        self.network, self.steps = network, steps
        self.size = sum(network.sizes)
        self.width = 4 * steps * round(self.size**0.5)

    def shift(self, s: Tensor, theta: Tensor) -> Tensor:
        def velocity(time: Tensor, moved: Tensor) -> Tensor:
            v = self.network(time, s + moved, theta)
            return v * self.frame.gate(s + moved) if self.frame.walled else v

        grid = torch.linspace(0, 1, self.steps + 1, dtype=s.dtype, device=s.device)
        return odeint(velocity, torch.zeros_like(s), grid, method="rk4")[-1]

    def patch(self, s: Tensor) -> "AutogradPatch":
        return AutogradPatch(self, s)


class AutogradPatch:
    def __init__(self, segment: Segment, s: Tensor) -> None:
        self.segment, self.s = segment, s

    def differentiate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        keep = torch.is_grad_enabled() and (self.s.requires_grad or theta.requires_grad)
        with recording():
            shift, jacobian = self._jacobian(_leaf(self.s), theta.clone(), keep)
        return (shift, jacobian) if keep else (shift.detach(), jacobian.detach())

    def linearise(self, theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        shift, jacobian = self.differentiate(theta)
        return shift, times(jacobian)

    def transport(self, theta: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        keep = torch.is_grad_enabled() and self.s.requires_grad
        with recording():
            s = _leaf(self.s)
            shift, jacobian = self._jacobian(s, theta.clone(), True)
            volume = torch.linalg.slogdet(jacobian)[1].sum() + 0 * s.sum()
            (rise,) = torch.autograd.grad(volume, s, create_graph=keep)
        if not keep:
            shift, jacobian = shift.detach(), jacobian.detach()
        return shift, jacobian, torch.linalg.solve_ex(jacobian.mT, score - rise)[0]

    def divergence(self, theta: Tensor, weight: Tensor, cross: Tensor | None = None) -> Divergence:
        with recording():
            theta = theta.clone().requires_grad_()
            shift, jacobian = self.differentiate(theta)
            whole = weight.diag_embed() if cross is None else weight.diag_embed() + cross
            cotangent = whole @ inverted(jacobian.detach()).nan_to_num(0, 0, 0).mT
            (b,) = torch.autograd.grad(jacobian, theta, cotangent)
        return Divergence(shift.detach(), times(jacobian.detach()), b)

    def tangent(self, theta: Tensor) -> Tangent:
        # The VJP is linear in its cotangent, so differentiating it gives the JVP from the same graph.
        with recording():
            theta = theta.detach().clone().requires_grad_()
            shift = self.segment.shift(self.s.clone(), theta)
            cotangent = torch.zeros_like(shift, requires_grad=True)
            (pulled,) = torch.autograd.grad(shift, theta, cotangent, create_graph=True)
        return Tangent(
            push=lambda step: torch.autograd.grad(pulled, cotangent, step, retain_graph=True)[0],
            pull=lambda v: torch.autograd.grad(shift, theta, v, retain_graph=True)[0],
        )

    def _jacobian(self, s: Tensor, theta: Tensor, keep: bool) -> tuple[Tensor, Tensor]:
        shift = self.segment.shift(s, theta)
        rows = [
            torch.autograd.grad(y, s, retain_graph=True, create_graph=keep)[0] for y in (s + shift).sum(0)
        ]
        return shift, torch.stack(rows, dim=1)


def _leaf(x: Tensor) -> Tensor:
    return x if x.requires_grad else x.clone().requires_grad_()
