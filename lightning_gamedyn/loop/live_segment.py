"""The θ that the solver is stepping, where torch and Lightning look for a model's parameters."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from lightning_gamedyn.flow import Network
from lightning_gamedyn.flow.path import DenseOutput


class LiveSegment(nn.Module):
    """A float64 copy of the last segment's parameters: a network's weights, or the built-in field's θ."""

    def __init__(self, network: Network | None) -> None:
        super().__init__()
        if network is None:
            self.field: nn.Module = nn.ParameterDict({"theta": torch.zeros(0, dtype=torch.float64)})
            return
        self.field = copy.deepcopy(network.module).train()
        for name in network.weights:
            self.field.get_parameter(name).requires_grad_()

    @torch.inference_mode(False)
    def show(self, chain: tuple[DenseOutput, ...], network: Network | None) -> None:
        """Take the values at a chain's end. Each parameter stays the object that the optimizer holds."""
        if network is None:
            values = {"theta": chain[-1].last if chain else torch.zeros(0)}
        else:
            values = network.moved(chain[-1].last) if chain else dict(network.weights)
        for name, value in values.items():
            parameter = self.field.get_parameter(name)
            parameter.data = value.to(parameter, copy=True)

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Like the solver, it is never cast, and stays off Apple's GPUs, which have no float64.
        device = convert(next(self.parameters()).new_zeros(0, dtype=torch.float32)).device
        return self if device.type == "mps" else super()._apply(lambda tensor: tensor.to(device))

    def state_dict(self, *args: Any, destination: Any = None, **kwargs: Any) -> Any:
        """Add nothing to the model's state, whose solution holds every θ."""
        return super().state_dict(*args, **kwargs) if destination is None else destination

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # The model has read the solution by now, and has shown it here. A strict load wants these keys.
        state.update(super().state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, *args)
