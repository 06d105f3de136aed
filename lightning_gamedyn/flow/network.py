"""Segments whose field is any ``nn.Module``."""

import copy
import inspect

import torch
from torch import Tensor, nn

from lightning_gamedyn.arguments import whole
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.flow.evaluation import Evaluation
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.perceptron import Pass, PerceptronEvaluation
from lightning_gamedyn.flow.segment import Scheme, Segment

# On the output layer's first weights. With large ones a small change in any layer moves the field, so the map
# stays close to linear in θ, and Ĝ close to constant. From zero, steps are several times shorter.
_OUTPUT_GAIN = 300.0
# The first layer's units range in steepness, as powers of 2, and bend out to about this many spreads. With
# all of them near the centre, conjugate gradient takes hundreds of iterations to move a far tail.
_INPUT_GAINS, _REACH = (-1.5, 1.0), 6.0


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
        first, offsets, *_, last, bias = nn.Sequential(*layers).parameters()
        gains = torch.logspace(*_INPUT_GAINS, self.width, base=2, dtype=torch.float64)
        first.data *= gains[:, None]
        offsets.data *= _REACH * gains
        last.data *= _OUTPUT_GAIN
        bias.data.zero_()
        return nn.Sequential(*layers[:-1])


class Network:
    """A float64 copy of a module, as a function of a flat offset θ from its weights."""

    def __init__(
        self, field: nn.Module, dim: int, seed: int = 0, weights: dict[str, Tensor] | None = None
    ) -> None:
        self.mlp = {"width": field.width, "depth": field.depth} if isinstance(field, MLP) else None
        module = field.build(dim, seed) if isinstance(field, MLP) else copy.deepcopy(field)
        self.module = module.double().eval().cpu()
        if weights is not None:
            try:
                self.module.load_state_dict(weights)
            except RuntimeError as error:
                raise InputError(f"field is not the module that this run was fitted with: {error}") from None
        self.weights = {name: p for name, p in self.module.named_parameters() if p.requires_grad}
        self.module.requires_grad_(False)
        self.sizes = [weight.numel() for weight in self.weights.values()]
        arguments = inspect.signature(self.module.forward).parameters.values()
        required = [a for a in arguments if a.default is a.empty and a.kind == a.POSITIONAL_OR_KEYWORD]
        self.takes_time = len(required) == 2
        self.starts_at_zero = not self._probe(dim).any()

    def _probe(self, dim: int) -> Tensor:
        points = torch.randn(64, dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        shape = f"(n, {dim})"
        remedy = f"Give a module with parameters whose forward(x) or forward(t, x) maps {shape} to {shape}."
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

    def split(self, theta: Tensor) -> list[Tensor]:
        """Return views of θ in the shapes of the weights."""
        parts = zip(theta.split(self.sizes), self.weights.values(), strict=True)
        return [part.view_as(weight) for part, weight in parts]

    def moved(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the weights at θ, in its precision."""
        offsets = zip(self.weights.items(), self.split(theta), strict=True)
        return {name: weight.to(theta.dtype) + offset for (name, weight), offset in offsets}

    def evaluate(self, time: Tensor, s: Tensor, theta: Tensor) -> Tensor:
        return torch.func.functional_call(self.module, self.moved(theta), self.inputs(time, s))

    def __call__(self, time: Tensor, s: Tensor, theta: Tensor) -> Tensor:
        # Taking off the first weights' output makes every new segment the identity.
        if self.mlp:
            moved, first = (Pass(list(each.values()), s.T) for each in (self.moved(theta), self.weights))
            return (moved.output - first.output).T
        v = self.evaluate(time, s, theta)
        return v if self.starts_at_zero else v - self.module(*self.inputs(time, s))


class NetworkSegment(Segment):
    def __init__(self, frame: Frame, network: Network, steps: int, method: str = "rk4") -> None:
        super().__init__(frame)
        self.network, self.steps, self.method = network, steps, method
        self.size = sum(network.sizes)
        self.scheme = Scheme(method, steps)
        self.width = self.scheme.stages * round(self.size**0.5)

    def shift(self, s: Tensor, theta: Tensor) -> Tensor:
        def velocity(time: Tensor, moved: Tensor) -> Tensor:
            return self.frame.gated(self.network(time, s + moved, theta), s + moved)

        return self.scheme.integrate(velocity, torch.zeros_like(s))

    def in_float32(self) -> "NetworkSegment":
        network = copy.deepcopy(self.network)
        network.module.float()
        return NetworkSegment(self.frame.in_float32(), network, self.steps, self.method)

    def evaluation(self, s: Tensor) -> Evaluation:
        network = self.network
        if network.mlp:
            return PerceptronEvaluation(self, s, self.scheme, list(network.weights.values()), network.split)
        return super().evaluation(s)
