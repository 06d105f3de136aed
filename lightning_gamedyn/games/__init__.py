"""Games: who plays, what they earn, how noisy they are, and where the walls stand."""

from collections.abc import Mapping
from typing import Any

from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.formula import Formula
from lightning_gamedyn.games.game import Game
from lightning_gamedyn.games.kopel import Kopel
from lightning_gamedyn.games.population import Population
from lightning_gamedyn.games.quadratic import Quadratic
from lightning_gamedyn.games.replicator import Replicator

__all__ = ["Formula", "Game", "Kopel", "Population", "Quadratic", "Replicator"]


def rebuild(spec: Mapping[str, Any]) -> Game | None:
    """Return the game that ``Game.spec`` recorded, or None if its class is not the package's own.

    A spec may come from someone else's checkpoint, so the class it names is never imported.
    """
    for kind in (Formula, Kopel, Quadratic, Replicator):
        if spec.get("class_path") == kind._class_path:
            try:
                return kind(**spec["init_args"])
            except (KeyError, TypeError) as error:
                damage = f"The stored {kind.__name__} game is damaged ({error})."
                raise InputError(f"{damage} Fit it again from its config.") from None
    return None
