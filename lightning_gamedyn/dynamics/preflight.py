"""What is checked of a game and its start before anything is computed from them."""

import torch
from torch import Tensor

from lightning_gamedyn.arguments import shown
from lightning_gamedyn.dynamics import SDE, Box
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games.independence import ROWS, check_rows_independent
from lightning_gamedyn.games.population import NEGLIGIBLE_SHARE


def check_start(sde: SDE, points: Tensor, t_end: float) -> None:
    """Raise an InputError unless play can leave from these ``(n, dim)`` draws of the start."""
    times = [share * min(t_end, 1e6) for share in (0, 0.37, 0.97)]
    # The narrow cloud serves code that refuses points far from the start.
    for share in (0.3, 0.003):
        check_rows_independent(sde.drift.game, _spread_apart(sde, points, share), times)
    for row, column in (~sde.drift(points, 0.0).isfinite()).nonzero()[:1].tolist():
        raise InputError(
            f"The slope of player {sde.drift.owners[column] + 1}'s payoff in {sde.domain.names[column]} is "
            f"not finite at the start, for example at {shown(points[row])}.{_start_remedy(sde, points, row)}"
        )
    noise = sde.diffusion.strength(points, 0.0).expand_as(points)
    for row, column in (~noise.isfinite()).nonzero()[:1].tolist():
        raise InputError(
            f"The noise (sigma) of {sde.domain.names[column]} is not finite at the start, for example at "
            f"{shown(points[row])}. {noise_remedy(sde, points[row])}"
        )
    undefined = undefined_inside(sde, points, 0.0)
    if undefined.double().mean() > NEGLIGIBLE_SHARE:
        row = int(undefined.nonzero()[0])
        player = int(sde.drift.payoffs(points[row, None], 0.0).isnan().nonzero()[0, 1]) + 1
        raise InputError(
            f"Player {player}'s payoff is not defined at {undefined.double().mean():.1%} of the start, for "
            f"example at {shown(points[row])}.{_start_remedy(sde, points, row)}"
        )


def undefined_inside(sde: SDE, points: Tensor, t: float) -> Tensor:
    """Return where a payoff is undefined, walls aside: on one, x*log(x) is NaN and yet has a limit."""
    return sde.drift.undefined(points, t) & sde.domain.contains(points) & ~sde.domain.touches(points)


def search_remedy(sde: SDE, points: Tensor, t: float) -> str:
    """Return what to do when the payoffs have no slope at any start of a search for rest points."""
    walls = "" if sde.domain.walled else ", or keep the strategies there with lower and upper"
    return f"Search where they are defined{walls}.{_time_remark(sde, points, t)}"


def _start_remedy(sde: SDE, points: Tensor, row: int) -> str:
    remark = _time_remark(sde, points, 0.0)
    return remark or f" Start where the payoffs are defined. {wall_remedy(sde, points[row])}"


def _time_remark(sde: SDE, points: Tensor, t: float) -> str:
    """Return a sentence if the time alone makes the drift infinite, as a cost called t does at 0."""
    failing = points[:0] if sde.drift.autonomous else points[~sde.drift(points, t).isfinite().all(1)]
    if len(failing) == 0 or not any(sde.drift(failing, t + later).isfinite().all() for later in (0.37, 2.7)):
        return ""
    return (
        f" The payoffs read t, which is time, and it is {t:.6g} here. If t is meant as a constant, give it "
        "another name, in params."
    )


def wall_remedy(sde: SDE, point: Tensor) -> str:
    """Return how walls could keep play from a point at which the payoffs fail."""
    if sde.domain.touches(point):
        return "That point is on a wall: move the wall a little inwards, as from 0 to 0.01."
    if sde.domain.walled:
        return "That point is within the walls: move them, so that they leave it out."
    return "Keep the strategies there with the walls lower and upper."


def noise_remedy(sde: SDE, point: Tensor) -> str:
    """Return what to do about a point at which a noise formula fails."""
    if not sde.diffusion.read:
        return "Write it so that it is finite at all times."
    return f"{wall_remedy(sde, point)} Or bound the formula, as in sqrt(max(x1, 0))."


def bounds_remedy(domain: Box | None) -> str:
    """Return how walls could keep mass from running off."""
    if domain and domain.walled:
        return "The walls do not hold it: close the open sides, and leave out where the payoffs fail."
    return "Bound the strategies with the walls lower and upper."


def _spread_apart(sde: SDE, points: Tensor, share: float) -> Tensor:
    """Return distinct rows. Those of a point start are equal, which would hide what one does to another."""
    scale = torch.maximum(points.abs().mean(0), sde.diffusion.spread(points, 0.0, 1.0))
    generator = torch.Generator(device="cpu").manual_seed(0)
    shifts = torch.rand(ROWS, sde.dim, generator=generator, dtype=torch.float64, device="cpu") - 0.5
    rows = points[[i % len(points) for i in range(ROWS)]]
    return sde.domain.reflect(rows + share * shifts * torch.where(scale > 0, scale, 1.0))[0]
