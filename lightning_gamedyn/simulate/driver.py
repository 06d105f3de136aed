"""The one loop that carries paths of the SDE forward."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.games.game import is_built_in
from lightning_gamedyn.placement import batch_size
from lightning_gamedyn.simulate.events import Event, reflection
from lightning_gamedyn.simulate.noise import Noise, NoiseSource, PathState, Stream
from lightning_gamedyn.simulate.schemes import SCHEMES, Scheme, SchemeName, heun
from lightning_gamedyn.threads import in_threads, pooled

# Gives the length of a state's next step, or inf if there is none.
Control = Callable[[SDE, PathState], float]

_BATCH = 2**20  # entries at most. With fewer, threads wait for each other, and more leave the cache.

_COUNTED_POINTS = 256
_PRODUCTS_A_NUMBER = 32  # in a matrix product, which runs that much nearer the processor's peak
_MATRIX_PRODUCTS = {"matmul", "mm", "bmm", "addmm"}


@dataclass(frozen=True, eq=False)
class Driver:
    """Paths keep the device and the precision of their first points, and autograd can follow them.

    A point that is not finite stays so. With no ``noise`` the drift acts alone.
    """

    sde: SDE
    control: Control
    noise: NoiseSource | None = None
    scheme: Scheme = heun
    events: Sequence[Event] = (reflection,)

    def start(self, x: Tensor, t: float = 0.0) -> PathState:
        # Stored a strategy at a time: sums over a few players are several times quicker this way round.
        return self._controlled(PathState(x.T.contiguous().T, t))

    def step(self, state: PathState) -> PathState:
        """Take the state's next step, and leave the one after it unchosen."""
        after = state._replace(t=state.t + state.h, steps=state.steps + 1)
        if len(state.x) == 0:
            return after
        noise = self.noise(self.sde, state) if self.noise and not self.sde.diffusion.vanishes else None
        move = self.scheme(self.sde, state.x, state.t, state.h, noise.normal if noise else None)
        after = after._replace(x=state.x + move)
        for event in self.events:
            after = event(self.sde, state, after, noise)
        return after

    def states(self, state: PathState, until: float = math.inf) -> Iterator[PathState]:
        """Yield the state after each step that ends by that time."""
        while state.h < math.inf and state.t + state.h <= until:
            state = self._controlled(self.step(state))
            yield state

    def advance(self, state: PathState, until: float = math.inf, steps: int | None = None) -> PathState:
        """Return the last of those states, after at most so many steps."""
        last = deque(islice(self.states(state, until), steps), maxlen=1)
        return last[0] if last else state

    def ends(self, x: Tensor, t: float = 0.0) -> Tensor:
        """Return where very many independent paths are after the last step, a batch at a time."""
        # A power of two of them, which threads share evenly.
        most = batch_size(x.device, _BATCH)
        batches = x.chunk(max(2 ** ((x.numel() - 1) // most).bit_length(), 1 + (x.numel() > most / 4)))

        def end(batch: Tensor, noise: NoiseSource | None) -> Tensor:
            return replace(self, noise=noise).advance(self.start(batch, t)).x.contiguous()

        # A user's own code may not be safe in threads. Torch then divides each of its operations.
        is_safe = is_built_in(type(self.sde.drift.game))
        if len(batches) == 1 or not (is_safe and isinstance(self.noise, Stream)):
            return torch.cat([end(batch, self.noise) for batch in batches])
        with pooled(x.device):
            return torch.cat(in_threads(end, zip(batches, self.noise.split(len(batches)), strict=True)))

    def _controlled(self, state: PathState) -> PathState:
        return state._replace(h=self.control(self.sde, state))


def on_grid(times: Sequence[float]) -> Control:
    """Return the control that steps from each time to the next."""
    return lambda sde, state: times[state.steps + 1] - state.t if state.steps + 1 < len(times) else math.inf


def step(
    sde: SDE, x: Tensor, t: float, h: float, noise: Noise | Generator | None, scheme: SchemeName = "heun"
) -> Tensor:
    """Return where points are after one step, as when a length is tried."""
    source = Stream(noise) if isinstance(noise, Generator) else noise and (lambda sde, state: noise)
    return Driver(sde, on_grid(()), source, SCHEMES[scheme]).step(PathState(x, t, h=h)).x


class _Counter(TorchFunctionMode):
    numbers, counted_backward = 0.0, 0.0

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is torch.autograd.grad:  # whose own work is hidden, and about that of the forward pass
            self.numbers = self.counted_backward = 2 * self.numbers - self.counted_backward
        elif isinstance(result, Tensor) and result._base is None:
            operands = [arg for arg in args if isinstance(arg, Tensor) and arg.dim()]
            inner = operands[-1].shape[-2:][0] if getattr(func, "__name__", "") in _MATRIX_PRODUCTS else 0
            self.numbers += result.numel() * (1 + inner / _PRODUCTS_A_NUMBER)
        return result


def step_work(sde: SDE, x: Tensor, t: float) -> float:
    """Return the numbers computed in one step of one path. Each takes about a nanosecond."""
    # A clock would not give the same result twice.
    x = x[:_COUNTED_POINTS]
    with _Counter() as counter:
        step(sde, x, t, 1e-9 * t, torch.Generator(x.device).manual_seed(0))
    return counter.numbers / len(x)
