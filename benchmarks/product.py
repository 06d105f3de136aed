"""Fitting a case with the package, as a user would."""

import logging
import warnings
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Tensor

import lightning_gamedyn as gd
from benchmarks import cases
from benchmarks.cases import Case

NAME = "lightning-gamedyn"


def model(case: Case, **settings: Any) -> gd.GameDynamics:
    kind, arguments = case.game
    start = case.start
    initial = gd.initial.Uniform(0, 1) if start.mean is None else gd.initial.Normal(start.mean, start.std)
    return gd.GameDynamics(
        getattr(gd.games, kind)(sigma=case.sigma, **arguments), initial, case.t_end, **settings
    )


def train(module: gd.GameDynamics, **options: Any) -> gd.GameDynamics:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    Trainer(
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    ).fit(module)
    return module


def fit(case: Case, **settings: Any) -> gd.GameDynamics:
    return train(model(case, **settings))


def draws(module: gd.GameDynamics, count: int, seed: int = 0) -> Tensor:
    return module.solution.at(module.t).sample((count,), torch.Generator().manual_seed(seed))


def log_density(module: gd.GameDynamics, points: Tensor) -> Tensor:
    return module.solution.at(module.t).log_prob(points)


def density_error(module: gd.GameDynamics) -> float:
    return module.solution.at(module.t).density_error


def cautions(module: gd.GameDynamics, label: str) -> list[str]:
    return [f"The fit ({label}) warned: {text}" for text in module.solution.warnings]


def warm_up() -> None:
    """Get the imports that a process makes on first use out of the way of the clock."""
    draws(fit(cases.duopoly(0.01), samples=256, tolerance=0.1), 16)
