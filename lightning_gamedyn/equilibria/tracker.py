"""The rest points around a moving law, under numbers that stay the same for the whole run."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import Numbers, per_coordinate
from lightning_gamedyn.dynamics import SDE, finite_rows
from lightning_gamedyn.equilibria import UNANIMOUS, Equilibrium, search_box
from lightning_gamedyn.equilibria.field import APART, Field, sobol
from lightning_gamedyn.equilibria.newton import linearised, solve
from lightning_gamedyn.equilibria.roots import on_continuum
from lightning_gamedyn.games import Replicator

CONTINUUM = 0
_CONTINUUM_POINTS = 128
_Corner = Numbers | None


@dataclass(frozen=True)
class RestPoint:
    """A rest point, under the keys that a checkpoint holds. A continuum's all have the number CONTINUUM."""

    number: int
    point: list[float]
    stability: str
    is_nash: bool
    on_wall: bool
    better_reply: str | None = None  # in words, for a point that is Nash only locally

    @property
    def kind(self) -> str:
        if self.number == CONTINUUM:
            return "continuum"
        return "stable" if self.stability == "stable" else "other"


class EquilibriumTracker:
    """Searches where the law is, and again when it has moved on or the payoffs have changed.

    ``state`` is plain data. Reading it needs no game, so a checkpoint's can always be shown.
    """

    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state

    @property
    def moving(self) -> bool:
        return self.state.get("moving", False)

    @property
    def times(self) -> list[float]:
        """The times of the searches."""
        return list(self.state.get("found", {}))

    @property
    def remarks(self) -> list[str]:
        return self.state.get("remarks", [])

    def at(self, t: float) -> list[RestPoint] | None:
        """Return the rest points at ``t``, or None if they are not known."""
        found = self.state.get("found", {})
        entries = found.get(t) if self.moving or not found else found[max(found)]
        return None if entries is None else [RestPoint(**entry) for entry in entries]

    def update(
        self, sde: SDE, t: float, samples: Tensor, t_end: float, low: _Corner = None, high: _Corner = None
    ) -> None:
        """Make sure that the rest points around ``samples``, or between ``low`` and ``high``, are known."""
        if "moving" not in self.state:
            self.state.update(moving=not sde.drift.autonomous, found={}, remarks=[], count=0)
            self.state["remarks"] += [UNANIMOUS] * sde.drift.interacting
        if sde.domain.populations:
            sde, low, high = sde.in_strategies, 0, 1
        box = self._box(sde, samples, t_end, low, high)
        if self.at(t) is not None and (self.moving or box.tolist() == self.state["box"]):
            return
        field = Field(sde, t, *box)
        earlier = self.at(max(self.times)) if self.times else None
        found = self._numbered(self._search(field, box, low is None or high is None), earlier or [], field)
        self.state["found"][t] = list(map(asdict, found))
        self.state["box"] = box.tolist()

    def field(self, sde: SDE, t: float) -> Field:
        return Field(sde.in_strategies, t, *torch.tensor(self.state["box"], dtype=torch.float64))

    def _box(self, sde: SDE, samples: Tensor, t_end: float, *given: _Corner) -> Tensor:
        """Return the corners to search between: the last ones, until the law is well outside them."""
        remaining = finite_rows(samples)[:1000]
        box = torch.tensor(self.state.get("box", [[0.0] * sde.dim] * 2), dtype=torch.float64)
        if len(remaining):
            law = remaining.quantile(remaining.new_tensor([0.005, 0.995]), dim=0)
            if "box" not in self.state:
                # A point start has no width, but noise will give it one.
                spread = sde.diffusion.spread(remaining, 0.0, t_end)
                box = law + law.new_tensor([[-1], [1]]) * (law[0] == law[1]) * spread
            elif ((law - box.mean(0)).abs() > box[1] - box[0]).any():
                box = torch.stack([box[0].minimum(law[0]), box[1].maximum(law[1])])
        for side, (name, corner) in enumerate(zip(("low", "high"), given, strict=True)):
            if corner is not None:
                box[side] = per_coordinate(name, corner, sde.dim)
        return sde.domain.clamp(box.sort(0).values)

    def _search(self, field: Field, box: Tensor, is_guess: bool) -> list[RestPoint]:
        """Return what a search finds, with -1 for a number still to be given."""
        low, high = box.tolist()
        try:
            found, caveats = search_box(field.sde.drift.game, low, high, field.t, None, is_guess)
        except Exception as error:
            # The search strays where the law never goes, and a user's payoffs may refuse to follow.
            found, caveats = [], [f"The search for equilibria failed: {error}"]
        for text in caveats:
            # The continuum gets a line of its own wherever rest points are listed.
            if "continuum" not in text and not any(known[:24] == text[:24] for known in self.remarks):
                self.state["remarks"].append(text)
        rest_points = [_as_data(equilibrium, field.domain.names) for equilibrium in found]
        return rest_points + _filled_in([rest for rest in rest_points if rest.number == CONTINUUM], field)

    def _numbered(self, found: list[RestPoint], earlier: list[RestPoint], field: Field) -> list[RestPoint]:
        """Hand down the numbers of earlier rest points, and give the others new ones."""
        from scipy.optimize import linear_sum_assignment

        new, old = ([rest for rest in points if rest.number != CONTINUUM] for points in (found, earlier))
        inherited = {}
        if new and old:
            gaps = torch.cdist(positions(new) / field.width, positions(old) / field.width, p=math.inf)
            pairs = zip(*linear_sum_assignment(gaps.numpy()), strict=True)
            inherited = {i: old[j].number for i, j in pairs if self.moving or gaps[i, j] < APART}
        result = [] if self.moving else [rest for rest in old if rest.number not in inherited.values()]
        for i, rest in enumerate(new):
            self.state["count"] += i not in inherited
            result.append(replace(rest, number=inherited.get(i, self.state["count"])))
        return sorted(result, key=lambda rest: rest.number) + [r for r in found if r.number == CONTINUUM]


def _as_data(found: Equilibrium, names: list[str]) -> RestPoint:
    number = -1 if found.isolated else CONTINUUM
    reply = found.better_reply.in_words(names, found.point) if found.is_nash and found.better_reply else None
    return RestPoint(number, found.point.tolist(), found.stability, found.is_nash, found.on_wall, reply)


def positions(rest_points: list[RestPoint]) -> Tensor:
    return torch.tensor([rest.point for rest in rest_points], dtype=torch.float64)


def nearest(samples: Tensor, known: list[RestPoint], field: Field | None = None) -> tuple[Tensor, Tensor]:
    """Return each sample's distance to the nearest rest point, and that point's number.

    With a ``field``, the distance to a continuum is to its tangent space at the nearest listed point.
    """
    points = positions(known)
    distances, closest = torch.cdist(samples, points, compute_mode="donot_use_mm_for_euclid_dist").min(1)
    numbers = torch.tensor([rest.number for rest in known])[closest]
    if field is not None:
        for index in closest[(numbers == CONTINUUM) & distances.isfinite()].unique().tolist():
            slopes = linearised(field, points[index, None]).matrix[0] / field.width
            across = torch.linalg.pinv(slopes, rtol=1e-6) @ slopes
            distances[closest == index] = ((samples[closest == index] - points[index]) @ across).norm(dim=1)
    return distances, numbers


def _filled_in(continuum: list[RestPoint], field: Field) -> list[RestPoint]:
    """Return more points of a continuum, enough to draw it and to follow its bends."""
    if not continuum or isinstance(field.sde.drift.game, Replicator):  # whose list spans its continua already
        return []
    spots = sobol(_CONTINUUM_POINTS, len(field.width))
    ends, converged = solve(field, field.moved(field.centre, 1.5 * (spots - 0.5)))
    points = ends[converged][on_continuum(field, ends[converged])] if converged.any() else ends[:0]
    return [replace(continuum[0], point=point) for point in points.tolist()]
