"""A game's noise as the user states it: a strength for each strategy, and the correlation of the shocks."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import (
    counted,
    is_list,
    number,
    parameter,
    per_coordinate,
    refuse_grad,
    shown,
    square,
    unwrapped,
)
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.language.scope import is_formula

Sigma = float | str | Sequence[float | str]
Correlation = float | Sequence[Sequence[float]] | None

_ROUNDING = 1e-6  # of an entry. A matrix that was computed in float32 is a correlation only to within this.


def read_sigma(sigma: Any, dim: int) -> Any:
    """Return the numbers as a parameter, or a list with an entry a strategy if any is a formula."""
    entries = unwrapped(sigma) if is_list(unwrapped(sigma)) else [unwrapped(sigma)] * dim
    if not any(map(is_formula, entries)):
        return parameter("sigma", sigma, strengths, dim)
    refuse_grad("A number among the formulas of sigma", entries)
    if len(entries) != dim:
        raise InputError(
            f"sigma has {counted(len(entries), 'entry', 'entries')}, {shown(sigma)}, but the game has "
            f"{counted(dim, 'strategy', 'strategies')}. Give one formula for all, or a list of {dim}."
        )
    values = strengths("sigma", [0 if is_formula(entry) else entry for entry in entries], dim).tolist()
    return [" ".join(a.split()) if is_formula(a) else b for a, b in zip(entries, values, strict=True)]


def strengths(name: str, given: Any, dim: int) -> Tensor:
    if ((values := per_coordinate(name, given, dim)) < 0).any():
        raise InputError(f"{name} must not be negative, but is {shown(given)}. Use 0 for no noise.")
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
