"""Paths of the SDE: the independent answer that a fit is compared with."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.group import ALONE, Group
from lightning_gamedyn.initial import Initial, fingerprint
from lightning_gamedyn.simulate.driver import Driver
from lightning_gamedyn.simulate.noise import Noise, PathState, generator_for
from lightning_gamedyn.simulate.schemes import SCHEMES, SchemeName
from lightning_gamedyn.simulate.step_size import choose_step, pilot_count

# Each block of paths has its own stream of noise, so that a rank draws little more than its share.
_BLOCK = 2500
# The fewest interacting particles, however few are asked for. Their means are then right to 1% of the spread.
PARTICLES = 10_000
_MORE_DRAWS = 25  # times as many, which give the mean of their start to 0.2%
# In steps. Choosing their length costs as much as several, and is needed more often as paths leave the start.
_REVIEW_EVERY, _EARLY_REVIEWS = 128, (4, 16, 64)
_PREVIEW_PATHS, _PREVIEW_STEPS = 500, 2000  # enough to frame a picture, in a fraction of a second


class Paths:
    """Paths that are carried forward in time. Each rank advances its share of them, and sees the whole.

    The noise is a function of the seed and the step. So the paths do not depend on the number of ranks, on
    the times at which they are looked at, or on a resume. It is drawn on the device, so a GPU has other paths
    than a CPU.

    Args:
        count: The number of paths over all ranks.
        h: A fixed step. By default the step follows the game's pace.
        horizon: The last time of interest, if known. It informs the choice of step.
        group: The ranks that share the work, and the device.
    """

    state: PathState  # where the last whole step ended: this rank's paths, and then the pilots
    _seen: dict[str, Any]

    def __init__(
        self,
        sde: SDE,
        initial: Initial,
        count: int = 10_000,
        h: float | None = None,
        seed: int = 0,
        *,
        scheme: SchemeName = "euler",
        horizon: float | None = None,
        group: Group | None = None,
    ) -> None:
        self.sde, self.count, self.seed, self.scheme, self.horizon = sde, count, seed, scheme, horizon
        self._group, self._fixed_step = group or ALONE, h
        self._total = max(count, PARTICLES) if sde.drift.interacting else count
        if sde.drift.interacting:
            # Each rank carries the whole population, which costs less than gathering it at every step.
            self._group = Group(device=self._group.device)
        self._rows = range(self._total)[self._group.rows(self._total)]
        self._settings = [count, h, seed, scheme, fingerprint(initial, sde.domain)]
        self._start = self._first_points(initial)
        self.start = self._start[:count]
        # The step is chosen from a few extra paths that every rank carries, so ranks agree without talking.
        pilots = 0 if h else pilot_count(sde.dim)
        self._first_pilots = initial.draw(pilots, sde.domain, generator_for(seed, "pilots"))
        self._driver = Driver(sde, self._length, self._noise, SCHEMES[scheme])
        self._restart()

    @torch.no_grad()
    def at(self, t: float) -> Tensor:
        """Return the ``(count, dim)`` paths at exactly t, on the device. All ranks must call it.

        Those that escaped may be non-finite. A time that the paths have left behind makes them start again.
        """
        if t < self.state.t:
            self._restart()
        state = self.state = self._driver.advance(self.state, t)
        whole = self._gathered(state)
        clock = {"t": state.t, "steps": state.steps, "h": state.h}
        self._seen = {"settings": self._settings, "points": whole, "pilots": self._pilots(state), **clock}
        if t == state.t:
            return whole[: self.count].clone()
        # The last part of a step is not kept, so that a look at the paths does not shift their grid.
        return self._gathered(self._driver.step(state._replace(h=t - state.t)))[: self.count]

    def state_dict(self) -> dict[str, Any]:
        """Return the state at the last look. It is whole on every rank, so saving it needs no collective."""
        return {key: value.cpu() if torch.is_tensor(value) else value for key, value in self._seen.items()}

    def load_state_dict(self, seen: Mapping[str, Any]) -> None:
        """Go on from a state of any number of ranks. That of other paths is ignored, and these catch up."""
        if seen.get("settings") == self._settings:
            x = self._own(seen["points"], seen["pilots"])
            self.state = PathState(x, seen["t"], seen["steps"], seen["h"])
            self._seen = dict(seen)

    def _first_points(self, initial: Initial) -> Tensor:
        domain, generator = self.sde.domain, generator_for(self.seed, "start")
        points = initial.draw(self._total, domain, generator)
        if not self.sde.drift.interacting:
            return points
        # All particles share the sampling error of their mean, and an unstable population amplifies it.
        errors = [(points - initial.draw(self._total, domain, generator)).mean(0) for _ in range(_MORE_DRAWS)]
        return domain.clamp(points - torch.stack(errors).mean(0))

    def _restart(self) -> None:
        self.state = self._driver.start(self._own(self._start, self._first_pilots))
        self._seen = {}

    def _own(self, points: Tensor, pilots: Tensor) -> Tensor:
        x = torch.cat([points[self._rows.start : self._rows.stop].cpu(), pilots.cpu()])
        return x.to(self._group.device).T.contiguous().T

    def _gathered(self, state: PathState) -> Tensor:
        return self._group.gather(state.x[: len(self._rows)].clone(memory_format=torch.contiguous_format))

    def _pilots(self, state: PathState) -> Tensor:
        return state.x[len(self._rows) :].clone(memory_format=torch.contiguous_format)

    def _length(self, sde: SDE, state: PathState) -> float:
        if self._fixed_step or (state.steps % _REVIEW_EVERY and state.steps not in _EARLY_REVIEWS):
            return self._fixed_step or state.h
        pilots = self._pilots(state).cpu()  # They are too few for a GPU.
        return choose_step(sde, pilots, state.t, self.horizon, state.h or None, self.scheme)

    def _noise(self, sde: SDE, state: PathState) -> Noise:
        first, last, device = self._rows.start, self._rows.stop, self._group.device

        def block(name: int | str, size: int, rows: slice) -> list[Tensor]:
            like = torch.empty(sde.dim, size, dtype=torch.float32, device=device).T
            drawn = Noise.draw(sde, like, generator_for(self.seed, state.steps, name, device=device))
            return [part[rows].T for part in drawn if part is not None]

        blocks = [
            block(begin, min(_BLOCK, self._total - begin), slice(max(first - begin, 0), last - begin))
            for begin in range(first - first % _BLOCK, last, _BLOCK)
        ]
        blocks.append(block("pilots", len(self._first_pilots), slice(None)))
        noise = Noise(*(torch.cat(parts, dim=1).to(state.x).T for parts in zip(*blocks, strict=True)))
        # The mean of a true population takes no random walk, as that of finitely many would.
        return noise.centred() if sde.drift.interacting else noise


def preview(sde: SDE, initial: Initial, times: list[float], seed: int) -> Tensor:
    """Return a few paths at each of the rising times, stacked, as far as a small budget of steps reaches."""
    paths, clouds = Paths(sde, initial, _PREVIEW_PATHS, seed=seed, scheme="heun", horizon=times[-1]), []
    bulk: dict[str, Any] = {}
    for t in times:
        while (state := paths.state).steps < _PREVIEW_STEPS and state.t + state.h < t:
            paths.at(min(t, state.t + 16 * state.h))
        clouds += sde.domain.observed([paths.at(min(t, state.t + state.h))], bulk)
    return torch.stack(clouds)
