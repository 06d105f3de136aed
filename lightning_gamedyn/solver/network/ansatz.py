"""Any module as the field. Ĝ changes with θ, and K-FAC preconditions it (Martens and Grosse, 2015)."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_gamedyn.autodiff import recording
from lightning_gamedyn.flow.network import Network, NetworkSegment
from lightning_gamedyn.flow.segment import Scheme
from lightning_gamedyn.solver.ensemble import Ensemble
from lightning_gamedyn.solver.metric import PullbackMetric
from lightning_gamedyn.solver.problem import Problem
from lightning_gamedyn.solver.projection import MetricAt, Projection
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.velocity import Velocity

# Each sample costs a pass through the module in every product, and gives an equation for each dimension.
_FEWEST_SAMPLES, _EQUATIONS, _FACTOR_SAMPLES = 512, 2048, 1024
# More damping, or a looser solve (in tolerances), saves iterations. What it leaves undone is in the tails.
_DAMPING, _LINEAR_TOLERANCE = 1e-6, 0.4
# In a chunk. MLP's products take one stage of the ODE at a time, and that should stay in a CPU's cache.
_STAGE_ENTRIES, _GRAPH_ENTRIES = 2**18, 2**21
_KEPT_ENTRIES = 2**23  # whose activations, or whole autograd graph, are kept between products


class NetworkAnsatz:
    most_scored_dim = 0  # the score needs second derivatives, which cost several times what b does
    damping = _DAMPING

    def __init__(self, problem: Problem, network: Network) -> None:
        self.problem, self.network = problem, network
        self.linear_tolerance = _LINEAR_TOLERANCE * problem.tolerance
        stages = Scheme(problem.options.ode_method, problem.options.ode_steps).stages
        self.chunk_entries = _STAGE_ENTRIES * stages if network.mlp else _GRAPH_ENTRIES
        self.kept_chunks = _KEPT_ENTRIES // self.chunk_entries

    def sample_count(self, state: State) -> float:
        return max(_FEWEST_SAMPLES, _EQUATIONS / self.problem.sde.dim)

    def begin(self, velocity: Velocity, state: State) -> Projection:
        options = self.problem.options
        segment = NetworkSegment(velocity.frame, self.network, options.ode_steps, options.ode_method)
        return Projection(self, velocity, segment)

    def metric(self, projection: Projection) -> tuple[MetricAt, None]:
        velocity, network, group = projection.velocity, self.network, projection.group
        samples = replace(velocity.ensemble, x=velocity.s).leading(_FACTOR_SAMPLES)
        factors = partial(LayerFactors, network, samples, self.damping)
        # The factors change little in a segment, unless the hidden layers only come to matter on the way.
        first = cache(lambda: factors(velocity.s.new_zeros(projection.segment.size)))

        def at(theta: Tensor) -> PullbackMetric:
            plain = PullbackMetric(projection.evaluations.tangents(theta), projection.weight, group)
            if self.problem.options.linear_solver == "minres":
                return plain
            precondition = factors(theta) if network.starts_at_zero else first()
            return replace(plain, damping=precondition.damping, precondition=precondition)

        return at, None


class LayerFactors:
    """A linear layer's block of Ĝ is taken as its inputs' covariance times that of the output's slopes in it.

    Weights outside linear layers are left as they are.
    """

    def __init__(self, network: Network, samples: Ensemble, least: float, theta: Tensor) -> None:
        self.network, self.inverses, weight = network, {}, samples.weight[:, None]
        damping = {name: torch.full_like(w, least) for name, w in network.weights.items()}
        with recording():
            output, layers = _traced(network, theta, samples.x)
            for prefix, (inputs, result) in layers.items():
                slope = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
                slopes = [slope(y, result)[0] for y in output]
                if f"{prefix}bias" in network.weights:
                    inputs = nn.functional.pad(inputs, (0, 1), value=1.0)
                of_slopes = torch.stack([a.T @ (weight * a) for a in slopes]).sum(0)
                of_inputs, of_slopes = samples.group.sums(inputs.T @ (weight * inputs), of_slopes)
                # Each layer is damped in proportion to its own effect on the output.
                effect = (of_slopes.trace() / len(output)).clamp(min=1)
                self.inverses[prefix] = (
                    _inverse(of_inputs, least),
                    _inverse(of_slopes / effect, least) / effect,
                )
                for name in {f"{prefix}weight", f"{prefix}bias"} & damping.keys():
                    damping[name] *= effect
        self.damping = torch.cat([part.flatten() for part in damping.values()])

    def __call__(self, b: Tensor) -> Tensor:
        parts = dict(zip(self.network.weights, self.network.split(b), strict=True))
        for prefix, (inputs, outputs) in self.inverses.items():
            names = [name for name in (f"{prefix}weight", f"{prefix}bias") if name in parts]
            blocks = [parts[name].view(len(outputs), -1) for name in names]
            solved = outputs @ torch.cat(blocks, dim=1) @ inputs
            parts.update(zip(names, solved.split([block.shape[1] for block in blocks], dim=1), strict=True))
        return torch.cat([part.flatten() for part in parts.values()])


def _traced(network: Network, theta: Tensor, s: Tensor) -> tuple[Tensor, dict[str, tuple[Tensor, Tensor]]]:
    """Return the field summed over the points, and the input and output of each trained linear layer."""
    seen = {}

    def note(prefix: str, layer: nn.Module, inputs: Any, output: Tensor) -> None:
        if f"{prefix}weight" in network.weights and inputs[0].shape[:-1] == (len(s),):
            seen[prefix] = inputs[0].detach(), output

    with ExitStack() as hooks:
        for name, layer in network.module.named_modules():
            if isinstance(layer, nn.Linear):
                hooks.enter_context(layer.register_forward_hook(partial(note, f"{name}.".lstrip("."))))
        return network.evaluate(s.new_tensor(0.5), s.clone(), theta.clone().requires_grad_()).sum(0), seen


def _inverse(moment: Tensor, damping: float) -> Tensor:
    return torch.linalg.inv_ex(moment + damping**0.5 * torch.ones_like(moment[0]).diag())[0]
