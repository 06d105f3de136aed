"""Storing a class's attributes under fixed keys."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Data = dict[str, Any]
Device = torch.device | str


class Record:
    """The keys under which a class's attributes are stored, as data that loads with ``weights_only``.

    An attribute is named as its key, unless it is given as ``key="attribute"``.
    """

    def __init__(self, kind: Callable[..., Any], keys: str, **renamed: str) -> None:
        self.kind, self.attributes = kind, {key: key for key in keys.split()} | renamed

    def write(self, value: Any) -> Data:
        return {key: moved(getattr(value, name), "cpu") for key, name in self.attributes.items()}

    def read(self, data: Data, device: Device, **others: Any) -> Any:
        """Build the class from its keys, and from the attributes that the caller has read itself."""
        return self.kind(**{name: moved(data[key], device) for key, name in self.attributes.items()} | others)


def moved(value: Any, device: Device) -> Any:
    return value.to(device) if isinstance(value, Tensor) else value
