"""The rule for rest, which is applied at rising horizons to the map's draws or to simulated paths."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE, finite_rows, median, preflight
from lightning_gamedyn.stationary.change import Ruler, moved_mass, spread, steady_motion
from lightning_gamedyn.stationary.metastability import Mixing, mixing, unreached_well
from lightning_gamedyn.stationary.unsettled import settling_time, unheld_strategy

_WINDOW = 0.5, 0.6587, 0.8317, 1.0  # of the horizon. They are uneven, so that no cycle is the same at all.
_FINEST = 0.002  # of the mass. A map wavers by about this much at rest.
_WAVERING = 3.0  # times the limit: a change that stays below it, and falls no more, is the map's own
_FLOOR = 0.01  # of the distances covered: the least unit of a law that can shrink to a point
# In spreads, the least even motion that counts as a slow mode: without noise, and in a population.
_CREEP_QUIET, _CREEP_POPULATION = 1e-5, 1e-3
_FIRST_LOOK_AHEAD = 8  # times the first horizon. By then a usual game has found its way.
_CYCLING_WORK = 200  # steps, after which a law that nothing spreads should have begun to settle
_MOST_WORK, _LEAST_MOST_WORK = 4000, 500  # steps for one strategy, and for many
_SETTLING = 5.0  # times that of the slowest mode, which leaves under 1% of it
_LATE = 1e9  # times the horizon: noise that fades with t has gone by then
_TIMES = 16  # at which the law is held against the last one, to say how long it took

Course = Callable[[float], Tensor]


class Outcome(NamedTuple):
    """A ``doubtful`` law is the last that can be reached, and may not be the one at rest."""

    status: Literal["changing", "rest", "doubtful", "never"]
    change: float  # the share of the mass that has moved lately, or that may still move
    message: str = ""


class Criterion:
    """It works on the device of the law's points. ``state`` is plain data: what earlier horizons showed."""

    def __init__(self, sde: SDE, tolerance: float, seed: int) -> None:
        self.sde, self.limit, self.seed = sde, max(tolerance, _FINEST), seed
        self.state: dict[str, Any] = {"history": [], "not_before": 0.0, "held_until": 0.0}

    @property
    def last_horizon(self) -> float | None:
        return self.state["history"][-1][0] if self.state["history"] else None

    @torch.no_grad()
    def judge(self, law: Course, t: float, work: float) -> Outcome:
        """Judge the law at t, which took ``work`` steps. It gives the same draws at rising times."""
        sde, state, times = self.sde, self.state, [t * share for share in _WINDOW]
        raw = [law(s) for s in times]
        clouds, points = [sde.domain.to_strategies(x) for x in raw], finite_rows(raw[-1])
        if len(points) < len(raw[-1]) / 2:
            return _never(1.0, f"most of the mass runs off. {preflight.bounds_remedy(sde.domain)}")
        ruler = self._ruler(clouds)
        change = max(moved_mass(ruler, clouds[-1], clouds[:-1]))
        state["history"] = [*state["history"], (t, work, change, _motion(clouds, state["extent"]))]
        settled = settling_time(sde, points, times[0], self.limit / 4)
        if settled == math.inf:
            remedy = "Give a finite t_end, or let that change fade."
            return _never(change, f"the payoffs or the noise keep changing with t. {remedy}")
        is_still = self._is_still(change) and not self._creeps(ruler, times, clouds)
        if settled == 0 and is_still and t >= state["not_before"]:
            return self._confirmed(raw, ruler, t, change)
        return self._unfinished(points, t, change, is_driven=settled > 0)

    @torch.no_grad()
    def duration(self, law: Course, t: float) -> float:
        """Return from about when the law has stayed as it is at t."""
        shown = self.sde.domain.to_strategies
        last = shown(law(t))
        changes = moved_mass(self._ruler([last]), last, (shown(law(t * k / _TIMES)) for k in range(_TIMES)))
        moving = [k for k, change in enumerate(changes, 1) if change > self.limit]
        return t * max(moving, default=0) / _TIMES

    def _ruler(self, clouds: list[Tensor]) -> Ruler:
        state, noise = self.state, self.sde.diffusion
        ends = finite_rows(clouds[0]), finite_rows(clouds[-1])
        centres, spreads = (torch.stack([figure(x) for x in ends]).cpu() for figure in (median, spread))
        extent = spreads.amax(0).maximum((centres[1] - state.setdefault("origin", centres[0])).abs())
        state["extent"] = extent = extent.maximum(state.get("extent", extent))
        least = _FLOOR * extent
        if noise.is_constant and not self.sde.domain.populations:
            least = least * ~noise.noisy
        return Ruler(ends[1], least.to(ends[1].device))

    def _is_still(self, change: float) -> bool:
        before = [entry[2] for entry in self.state["history"][-4:-1]]
        wavers = len(before) == 3 and max(change, *before) < _WAVERING * self.limit and change > min(before)
        # Paths that face a fixed population cannot show that it is still on its way, as its means do.
        is_on_its_way = self.sde.drift.interacting and self.state["history"][-1][3] > self.limit
        return change <= self.limit or (wavers and not is_on_its_way and not self.sde.diffusion.vanishes)

    def _creeps(self, ruler: Ruler, times: list[float], clouds: list[Tensor]) -> bool:
        """Whether a slow mode shows that paths with noise, in a fixed population, could not reveal."""
        motion, sde = steady_motion(ruler, times, clouds).cpu(), self.sde
        quiet = torch.tensor(sde.diffusion.vanishes) if sde.domain.populations else ~sde.diffusion.noisy
        least = _CREEP_POPULATION if sde.drift.interacting else math.inf
        return bool((motion > torch.where(quiet, _CREEP_QUIET, least)).any())

    def _unfinished(self, points: Tensor, t: float, change: float, is_driven: bool) -> Outcome:
        sde, history = self.sde, self.state["history"]
        if t >= _FIRST_LOOK_AHEAD * history[0][0] and not is_driven and (reason := self._unheld(points, t)):
            return _never(change, reason)
        _, work, _, motion = history[-1]
        _, earlier_work, _, earlier_motion = next(entry for entry in history if entry[0] >= t / 2)
        # Noise on every strategy spreads a law along its cycle, unless a population holds it together.
        may_cycle = (sde.drift.interacting or not sde.diffusion.noisy.all()) and not is_driven
        # In a cycle the work grows in proportion to the time, and the motion does not fade.
        lasts = work > max(_CYCLING_WORK, 1.7 * earlier_work) and motion > 0.9 * earlier_motion
        if may_cycle and lasts and change > _WAVERING * self.limit:
            moved = f"{change:.0%} of the mass has moved since t = {t / 2:.6g}"
            return _never(change, f"it keeps cycling, and {moved}. Give a finite t_end, or more noise.")
        if work < max(_MOST_WORK / sde.dim, _LEAST_MOST_WORK):
            return Outcome("changing", change)
        text = (
            f"The law may not be at rest: after {work:.0f} steps, at t = {t:.6g}, it still changes slowly, "
            f"and {change:.1%} of the mass has moved since half that time. To go on, give a later, finite "
            "t_end."
        )
        return Outcome("doubtful", 1.0, text)

    def _unheld(self, points: Tensor, t: float) -> str | None:
        if t < self.state["held_until"]:
            return None
        domain, least = self.sde.domain, _FLOOR * float(self.state["extent"].max())
        strategy = unheld_strategy(self.sde, points, spread(points).clamp(min=least + 1e-300), t)
        if strategy is None:
            self.state["held_until"] = _FIRST_LOOK_AHEAD**2 * t
            return None
        remedy = "Add exploration." if domain.populations else preflight.bounds_remedy(domain)
        spreads = f"nothing holds {domain.names[strategy]}, so it spreads or moves off without end"
        return f"{spreads}. {remedy} Or give a finite t_end."

    def _confirmed(self, raw: list[Tensor], ruler: Ruler, t: float, change: float) -> Outcome:
        """Judge a law that looks still by the SDE's own paths, which are cheap to follow for much longer."""
        points = finite_rows(raw[-1])
        sde = replace(self.sde, drift=self.sde.drift.among(points))
        # Shares may be still only since their log-ratios run off. Nothing comes back from there.
        dies_out = sde.domain.populations and moved_mass(Ruler(raw[-1]), raw[-1], raw[:1])[0] > 0.1
        if dies_out or not sde.diffusion.spread(points, _LATE * t, 1.0).any():
            return Outcome("rest", change)
        found = mixing(sde, points, ruler, t, self.seed)
        if found.gap is None:
            return self._unmixed(sde, points, found, t, change)
        if found.gap > self.limit and t < 2 * _SETTLING * found.time:
            self.state["not_before"] = t + found.relaxation * math.log(2 * found.gap / self.limit)
            return Outcome("changing", found.gap)
        if found.gap > 2 * self.limit:
            text = (
                f"The law has stopped changing by t = {t:.6g}, but paths of the SDE that set out from it "
                f"move on: at least {found.gap:.0%} of the mass ends up elsewhere. Try a smaller tolerance."
            )
            return Outcome("doubtful", found.gap, text)
        # A population may rest in many ways, and its players' own noise never takes it from one to another.
        if not self.sde.drift.interacting and (well := unreached_well(sde, points, t)) is not None:
            point = ", ".join(f"{value:.4g}" for value in sde.domain.to_strategies(well).tolist()[:8])
            missed = f"it has not reached the stable rest point at ({point}{', ...' * (sde.dim > 8)})"
            return _too_slow(t, f"{missed}. Mass passes there")
        return Outcome("rest", change)

    def _unmixed(self, sde: SDE, points: Tensor, found: Mixing, t: float, change: float) -> Outcome:
        if reason := self._unheld(points, t):
            return _never(change, reason)
        # Paths cannot cover a stiff game's slow modes. If it contracts everywhere, its slopes give them.
        rates = sde.drift.rates(_between(points), t).real
        if len(rates) and (slowest := -float(rates.max())) > 0 and found.time * slowest < _SETTLING:
            self.state["not_before"] = _SETTLING / slowest
            return Outcome("rest" if t >= _SETTLING / slowest else "changing", change)
        name = sde.domain.strategies.names[found.strategy]
        memory = f"over a further {found.time:.3g} units of time, paths do not forget their {name}"
        return _too_slow(t, f"{memory}. Mass passes between wells")


def _never(change: float, reason: str) -> Outcome:
    return Outcome("never", change, f"The law does not come to rest: {reason}")


def _too_slow(t: float, exchange: str) -> Outcome:
    text = (
        f"The law has stopped changing by t = {t:.6g}, but may not be at rest: {exchange} too slowly to "
        "follow, so the wells have the weights that the start gave them. More noise would speed the exchange."
    )
    return Outcome("doubtful", 1.0, text)


def _motion(clouds: list[Tensor], extent: Tensor) -> float:
    """Return how far the means and the spreads range, in a unit that does not shrink with the law."""
    figures = torch.stack([torch.stack([x.mean(0), spread(x)]) for x in map(finite_rows, clouds)])
    return float(((figures.amax(0) - figures.amin(0)).cpu() / extent).nan_to_num(0).max())


def _between(points: Tensor) -> Tensor:
    """Return points on lines between draws, which cross any barrier between two wells."""
    count = min(max(2**16 // points.shape[1] ** 2, 16), 512, len(points) // 2)
    along = torch.linspace(0, 1, count, dtype=points.dtype, device=points.device)[:, None]
    return points[:count].lerp(points[count : 2 * count], along)
