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

from lightning_gamedyn.arguments import Numbers, counted, numbers, per_coordinate, refuse_grad, shown
from lightning_gamedyn.dynamics import SDE, Box
from lightning_gamedyn.dynamics.simplex import ROUNDING, Simplex
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import Game

__all__ = ["Dirichlet", "Initial", "Normal", "Point", "Samples", "Uniform"]

# Beyond them all the mass is in the corners, or at one point, for any purpose.
_CONCENTRATIONS = 1e-3, 1e9


class Initial:
    """The base of the starting laws. A number given for an argument stands for every strategy."""

    _class_path: str  # what a checkpoint calls the start
    _arguments: tuple[str, ...] = ()
    _places: tuple[str, ...] = ()  # the arguments that must lie inside the domain
    _words: str  # the start in a clause, with its arguments in braces

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, numbers(name, value) if name in self._arguments else value)

    def snapshot(self, domain: Box) -> Self:
        """Return a copy that later changes to the start do not reach, after checking those made so far."""
        self.check(domain)
        return copy.deepcopy(self)

    def check(self, game: Game | Box) -> None:
        """Raise an InputError unless this start suits the game, or its domain."""
        domain = self._domain(game)
        for name in self._arguments:
            values = per_coordinate(name, getattr(self, name), domain.strategies.dim)
            if name in self._places:
                check_inside(f"The start's {name}", values[None], domain)
        self._check_values()

    def draw(self, n: int, game: Game | Box, generator: torch.Generator | None = None) -> Tensor:
        """Return n independent starting points, in float64 on the CPU. A domain gets its own coordinates."""
        domain = self._domain(game)
        points = self._draw(n, domain, generator)
        return points if domain is game else domain.to_strategies(points)

    def _domain(self, game: Game | Box) -> Box:
        domain = SDE.of(game).domain if isinstance(game, Game) else game
        if domain.populations and isinstance(self, Normal | Uniform):
            raise InputError(
                f"A {type(self).__name__} start does not give shares that add up to 1. Use Dirichlet, Point "
                "or Samples. Dirichlet with a concentration of 1 is uniform over all mixes."
            )
        if not domain.populations and isinstance(self, Dirichlet):
            raise InputError(
                "A Dirichlet start gives shares, which only a Replicator has. Use Uniform, Normal, Point or "
                "Samples."
            )
        return domain

    def _check_values(self) -> None:
        """Raise an InputError if the arguments would suit no game."""

    def _draw(self, n: int, domain: Box, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError

    def spec(self) -> dict[str, Any]:
        """Return the class and its arguments as plain data."""
        given = {name: getattr(self, name).tolist() for name in self._arguments}
        return {"class_path": self._class_path, "init_args": given}

    def describe(self) -> list[str]:
        """Return plain lines that tell people what the start is."""
        texts = {name: _text(getattr(self, name)) for name in self._arguments}
        return [f"Start: {self._words.format(**texts)}"]


class Uniform(Initial):
    """Every point of a box is as likely as any other.

    Args:
        low: The lower ends: one number, or one for each strategy.
        high: The upper ends, in the same form.
    """

    _class_path = "lightning_gamedyn.initial.Uniform"
    _arguments = _places = ("low", "high")
    _words = "uniform between {low} and {high}"

    def __init__(self, low: Numbers, high: Numbers) -> None:
        self.low, self.high = numbers("low", low), numbers("high", high)
        self._check_values()

    def _check_values(self) -> None:
        _check_same_length(low=self.low, high=self.high)
        if (self.low > self.high).any():
            raise InputError(f"low is {shown(self.low)}, which is above high, {shown(self.high)}. Swap them.")

    def _draw(self, n: int, domain: Box, generator: torch.Generator | None) -> Tensor:
        self.check(domain)
        share = torch.rand(n, domain.dim, generator=generator, dtype=torch.float64, device="cpu")
        return torch.lerp(self.low, self.high, share)


class Normal(Initial):
    """Independent normal strategies. Mass beyond a wall is mirrored back.

    Args:
        mean: The centre: one number, or one for each strategy.
        std: The standard deviation, in the same form.
    """

    _class_path = "lightning_gamedyn.initial.Normal"
    _arguments = ("mean", "std")
    _places = ("mean",)
    _words = "normal around {mean}, with standard deviation {std}"

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self.mean, self.std = numbers("mean", mean), numbers("std", std)
        self._check_values()

    def _check_values(self) -> None:
        _check_same_length(mean=self.mean, std=self.std)
        if (self.std < 0).any():
            raise InputError(f"std must not be negative, but is {shown(self.std)}. Give 0 or more.")

    def _draw(self, n: int, domain: Box, generator: torch.Generator | None) -> Tensor:
        self.check(domain)
        noise = torch.randn(n, domain.dim, generator=generator, dtype=torch.float64, device="cpu")
        return domain.reflect(self.mean + self.std * noise)[0]


class Point(Initial):
    """All the mass at one profile of strategies.

    Args:
        at: One number, or one for each strategy.
    """

    _class_path = "lightning_gamedyn.initial.Point"
    _arguments = _places = ("at",)
    _words = "the point {at}"

    def __init__(self, at: Numbers) -> None:
        self.at = numbers("at", at)

    def _draw(self, n: int, domain: Box, generator: torch.Generator | None) -> Tensor:
        self.check(domain)
        return domain.to_coordinates(self.at.expand(domain.strategies.dim)).repeat(n, 1)


class Dirichlet(Initial):
    """Random shares of a Replicator's actions, independent between its populations.

    Args:
        concentration: One number, or one for each action. 1 is uniform, and more is narrower. The mean shares
            are in proportion to them.
    """

    _class_path = "lightning_gamedyn.initial.Dirichlet"
    _arguments = ("concentration",)
    _words = "Dirichlet shares, with concentration {concentration}"

    def __init__(self, concentration: Numbers) -> None:
        self.concentration = numbers("concentration", concentration)
        self._check_values()

    def _check_values(self) -> None:
        least, most = _CONCENTRATIONS
        if not ((self.concentration >= least) & (self.concentration <= most)).all():
            given = shown(self.concentration)
            raise InputError(f"concentration is {given}. Give numbers from {least:g} to {most:g}.")

    def on(self, domain: Box) -> Tensor:
        """Return each action's concentration."""
        return per_coordinate("concentration", self.concentration, domain.strategies.dim)

    def _draw(self, n: int, domain: Box, generator: torch.Generator | None) -> Tensor:
        assert isinstance(domain, Simplex)
        alpha = self.on(domain).numpy()
        random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device="cpu")))
        # Gamma(α) is Gamma(α + 1) times U^(1/α). In logarithms, that does not underflow for a small α.
        shape = n, len(alpha)
        logs = np.log(random.standard_gamma(alpha + 1, shape)) - random.standard_exponential(shape) / alpha
        return torch.from_numpy(logs) @ domain.contrasts.T


class Samples(Initial):
    """Equal mass on each of the given points. A file is read once the game names its columns.

    Args:
        source: An array with a row a sample, or the path of a table or .npy file that holds one.
    """

    _class_path = "lightning_gamedyn.initial.Samples"

    def __init__(self, source: str | os.PathLike | Sequence[Sequence[float]] | Any) -> None:
        self.path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
        self._points = None if self.path else _table(source)
        self._read_for: list[str] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("source", "points") or (name == "path" and "path" in vars(self)):
            raise InputError(f"The {name} of Samples cannot be changed. Make a new start.")
        super().__setattr__(name, value)

    def points(self, domain: Box) -> Tensor:
        domain = domain.strategies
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

    def check(self, game: Game | Box) -> None:
        domain = self._domain(game)
        check_inside("Row {row} of the start's source", _table(self.points(domain)), domain)

    def _draw(self, n: int, domain: Box, generator: torch.Generator | None) -> Tensor:
        points = self.points(domain)
        rows = torch.randint(len(points), (n,), generator=generator, device="cpu")
        return domain.to_coordinates(points[rows])

    def spec(self) -> dict[str, Any]:
        source = str(self.path) if self._points is None else self._points
        return {"class_path": self._class_path, "init_args": {"source": source}}

    def describe(self) -> list[str]:
        count = "samples" if self._points is None else counted(len(self._points), "sample")
        return [f"Start: {count}" + (f" from {self.path.name}" if self.path else "")]


def rebuild(spec: Mapping[str, Any]) -> Initial:
    """Return the start that ``Initial.spec`` recorded. A stored start never names a file to read."""
    kinds = {kind._class_path: kind for kind in (Dirichlet, Normal, Point, Samples, Uniform)}
    if isinstance(spec["init_args"].get("source"), str):
        raise KeyError("source")
    return kinds[spec["class_path"]](**spec["init_args"])


def fingerprint(initial: Initial, domain: Box) -> str:
    """Return text that is equal for equal starts, however they were written."""
    if isinstance(initial, Samples):
        parts = [initial.points(domain)]
    else:
        dim = domain.strategies.dim
        parts = [per_coordinate(name, getattr(initial, name), dim) for name in initial._arguments]
    digest = hashlib.sha256(torch.cat(parts).numpy().tobytes()).hexdigest()
    return initial._class_path.rpartition(".")[2] + digest


def _table(source: Any) -> Tensor:
    remedy = "Give an array of numbers with a row a sample, or the path of a file."
    refuse_grad("source", source)
    try:
        array = np.array(source.cpu().double().numpy() if isinstance(source, Tensor) else source, float)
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


def _check_shares(subject: str, points: Tensor, domain: Box) -> None:
    names = domain.strategies.names
    for row, column in (points <= 0).nonzero()[:1].tolist():
        raise InputError(
            f"{subject.format(row=row + 1)} is {points[row, column]:.12g} for {names[column]}. Give every "
            "action a share above 0, such as 0.001. One that nobody plays never returns, so it can be left "
            "out of the game."
        )
    for columns in domain.populations:
        totals = points[:, columns].sum(1)
        for row in (~((totals - 1).abs() <= ROUNDING)).nonzero()[:1, 0].tolist():
            raise InputError(
                f"{subject.format(row=row + 1)} has shares {names[columns[0]]} to {names[columns[-1]]} "
                f"that add up to {totals[row]:.6g}. Give fractions that add up to 1 in each population."
            )


def check_inside(subject: str, points: Tensor, domain: Box) -> None:
    """Raise an InputError unless play can start from these strategies. The subject may hold ``{row}``."""
    if domain.populations:
        _check_shares(subject, points, domain)
        return
    nearest = domain.clamp(points)
    for row, column in (points != nearest).nonzero()[:1].tolist():
        value, wall = points[row, column], nearest[row, column]
        raise InputError(
            f"{subject.format(row=row + 1)} is {value:.12g} for {domain.names[column]}, outside the wall "
            f"{'lower' if value < wall else 'upper'} = {wall:.12g}. Move the start inside, or move the wall."
        )


def _text(values: Tensor) -> str:
    if values.ndim == 0:
        return f"{values:.6g}"
    return "(" + ", ".join(f"{value:.6g}" for value in values.tolist()) + ")"
