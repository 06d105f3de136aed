"""What a checkpoint keeps of a game of the user's own class."""

from dataclasses import dataclass
from functools import cached_property

from lightning_gamedyn.flow import BaseDistribution, sobol_cube
from lightning_gamedyn.games import Game
from lightning_gamedyn.games.game import is_built_in
from lightning_gamedyn.games.traced_game import ROWS, TracedGame, traced_game


@dataclass(frozen=True, eq=False)
class StandIn:
    """The game's payoffs are traced on first use, at points of the start and times up to ``t``."""

    game: Game | None
    start: BaseDistribution
    t: float
    stored: TracedGame | None = None

    @cached_property
    def traced(self) -> TracedGame | None:
        """None for a built-in game, and for one that cannot be traced."""
        if self.game is None or is_built_in(type(self.game)):
            return self.stored
        x = self.start.sample(sobol_cube(ROWS, self.start.columns))
        return traced_game(self.game, x, self.t if self.t < float("inf") else 1.0)

    @property
    def is_portable(self) -> bool:
        """Whether whoever loads the run will have its payoffs."""
        return is_built_in(type(self.game)) or self.traced is not None
