"""A game's noise as the user states it: a strength for each strategy, and the correlation of the shocks."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import counted, is_list, number, per_coordinate, shown, square, unwrapped
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.language.expression import OVER_PLAYERS
from lightning_gamedyn.games.language.scope import Scope

Sigma = float | str | Sequence[float | str]
Correlation = float | Sequence[Sequence[float]] | None

_ROUNDING = 1e-6  # of an entry. A matrix that was computed in float32 is a correlation only to within this.


def read_sigma(sigma: Any, dim: int) -> Tensor | list[float | str]:
    """Return a ``(dim,)`` tensor of numbers, or a list with an entry a strategy if any is a formula."""
    sigma = unwrapped(sigma)
    entries = list(map(unwrapped, sigma)) if is_list(sigma) else [sigma] * dim
    is_formula = list(map(_is_formula, entries))
    if not any(is_formula):
        return _not_negative(per_coordinate("sigma", sigma, dim), sigma)
    if len(entries) != dim:
        raise InputError(
            f"sigma has {counted(len(entries), 'entry', 'entries')}, {shown(sigma)}, but the game has "
            f"{counted(dim, 'strategy', 'strategies')}. Give one formula for all, or a list of {dim}."
        )
    plain = [0 if formula else entry for entry, formula in zip(entries, is_formula, strict=True)]
    values = _not_negative(per_coordinate("sigma", plain, dim), sigma).tolist()
    return [" ".join(entries[i].split()) if is_formula[i] else values[i] for i in range(dim)]


def _is_formula(entry: Any) -> bool:
    if not isinstance(entry, str):
        return False
    try:
        float(entry)  # YAML 1.1 takes 1e-3 for text
    except ValueError:
        return True
    return False


def _not_negative(values: Tensor, given: Any) -> Tensor:
    if (values < 0).any():
        raise InputError(f"sigma must not be negative, but is {shown(given)}. Use 0 for no noise.")
    return values


def read_correlation(value: Any, dim: int) -> float | Tensor | None:
    """Return the one number for every pair, or the matrix, after making sure that shocks can have it."""
    if value is None:
        return None
    if not is_list(unwrapped(value)):
        common, least = number("correlation", value), -1 / max(dim - 1, 1)
        if not least - _ROUNDING <= common <= 1:
            raise InputError(
                f"correlation is {common:.12g}, but what every pair of {max(dim, 2)} shocks has in common "
                f"lies between {least:.6g} and 1. Give a number in that range, or a matrix."
            )
        return common
    matrix = square("correlation", value, "[[1, 0.5], [0.5, 1]]")
    if len(matrix) != dim:
        raise InputError(
            f"correlation has {counted(len(matrix), 'row')}, but the game has "
            f"{counted(dim, 'strategy', 'strategies')}. Give a row for each, or one number for every pair."
        )
    off_one = ((matrix.diagonal() - 1).abs() > _ROUNDING).diag()
    for wrong, fault in (
        (off_one, "Its diagonal must be 1. For a covariance, divide by the deviations, which go in sigma."),
        (matrix.abs() > 1 + _ROUNDING, "Each entry must lie between -1 and 1."),
        ((matrix - matrix.T).abs() > _ROUNDING, "Its mirror image differs, and it must be symmetric."),
    ):
        for i, j in wrong.nonzero()[:1].tolist():
            raise InputError(
                f"correlation is no correlation matrix: row {i + 1}, column {j + 1} is {matrix[i, j]:.12g}. "
                f"{fault}"
            )
    if (least := float(torch.linalg.eigvalsh(matrix)[0])) < -_ROUNDING * dim:
        raise InputError(
            f"correlation is no correlation matrix: it has the negative eigenvalue {least:.3g}, so no shocks "
            "have all these correlations at once. Move the entries off the diagonal towards 0."
        )
    return matrix


def correlation_matrix(correlation: float | Tensor | None, noisy: Tensor) -> Tensor | None:
    """Return the matrix, or None if the strategies that have noise get independent shocks."""
    if correlation is None:
        return None
    given = torch.as_tensor(correlation, dtype=torch.float64, device="cpu") * (noisy[:, None] & noisy)
    matrix = ((given + given.T) / 2).fill_diagonal_(0)
    return matrix.fill_diagonal_(1) if matrix.any() else None


class SigmaFormulas:
    """The entries of ``sigma``, compiled.

    Attributes:
        read: The strategies that any entry reads.
        is_local: Whether each strategy's entry reads no other strategy.
        noisy: For each strategy, whether its entry is anything but 0.
    """

    def __init__(self, entries: Sequence[float | str], scope: Scope, owners: Sequence[int]) -> None:
        graph, dim = scope.graph, len(entries)
        label = "Entry {} of sigma" if len(set(entries)) > 1 else "sigma"
        nodes = {
            entry: scope.parse(str(entry), label.format(entries.index(entry) + 1))
            for entry in dict.fromkeys(entries)
        }
        self._program = scope.program(list(nodes.values()))
        if self._program.reads_population:
            raise InputError(
                "sigma holds E(...), but only the payoffs may read the population. Write sigma in the "
                "strategies and t."
            )
        stride, places = len(nodes) * self._program.by_player, {entry: k for k, entry in enumerate(nodes)}
        self._columns = [owner * stride + places[entry] for owner, entry in zip(owners, entries, strict=True)]
        self.reads_time = self._program.reads_time
        self.noisy = torch.tensor([nodes[entry] != graph.zero for entry in entries], device="cpu")
        inputs = {entry: [graph.nodes[i] for i in graph.needed([node])] for entry, node in nodes.items()}
        read, slots, self.is_local = set(), dim // graph.players, True
        for column, entry in enumerate(entries):
            mine = {int(node.value) for node in inputs[entry] if node.kind == "variable"}
            mine |= {column - column % slots + int(n.value) for n in inputs[entry] if n.kind == "own"}
            if mine and any(node.kind in OVER_PLAYERS for node in inputs[entry]):
                read, self.is_local = set(range(dim)), False
                break
            read, self.is_local = read | mine, self.is_local and mine <= {column}
        self.read = sorted(read)

    def __call__(self, x: Tensor, t: float) -> Tensor:
        """Return the ``(n, dim)`` strengths."""
        return self._program(x, t).T[self._columns].T

    def constants(self) -> Tensor | None:
        """Return the ``(dim,)`` strengths, if they read neither the strategies nor the time."""
        if self.read or self.reads_time:
            return None
        values = self(torch.zeros(1, len(self.noisy), dtype=torch.float64, device="cpu"), 0.0)[0]
        return _not_negative(per_coordinate("sigma", values, len(values)), values)
