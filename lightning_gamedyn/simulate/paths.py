"""The SDE itself, by Euler-Maruyama: the independent answer that a fit is compared with."""

import hashlib
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_gamedyn.arguments import number, positive, whole
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.simulate.step_size import DEFAULT_STEP, choose_step, is_reviewed, scout_count

if TYPE_CHECKING:
    from lightning_gamedyn.initial import Initial

# Each block of paths has its own stream of noise, so that a rank draws little more than its share.
_BLOCK = 2560


class Paths:
    """Paths of ``dx = drift dt + σ dW``, reflected at the walls and carried forward in time.

    The noise is a function of the seed and the step. So the paths do not depend on how they are shared
    among ranks, on the times at which they are looked at, or on a resume.

    >>> from lightning_gamedyn.games import Quadratic
    >>> from lightning_gamedyn.initial import Point
    >>> decay = Paths(SDE.of(Quadratic([[-1]], offset=0, sigma=0)), Point(1.0), paths=1)
    >>> round(decay.advance(1.0).item(), 3)
    0.368
    """

    def __init__(
        self,
        sde: SDE,
        initial: "Initial",
        paths: int = 10_000,
        h: float | None = None,
        seed: int = 0,
        rows: slice = slice(None),
        device: torch.device | str = "cpu",
        horizon: float | None = None,
    ) -> None:
        """Draw the starting points.

        Args:
            sde: The equation.
            initial: The law at t = 0.
            paths: The number of paths over all ranks.
            h: A fixed step. By default it is 0.001, except while the game is too fast or too slow for that.
            seed: Decides the starting points and the noise.
            rows: The run of paths that this process carries.
            device: Where the paths are kept.
            horizon: The last time of interest, if known. It informs the choice of step.
        """
        self.sde = sde
        self.paths = whole("paths", paths)
        self.seed = whole("seed", seed, minimum=0)
        self.horizon = None if horizon is None else positive("horizon", horizon)
        self.h = DEFAULT_STEP if h is None else positive("h", h)
        self.t = 0.0
        self.steps = 0
        self._grid_time = 0.0
        self._rows = range(self.paths)[rows]
        self._generator = torch.Generator(device="cpu")
        self._sigma, self._lower, self._upper = (
            values.to(device)[:, None] for values in (sde.diffusion.sigma, sde.domain.lower, sde.domain.upper)
        )
        self._noisy = bool(sde.diffusion.sigma.any())
        self._has_lower, self._has_upper = (
            bool(side.isfinite().any()) for side in (sde.domain.lower, sde.domain.upper)
        )
        # The step is chosen from a few extra paths that every rank carries, so ranks agree without talking.
        self._scouts = scout_count(sde.dim) if h is None else 0
        initial.check(sde.domain)
        start = initial.draw(self.paths, sde.domain, self._seeded("start"))[rows]
        if self._scouts:
            start = torch.cat([start, initial.draw(self._scouts, sde.domain, self._seeded("scouts"))])
        # A row a coordinate: sums over a few players are several times quicker this way round.
        self._x = self._start = start.to(device, torch.float64).T.contiguous()
        self._review_step()

    @torch.no_grad()
    def advance(self, t: float) -> Tensor:
        """Return the ``(rows, dim)`` paths at exactly ``t``. Those that escaped may be non-finite."""
        t = number("t", t)
        if t < self.t:
            raise InputError(
                f"t is {t:.12g}, but the paths only go forward, from {self.t:.12g}. Give a later t."
            )
        while self._grid_time + self.h <= t:
            self._x, self._grid_time, self.steps = (
                self._step(self.h),
                self._grid_time + self.h,
                self.steps + 1,
            )
            self._review_step()
        self.t = t
        # The last part of a step is not kept, so that a look at the paths does not shift their grid.
        x = self._step(t - self._grid_time) if t > self._grid_time else self._x
        return x[:, : len(self._rows)].T.clone(memory_format=torch.contiguous_format)

    def state_dict(self) -> dict[str, Any]:
        """Return the state. Only ``points``, which has a row a path, differs between ranks."""
        x = self._x.T.to("cpu")
        points, scouts = (
            part.clone(memory_format=torch.contiguous_format)
            for part in x.split([len(self._rows), self._scouts])
        )
        clock = {"t": self.t, "grid_time": self._grid_time, "steps": self.steps, "h": self.h}
        return {"points": points, "scouts": scouts, **clock}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a state whose ``points`` are this rank's paths, or those of all ranks."""
        points, scouts = state["points"], state["scouts"]
        if len(points) == self.paths:
            points = points[self._rows.start : self._rows.stop]
        fixed_step_differs = not self._scouts and state["h"] != self.h
        if (
            points.shape != (len(self._rows), self.sde.dim)
            or len(scouts) != self._scouts
            or fixed_step_differs
        ):
            raise InputError(
                f"The saved SDE baseline has {len(state['points'])} paths and "
                f"h = {None if len(scouts) else state['h']}, but this one has {self.paths} paths and "
                f"h = {None if self._scouts else self.h}. Resume with the settings that the run began with."
            )
        self._x = torch.cat([points, scouts]).to(self._x).T.contiguous()
        self.t, self._grid_time, self.steps, self.h = (state[key] for key in ("t", "grid_time", "steps", "h"))

    def _review_step(self) -> None:
        if self._scouts and is_reviewed(self.steps):
            scouts = self._x[:, len(self._rows) :].T.to("cpu").contiguous()
            self.h = self._choose_step(scouts)

    def _choose_step(self, scouts: Tensor) -> float:
        return choose_step(self.sde, scouts, self._grid_time, self.horizon, self.h if self.steps else None)

    def _step(self, h: float) -> Tensor:
        x = self._x
        if x.shape[1] == 0:
            return x
        # A user's code may refuse NaN. A lost path stays lost whatever drift it is given.
        usable = x if math.isfinite(x.sum()) else torch.where(x - x == 0, x, self._start)
        kick = self._random("normal").mul_(self._sigma * math.sqrt(h)) if self._noisy else x.new_zeros(())
        move = self._move(usable, h, kick)
        if not self._noisy:
            return self._confine(x + move)
        end = x + move
        if self._has_lower or self._has_upper:
            # Given its ends, a Brownian path's extremes are (x + end ± span) / 2. A wall pushes back by as
            # much as the extreme overshoots it. That is exact for a constant drift, where clipping the end
            # alone is off by the order of sqrt(h) (Lépingle's scheme).
            log_uniform = self._random("uniform").neg_().log1p_()
            span = torch.addcmul(move.square(), log_uniform, self._sigma.square(), value=-2 * h).sqrt_()
            if self._has_lower:
                end += (self._lower - x).add_(span - move, alpha=0.5).clamp_(min=0)
            if self._has_upper:
                end -= (x - self._upper).add_(span + move, alpha=0.5).clamp_(min=0)
        return self._confine(end)

    def _move(self, x: Tensor, h: float, kick: Tensor) -> Tensor:
        return torch.add(kick, self.sde.drift(x.T, self._grid_time).T, alpha=h)

    def _confine(self, x: Tensor) -> Tensor:
        return x.clamp_(self._lower, self._upper) if self._has_lower or self._has_upper else x

    def _random(self, kind: str) -> Tensor:
        """Return this step's draws for each coordinate and path. float32 is several times quicker to draw."""
        draw = torch.randn if kind == "normal" else torch.rand
        first, last = self._rows.start, self._rows.stop

        def block(name: int | str, size: int) -> Tensor:
            generator = self._seeded(kind, self.steps, name)
            return draw(self.sde.dim, size, generator=generator, dtype=torch.float32, device="cpu")

        parts = [
            block(begin, min(_BLOCK, self.paths - begin))[:, max(first - begin, 0) : last - begin]
            for begin in range(first - first % _BLOCK, last, _BLOCK)
        ]
        if self._scouts:
            parts.append(block("scouts", self._scouts))
        return torch.cat(parts, dim=1).to(self._x)

    def _seeded(self, *purpose: int | str) -> torch.Generator:
        digest = hashlib.blake2b(repr((self.seed, *purpose)).encode(), digest_size=7).digest()
        return self._generator.manual_seed(int.from_bytes(digest, "little"))
