"""Where the mass would end up if the noise stopped."""

from typing import TypedDict

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import finite_rows, play_of
from lightning_gamedyn.equilibria.field import APART, Field
from lightning_gamedyn.equilibria.tracker import RestPoint, nearest, positions

_FEWEST_POINTS = 2000
_NUMBERS = 30_000
_ROUNDS = 20
_STEPS_A_ROUND = 25
_NEGLIGIBLE = 0.002  # A last few points that do not settle would cost more than all the rest.
_SETTLED = 10 * APART


class Attraction(TypedDict):
    """The share of the law at ``t`` that each numbered rest point has drawn in, ``horizon`` later."""

    t: float
    horizon: float
    shares: dict[int, float]


def attraction(field: Field, samples: Tensor, rest_points: list[RestPoint]) -> Attraction:
    """Follow samples with no noise, and with the payoffs frozen, until they settle or the steps run out."""
    field = field.under(play_of(field.sde.drift.game))
    samples = samples[: max(_FEWEST_POINTS, _NUMBERS // samples.shape[1])]
    result = Attraction(t=field.t, horizon=0.0, shares={rest.number: 0.0 for rest in rest_points})
    sinks = [rest for rest in rest_points if rest.stability != "unstable"]
    x = finite_rows(samples)
    bulk: dict[str, Tensor] = {}
    passable = torch.tensor([r.number for r in sinks if r.kind == "other"], dtype=torch.int64)
    for rounds_left in reversed(range(_ROUNDS if sinks else 0)):
        x = (
            x
            if field.domain.widths.isfinite().all()
            else finite_rows(field.domain.blank_escaped([x], bulk)[0])
        )
        if len(x) == 0:
            break
        h = _step_size(field, torch.cat([x[:16], positions(sinks[:16])]))
        for _ in range(_STEPS_A_ROUND):
            x = finite_rows(_runge_kutta(field, x, h))
        result["horizon"] += _STEPS_A_ROUND * h
        distances, numbers = nearest(x, sinks, field.under(field.sde.drift.unanimous()))
        settled = distances <= _SETTLED * field.width.min()
        if rounds_left:
            # Play may linger at a degenerate point and still move on.
            settled &= ~torch.isin(numbers, passable)
            # Those who have settled still move the others, and are moved by them.
            settled &= not field.sde.drift.interacting or bool(settled.all())
        for number in numbers[settled].unique().tolist():
            result["shares"][number] += (numbers[settled] == number).sum().item() / len(samples)
        x = x[~settled]
        if len(x) < _NEGLIGIBLE * len(samples) and not settled.any() and len(passable) == 0:
            break
    return result


def _step_size(field: Field, x: Tensor) -> float:
    """Return a step that is stable, and that does not damp a rotation into a sink."""
    rates = field.sde.drift.rates(x, field.t)
    # Against a wall the drift may be constant, with no rate of its own.
    paces = rates.abs().maximum(3 * rates.imag.abs()), (field.drift(x).nan_to_num(0.0) / field.width).abs()
    return 1 / (max(pace.amax(1).quantile(0.8).item() for pace in paces if len(pace)) or 1.0)


def _runge_kutta(field: Field, x: Tensor, h: float) -> Tensor:
    """Take one classical step inside the walls."""
    slopes = [field.drift(x)]
    for share in (0.5, 0.5, 1.0):
        slopes.append(field.drift(field.domain.clamp(x + share * h * slopes[-1].nan_to_num(0.0))))
    return field.domain.clamp(x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]))
