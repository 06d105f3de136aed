"""Storing a class's attributes under fixed keys."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Data = dict[str, Any]
Device = torch.device | str


class Record:
    """The keys under which a class's attributes are stored, as data that loads with ``weights_only``.

    Those among ``parts`` hold objects, each stored by its own record.
    """

    def __init__(self, kind: Callable[..., Any], keys: str = "", **parts: "Record | OneOf") -> None:
        self.kind, self._keys, self._parts = kind, keys.split(), parts

    def write(self, value: Any) -> Data:
        plain = {key: moved(getattr(value, key), "cpu") for key in self._keys}
        return plain | {key: part.write(getattr(value, key)) for key, part in self._parts.items()}

    def read(self, data: Data, device: Device = "cpu", **others: Any) -> Any:
        """Build the class from its keys, and from the attributes that the caller has read itself."""
        plain = {key: moved(data[key], device) for key in self._keys}
        parts = {key: part.read(data[key], device) for key, part in self._parts.items()}
        return self.kind(**plain | parts | others)


class OneOf:
    """The records of several classes, each under the tag that is stored as its ``kind``."""

    def __init__(self, **records: Record) -> None:
        self._records = records

    def write(self, value: Any) -> Data:
        tag = next(tag for tag, record in self._records.items() if record.kind is type(value))
        return {"kind": tag} | self._records[tag].write(value)

    def read(self, data: Data, device: Device = "cpu") -> Any:
        return self._records[data["kind"]].read(data, device)


def moved(value: Any, device: Device) -> Any:
    return value.to(device) if isinstance(value, Tensor) else value
