"""The distribution of strategies in noisy continuous games."""

import importlib
from typing import TYPE_CHECKING, Any

from lightning_gamedyn.errors import AccuracyWarning, GameDynError, InputError, NoDensityError, SolverError

if TYPE_CHECKING:
    from lightning_gamedyn import callbacks, games, initial
    from lightning_gamedyn.equilibria import find_equilibria
    from lightning_gamedyn.flow.network import MLP
    from lightning_gamedyn.io.checkpoint import load
    from lightning_gamedyn.module import GameDynamics
    from lightning_gamedyn.solver.options import SolverOptions

__all__ = [
    "MLP",
    "AccuracyWarning",
    "GameDynError",
    "GameDynamics",
    "InputError",
    "NoDensityError",
    "SolverError",
    "SolverOptions",
    "callbacks",
    "find_equilibria",
    "games",
    "initial",
    "load",
]

# Imported on first use: torch and Lightning take seconds, and many commands need neither.
_HOMES = {
    "GameDynamics": "module",
    "MLP": "flow.network",
    "SolverOptions": "solver.options",
    "find_equilibria": "equilibria",
    "load": "io.checkpoint",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
