"""A few SDE paths that go along with every fit, so that a wrong law does not pass quietly."""

import math
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.escape import Bulk
from lightning_gamedyn.simulate.paths import Paths
from lightning_gamedyn.simulate.step_size import choose_step
from lightning_gamedyn.solution import Solution

_PATHS, _DRAWS = 8192, 16384
_CHECKS = 8
_SLICES = 12
# In Kolmogorov's units. Chance passes it about once in 100,000 slices.
_SURE = 2.5
_SLACK = 3.0  # in tolerances
_FINEST = 0.01  # the paths cannot vouch for a tighter tolerance
_MOST_ESCAPED = 0.02
# A very stiff game would make the paths cost far more than the fit, and then they are left behind.
_FREE_STEPS, _STEPS_AN_ADVANCE = 3000, 300


class _HeunPaths(Paths):
    """Paths of weak order 2, which take far longer steps than the baseline's for the same bias."""

    def _move(self, x: Tensor, h: float, kick: Tensor) -> Tensor:
        euler = super()._move(x, h, kick)
        end = self._confine(x + euler).nan_to_num_(0, 0, 0)
        heun = (euler + torch.add(kick, self.sde.drift(end.T, self._grid_time + h).T, alpha=h)) / 2
        return torch.where(heun.isfinite(), heun, euler)

    def _choose_step(self, scouts: Tensor) -> float:
        sde, t, horizon = self.sde, self._grid_time, self.horizon or 1.0
        euler = choose_step(sde, scouts, t, horizon, None)
        jacobians = sde.drift.jacobian(scouts.nan_to_num(0, 0, 0), t).nan_to_num(0, 0, 0)
        rates = torch.linalg.eigvals(jacobians)
        # A rotation's error in phase adds up over the whole horizon.
        steps = torch.minimum(0.15 / rates.abs(), (0.03 / (rates.imag.abs() ** 3 * horizon)).sqrt()).amin(1)
        smooth = sde.drift.autonomous and not (self._has_lower or self._has_upper)
        return max(
            euler, min(float(steps.quantile(0.1, interpolation="lower")), euler * (30 if smooth else 3))
        )


class Witness:
    """Compares the map with the SDE at a few times. Every rank holds the same paths, so none need talk."""

    def __init__(self, sde: SDE, solution: Solution, seed: int, device: torch.device | str) -> None:
        self.solution = solution
        self.paths = _HeunPaths(
            sde, solution.initial, _PATHS, None, seed + 1, device=device, horizon=solution.t_goal
        )
        self.cloud = solution.cloud(_DRAWS, seed + 2)
        self.origin = self.paths.advance(0.0).cpu().median(0).values
        self.travelled = torch.zeros_like(self.origin)
        self.checked_at = 0.0
        self.found: list[str] = []

    def follow(self, extent: Tensor, advances: int, last: bool) -> list[str]:
        """Catch up with the solution, and return new warnings. ``extent`` is each coordinate's scale."""
        t, goal = self.solution.t_end, self.solution.t_goal
        due = self.checked_at if last else min(self.checked_at + goal / _CHECKS, goal)
        needed = self.paths.steps + (t - self.paths.t) / self.paths.h
        if t == 0 or t < due or needed > _FREE_STEPS + _STEPS_AN_ADVANCE * advances:
            return []
        true, claimed, self.checked_at = self.paths.advance(t).cpu(), self.cloud.at(t), t
        bulk = Bulk.of(true)
        lost = bulk.escaped(true)
        escaped = float(lost.double().mean())
        said = {}
        if escaped > _MOST_ESCAPED:
            said["escaped"] = (
                f"By t = {t:.4g}, {escaped:.0%} of the SDE's paths have run off or left the region where the "
                "payoffs are defined. The map does not follow them. Bound the strategies with lower and "
                "upper."
            )
        true, claimed = true[~lost], claimed[~bulk.escaped(claimed)]
        if min(len(true), len(claimed)) > 100:
            self.travelled = torch.maximum(self.travelled, (true.median(0).values - self.origin).abs())
            # The paths' own bias grows with the way that they have come, however narrow the law.
            least = 0.01 * extent.cpu() + 0.2 * self.travelled
            gap = misplaced(true, claimed, max(self.solution.tolerance, _FINEST), least)
            if gap > _SURE * math.sqrt(1 / len(true) + 1 / len(claimed)):
                said["misplaced"] = (
                    f"At t = {t:.4g} the result disagrees with a direct simulation of the SDE: at least "
                    f"{gap:.0%} of the mass is misplaced. Do not trust it from there on. Try a smaller "
                    "tolerance, or use the SDE's samples (gamedyn simulate)."
                )
        new = [text for kind, text in said.items() if kind not in self.found]
        self.found = sorted({*self.found, *said})
        return new

    def state(self) -> dict[str, Any]:
        noted = {"checked_at": self.checked_at, "found": self.found, "travelled": self.travelled}
        return {"paths": self.paths.state_dict(), **noted}

    def restore(self, state: dict[str, Any]) -> None:
        self.paths.load_state_dict(state["paths"])
        self.checked_at, self.found = state["checked_at"], state["found"]
        self.travelled = state["travelled"].cpu()


def misplaced(true: Tensor, claimed: Tensor, tolerance: float, least: Tensor) -> float:
    """Return the largest gap between two samples' distribution functions, along the axes and a few slices.

    Each may first slide sideways by a little (Lévy's distance), so that a narrow peak just off its place is
    no disagreement. ``least`` is the smallest spread that each coordinate is taken to have.
    """
    centre, d = true.median(0).values, true.shape[1]
    scale = torch.maximum((true - centre).abs().mean(0) * 1.25, least)
    slices = torch.randn(
        _SLICES * (d > 1), d, generator=torch.Generator().manual_seed(0), dtype=torch.float64
    )
    directions = torch.cat([torch.eye(d, dtype=torch.float64), torch.nn.functional.normalize(slices, dim=1)])
    a, b = ((directions @ ((x - centre) / scale).T).sort(dim=1).values for x in (true, claimed))

    def excess(first: Tensor, second: Tensor) -> float:
        rows = torch.arange(0, first.shape[1], 16)
        below = torch.searchsorted(second, first[:, rows] + _SLACK * tolerance, right=True)
        return float(((rows + 1) / first.shape[1] - below / second.shape[1]).max())

    return max(excess(a, b), excess(b, a))
