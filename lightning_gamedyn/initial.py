"""Where the players start."""

import copy
import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lightning_gamedyn.arguments import Numbers, counted, numbers, per_coordinate, shown
from lightning_gamedyn.dynamics import Box
from lightning_gamedyn.errors import InputError

__all__ = ["Initial", "Normal", "Point", "Samples", "Uniform"]


class Initial:
    """The base of the starting laws. A number given for an argument stands for every strategy."""

    _class_path: str  # what a checkpoint calls the start
    _arguments: tuple[str, ...] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, numbers(name, value) if name in self._arguments else value)

    def snapshot(self, domain: Box) -> Self:
        """Return a copy that later changes to the start do not reach, after checking those made so far."""
        self.check(domain)
        return copy.deepcopy(self)

    def check(self, domain: Box) -> None:
        """Raise an InputError unless this start suits the domain."""
        raise NotImplementedError

    def draw(self, n: int, domain: Box, generator: torch.Generator | None = None) -> Tensor:
        """Return ``(n, dim)`` independent starting points, in float64 on the CPU."""
        raise NotImplementedError

    def spec(self) -> dict[str, Any]:
        """Return the class and its arguments as plain data."""
        given = {name: getattr(self, name).tolist() for name in self._arguments}
        return {"class_path": self._class_path, "init_args": given}

    def describe(self) -> list[str]:
        """Return plain lines that tell people what the start is."""
        raise NotImplementedError

    def _inside(self, name: str, domain: Box) -> Tensor:
        values = per_coordinate(name, getattr(self, name), domain.dim)
        _check_inside(f"The start's {name}", values[None], domain)
        return values


class Uniform(Initial):
    """Every point of a box is as likely as any other."""

    _class_path = "lightning_gamedyn.initial.Uniform"
    _arguments = ("low", "high")

    def __init__(self, low: Numbers, high: Numbers) -> None:
        """Set up the box.

        Args:
            low: The lower ends: one number, or one for each strategy.
            high: The upper ends, in the same form.
        """
        self.low, self.high = numbers("low", low), numbers("high", high)
        self._check_order()

    def _check_order(self) -> None:
        _check_same_length(low=self.low, high=self.high)
        if (self.low > self.high).any():
            raise InputError(f"low is {shown(self.low)}, which is above high, {shown(self.high)}. Swap them.")

    def check(self, domain: Box) -> None:
        self._inside("low", domain)
        self._inside("high", domain)
        self._check_order()

    def draw(self, n: int, domain: Box, generator: torch.Generator | None = None) -> Tensor:
        low, high = self._inside("low", domain), self._inside("high", domain)
        share = torch.rand(n, domain.dim, generator=generator, dtype=torch.float64, device="cpu")
        return torch.lerp(low, high, share)

    def describe(self) -> list[str]:
        return [f"Start: uniform between {_text(self.low)} and {_text(self.high)}"]


class Normal(Initial):
    """Independent normal strategies. Mass beyond a wall is mirrored back."""

    _class_path = "lightning_gamedyn.initial.Normal"
    _arguments = ("mean", "std")

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        """Set up the bell.

        Args:
            mean: The centre: one number, or one for each strategy.
            std: The standard deviation, in the same form.
        """
        self.mean, self.std = numbers("mean", mean), numbers("std", std)
        _check_same_length(mean=self.mean, std=self.std)
        self._check_std()

    def _check_std(self) -> None:
        if (self.std < 0).any():
            raise InputError(f"std must not be negative, but is {shown(self.std)}. Give 0 or more.")

    def check(self, domain: Box) -> None:
        self._inside("mean", domain)
        per_coordinate("std", self.std, domain.dim)
        self._check_std()

    def draw(self, n: int, domain: Box, generator: torch.Generator | None = None) -> Tensor:
        self.check(domain)
        noise = torch.randn(n, domain.dim, generator=generator, dtype=torch.float64, device="cpu")
        return domain.reflect(self.mean + self.std * noise)[0]

    def describe(self) -> list[str]:
        return [f"Start: normal around {_text(self.mean)}, with standard deviation {_text(self.std)}"]


class Point(Initial):
    """All the mass at one profile of strategies."""

    _class_path = "lightning_gamedyn.initial.Point"
    _arguments = ("at",)

    def __init__(self, at: Numbers) -> None:
        """Set the point.

        Args:
            at: One number, or one for each strategy.
        """
        self.at = numbers("at", at)

    def check(self, domain: Box) -> None:
        self._inside("at", domain)

    def draw(self, n: int, domain: Box, generator: torch.Generator | None = None) -> Tensor:
        return self._inside("at", domain).repeat(n, 1)

    def describe(self) -> list[str]:
        return [f"Start: the point {_text(self.at)}"]


class Samples(Initial):
    """Equal mass on each of the given points."""

    _class_path = "lightning_gamedyn.initial.Samples"

    def __init__(self, source: str | os.PathLike | Sequence[Sequence[float]] | Any) -> None:
        """Take the points. A file is read once the game, and so the names of its columns, is known.

        Args:
            source: An array with a row a sample, or the path of a table or .npy file that holds one.
        """
        self.path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
        self._points = None if self.path else _table(source)
        self._read_for: list[str] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("source", "points") or (name == "path" and "path" in vars(self)):
            raise InputError(f"The {name} of Samples cannot be changed. Make a new start.")
        super().__setattr__(name, value)

    def points(self, domain: Box) -> Tensor:
        # Another game may have the same names in another order.
        if self._points is None or self._read_for not in (None, domain.names):
            from lightning_gamedyn.io.tables import read_points

            self._points = _table(read_points(self.path or "", domain.names))
            self._read_for = list(domain.names)
        if self._points.shape[1] != domain.dim:
            raise InputError(
                f"source has shape {tuple(self._points.shape)}, but the game has "
                f"{counted(domain.dim, 'strategy', 'strategies')}. Give a row a sample and a column a "
                "strategy."
            )
        return self._points

    def check(self, domain: Box) -> None:
        _check_inside("Row {row} of the start's source", _table(self.points(domain)), domain)

    def draw(self, n: int, domain: Box, generator: torch.Generator | None = None) -> Tensor:
        points = self.points(domain)
        return points[torch.randint(len(points), (n,), generator=generator, device="cpu")]

    def spec(self) -> dict[str, Any]:
        source = str(self.path) if self._points is None else self._points
        return {"class_path": self._class_path, "init_args": {"source": source}}

    def describe(self) -> list[str]:
        count = "samples" if self._points is None else counted(len(self._points), "sample")
        return [f"Start: {count}" + (f" from {self.path.name}" if self.path else "")]


def rebuild(spec: Mapping[str, Any]) -> Initial:
    """Return the start that ``Initial.spec`` recorded. A stored start never names a file to read."""
    kinds = {kind._class_path: kind for kind in (Normal, Point, Samples, Uniform)}
    if isinstance(spec["init_args"].get("source"), str):
        raise KeyError("source")
    return kinds[spec["class_path"]](**spec["init_args"])


def fingerprint(initial: Initial, domain: Box) -> str:
    """Return text that is equal for equal starts, however they were written."""
    if isinstance(initial, Samples):
        parts = [initial.points(domain)]
    else:
        parts = [per_coordinate(name, getattr(initial, name), domain.dim) for name in initial._arguments]
    return (
        initial._class_path.rpartition(".")[2]
        + hashlib.sha256(torch.cat(parts).numpy().tobytes()).hexdigest()
    )


def _table(source: Any) -> Tensor:
    remedy = "Give an array of numbers with a row a sample, or the path of a file."
    try:
        array = np.array(
            source.detach().cpu().double().numpy() if isinstance(source, Tensor) else source, float
        )
    except (TypeError, ValueError):
        raise InputError(f"source is {shown(source)}. {remedy}") from None
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(f"source has shape {array.shape}. {remedy}")
    points = torch.from_numpy(np.ascontiguousarray(array.reshape(len(array), -1)))
    for row in (~points.isfinite()).any(1).nonzero()[:1, 0].tolist():
        raise InputError(f"Row {row + 1} of source is {shown(points[row])}. Give finite numbers only.")
    return points


def _check_same_length(**given: Tensor) -> None:
    lengths = {name: len(values) for name, values in given.items() if values.ndim}
    if len(set(lengths.values())) > 1:
        told = " and ".join(f"{name} has {counted(length, 'value')}" for name, length in lengths.items())
        raise InputError(f"{told}. Give each one number, or one for each strategy.")


def _check_inside(subject: str, points: Tensor, domain: Box) -> None:
    for name, wall, beyond in (
        ("lower", domain.lower, points < domain.lower),
        ("upper", domain.upper, points > domain.upper),
    ):
        for row, column in beyond.nonzero()[:1].tolist():
            raise InputError(
                f"{subject.format(row=row + 1)} is {points[row, column]:.12g} for {domain.names[column]}, "
                f"outside the wall {name} = {wall[column]:.12g}. Move the start inside, or move the wall."
            )


def _text(values: Tensor) -> str:
    if values.ndim == 0:
        return f"{values:.6g}"
    return "(" + ", ".join(f"{value:.6g}" for value in values.tolist()) + ")"
