"""Kopel's Cournot game, for any number of firms."""

from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import Walls, counted, number, parameter
from lightning_gamedyn.games.game import Game
from lightning_gamedyn.games.setting import Correlation, Sigma, describe_constants
from lightning_gamedyn.games.user_code import plain
from lightning_gamedyn.placement import placed

_CONSTANTS = ("mu", "a", "b", "fixed_cost")


class Kopel(Game):
    """Cournot competition in which a firm's cost depends on S, the total output of its rivals.

    Firm ``i`` sells at the price ``a - b (x_i + S)``, and its cost is
    ``fixed_cost + a x_i - b x_i S (1 + 2 mu) + 2 b mu x_i S²``. The drift is ``2 b (mu S (1 - S) - x_i)``.

    >>> Kopel(players=2, sigma=0.1).drift(torch.tensor([[0.5, 0.5]]), 0.0)
    tensor([[0., 0.]])

    Args:
        players: The number of firms.
        sigma: The strength of the noise: one number or formula, or one for each firm.
        mu: How strongly a firm's cost responds to its rivals' output.
        a: The price at zero output.
        b: The fall in price for each unit of output.
        fixed_cost: The cost of producing nothing.
        lower: Reflecting walls below: one number, or a list with null where there is none.
        upper: Reflecting walls above, in the same form.
        correlation: That of the noises: one number for every pair, or a matrix.
    """

    _class_path = "lightning_gamedyn.games.Kopel"
    autonomous = True

    def __init__(
        self,
        players: int,
        sigma: Sigma,
        mu: float = 2.0,
        a: float = 3.0,
        b: float = 1.0,
        fixed_cost: float = 1.0,
        lower: Walls = None,
        upper: Walls = None,
        correlation: Correlation = None,
    ) -> None:
        super().__init__(players, sigma, lower, upper, correlation=correlation)
        self.mu, self.a, self.b, self.fixed_cost = mu, a, b, fixed_cost

    def _converted(self, name: str, value: Any) -> Any:
        # A subclass may give each firm a value of its own.
        is_per_firm = isinstance(value, Tensor) and name in vars(self) and type(self) is not Kopel
        if name in _CONSTANTS and not is_per_firm:
            return parameter(name, value, number)
        return super()._converted(name, value)

    def _constants(self, x: Tensor) -> list[Any]:
        values = [getattr(self, name) for name in _CONSTANTS]
        return [placed(value, x) if isinstance(value, Tensor) else value for value in values]

    def payoffs(self, x: Tensor, t: Any) -> Tensor:
        mu, a, b, fixed_cost = self._constants(x)
        rivals = x.sum(1, keepdim=True) - x
        price = a - b * (x + rivals)
        unit_cost = a - b * rivals * (1 + 2 * mu) + 2 * b * mu * rivals**2
        return (price - unit_cost) * x - fixed_cost

    def drift(self, x: Tensor, t: float) -> Tensor:
        mu, _, b, _ = self._constants(x)
        rivals = x.sum(1, keepdim=True) - x
        return 2 * b * (mu * rivals * (1 - rivals) - x)

    def jacobian(self, x: Tensor, t: float) -> Tensor:
        mu, _, b, _ = self._constants(x)
        rivals = x.sum(1, keepdim=True) - x
        own = torch.eye(self.dim, dtype=torch.bool, device=x.device)
        return torch.where(own, -2 * b, (2 * b * mu * (1 - 2 * rivals))[:, :, None])

    def _arguments(self) -> dict[str, Any]:
        return {name: plain(getattr(self, name)) for name in ("players", *_CONSTANTS)}

    def _describe_payoffs(self) -> list[str]:
        return [
            f"Kopel's Cournot game with {counted(self.players, 'firm')}",
            "Payoff of a firm with output x, whose rivals produce S in all: "
            "(a - b*(x + S))*x - (fixed_cost + a*x - b*x*S*(1 + 2*mu) + 2*b*mu*x*S^2)",
            *describe_constants({name: plain(getattr(self, name)) for name in _CONSTANTS}),
        ]
