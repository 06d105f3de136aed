"""Games with quadratic payoffs, whose drift is linear."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn import arguments
from lightning_gamedyn.arguments import Numbers, Walls, counted, parameter, square, tensor_of
from lightning_gamedyn.games.game import Game
from lightning_gamedyn.games.setting import Correlation, Sigma
from lightning_gamedyn.placement import placed

_MOST_ROWS_DESCRIBED = 10
_EXAMPLE = "[[-2, -1], [-1, -2]]"


class Quadratic(Game):
    """The game whose drift is ``matrix @ x + offset``, with one strategy a player.

    >>> Quadratic([[-2, -1], [-1, -2]], offset=16, sigma=0.5).drift(torch.tensor([[1.0, 2.0]]), 0.0)
    tensor([[12., 11.]])

    Args:
        matrix: A square matrix, as a list of rows. Row i says how player i responds to each strategy.
        offset: The drift at the origin: one number, or one for each player.
        sigma: The strength of the noise: one number or formula, or one for each player.
        lower: Reflecting walls below: one number, or a list with null where there is none.
        upper: Reflecting walls above, in the same form.
        correlation: That of the noises: one number for every pair, or a matrix.
    """

    _class_path = "lightning_gamedyn.games.Quadratic"
    autonomous = True

    def __init__(
        self,
        matrix: Sequence[Sequence[float]],
        offset: Numbers,
        sigma: Sigma,
        lower: Walls = None,
        upper: Walls = None,
        correlation: Correlation = None,
    ) -> None:
        self.matrix = parameter("matrix", matrix, square, _EXAMPLE)
        super().__init__(len(self.matrix), sigma, lower, upper, correlation=correlation)
        self.offset: Any = offset

    def _converted(self, name: str, value: Any) -> Any:
        if name == "offset":
            return parameter(name, value, arguments.per_coordinate, self.dim)
        if name != "matrix":
            return super()._converted(name, value)
        matrix = parameter(name, value, square, _EXAMPLE)
        arguments.check_count(name, matrix, self.dim, "Make a new game.", "row")
        return matrix

    def _coefficients(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return placed(tensor_of(self.matrix), x), placed(tensor_of(self.offset), x)

    def payoffs(self, x: Tensor, t: Any) -> Tensor:
        matrix, offset = self._coefficients(x)
        return x * (x @ matrix.T + offset - matrix.diagonal() * x / 2)

    def drift(self, x: Tensor, t: float) -> Tensor:
        matrix, offset = self._coefficients(x)
        return torch.addmm(offset, x, matrix.T)

    def jacobian(self, x: Tensor, t: float) -> Tensor:
        return self._coefficients(x)[0].repeat(len(x), 1, 1)

    def _arguments(self) -> dict[str, Any]:
        offset = tensor_of(self.offset).expand(self.dim)
        return {"matrix": tensor_of(self.matrix).tolist(), "offset": offset.tolist()}

    def _describe_payoffs(self) -> list[str]:
        lines = [f"A quadratic game with {counted(self.players, 'player')}: the drift is matrix @ x + offset"]
        if self.dim <= _MOST_ROWS_DESCRIBED:
            for name, row, offset in zip(self.names, *self._arguments().values(), strict=True):
                terms = "".join(f" + {c:.6g}*{other}" for c, other in zip(row, self.names, strict=True) if c)
                lines.append(f"Drift of {name}: {offset:.6g}{terms}".replace("+ -", "- "))
        return lines
