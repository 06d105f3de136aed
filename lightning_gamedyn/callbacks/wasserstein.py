"""How far the map's law is from the SDE's."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_gamedyn.arguments import positive, whole
from lightning_gamedyn.callbacks.watch import Moment, Watcher
from lightning_gamedyn.diagnostics.metrics import ExactWasserstein, RelativeWasserstein, SlicedWasserstein
from lightning_gamedyn.dynamics.escape import finite_rows
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.module import GameDynamics

_MOST_POINTS = 10_000
_SHARE_OF_JOURNEY = 0.2


class Wasserstein(Watcher):
    """Log the distance from the map's samples to simulated paths, beside what sampling alone gives."""

    def __init__(
        self,
        times: Sequence[float] | None = None,
        paths: int = 10_000,
        h: float | None = None,
        points: int = 1000,
    ) -> None:
        """Set up the comparison.

        Args:
            times: When to compare, besides t_end. By default every tenth of the fit.
            paths: How many SDE paths to simulate. The sliced distances use them all.
            h: A fixed step for the SDE. By default 0.001, unless the game is much faster or slower.
            points: How many samples a side the exact distance uses, if there are twice as many paths.
        """
        super().__init__(times)
        self._paths = whole("paths", paths, minimum=2)
        self._h = None if h is None else positive("h", h)
        self._points = whole("points", points)
        if self._points > _MOST_POINTS:
            raise InputError(
                f"points is {self._points:,}, but the exact solver takes minutes above {_MOST_POINTS:,}. "
                "For a finer comparison, raise paths and read w2/sliced."
            )

    def _observe(self, moment: Moment) -> None:
        shards = moment.shard(moment.mapped), moment.shard(moment.simulated)
        relative = RelativeWasserstein(_least_spread(moment.module, moment.simulated))
        for metric in (ExactWasserstein(self._points), SlicedWasserstein(), relative):
            moment.row |= {
                f"w2/{name}": value.item() for name, value in moment.reduce(metric, *shards).items()
            }
        moment.row["escaped"] = moment.escaped_share(moment.mapped)
        moment.row["escaped_sde"] = moment.escaped_share(moment.simulated)


def _least_spread(module: GameDynamics, simulated: Tensor) -> Tensor:
    """Return a yardstick for strategies with no noise, whose spread may shrink to nothing.

    It is a share of how far they have come from the start. Strategies with noise get none.
    """
    start = module.initial.draw(256, module.sde.domain, torch.Generator().manual_seed(0))
    journey = (start - finite_rows(simulated).mean(0)).square().mean(0).sqrt()
    return (_SHARE_OF_JOURNEY * journey).where(~module.sde.diffusion.noisy, 0.0)
