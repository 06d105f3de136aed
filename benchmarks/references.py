"""The true law of a case, found without the package, and how far a method's answer is from it."""

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from benchmarks import finite_volumes, measures
from benchmarks.cases import Case
from benchmarks.finite_volumes import Box
from benchmarks.peers import paths
from benchmarks.session import Session

_BOX = -0.75, 1.25
# Far from the seeds that the methods use, so that none shares its noise with a reference.
_SEED = 1000


class TrueSamples:
    """Four times as many draws as a method gives. The floor is what further true draws score against them."""

    def __init__(self, session: Session, case: Case) -> None:
        count, step = session.draws, max(case.step / 4, case.t_end / 2000)
        self.distance = measures.SlicedDistance(_draws(session, case, 4 * count, step, _SEED))
        # Their step is halved, so that the floor also shows any bias of the simulation.
        others = _draws(session, case, 3 * count, step / 2, _SEED + 1).split(count)
        self.floor = 100 * sum(map(self.distance, others)) / len(others)
        source = "draws from the closed form" if case.linear else f"Heun paths at h = {step}"
        self.note = (
            f"Sliced W2 is relative to the law's spread, against {4 * count:,} {source}. "
            f"Its noise floor, the score of {count:,} true draws, is {self.floor:.2f}%."
        )

    def error(self, draws: Tensor) -> float:
        """Return the relative sliced W2, in percent."""
        return 100 * self.distance(draws)


class TrueDensity:
    """The density at true draws. The floor is what a reference of half the resolution scores."""

    def __init__(self, session: Session, case: Case) -> None:
        self.points = _draws(session, case, session.size(5000, 200), case.step / 4, _SEED + 2).double()
        if case.linear or case.exact:
            self.log_density = (
                case.exact(self.points.T) if case.exact else gaussian(case).log_prob(self.points)
            )
            source, self.floor = "the closed form, so it has no floor", 0.0
        else:
            cells = session.size(256, 32)
            self.log_density = _gridded(session, case, cells, self.points)
            self.floor = self.error(_gridded(session, case, cells // 2, self.points))
            source = (
                f"finite volumes with {cells} cells a unit. Its floor, the score of the same solver with "
                f"half as many, is {self.floor:.2f}%"
            )
        self.note = (
            f"Total variation is estimated at {len(self.points):,} true draws, against {source}. "
            "The ± column is the standard error from those draws."
        )

    def error(self, log_density: Tensor) -> float:
        """Return the total variation, in percent, of a density given at the leading points."""
        return 100 * measures.total_variation(log_density, self.log_density[: len(log_density)])[0]

    def noise(self, log_density: Tensor) -> float:
        return 100 * measures.total_variation(log_density, self.log_density)[1]


def gaussian(case: Case) -> MultivariateNormal:
    """Return the law of a linear game from a normal start.

    With a constant 1 as a last coordinate the drift is ``A z``, and the second moments follow
    ``M' = A M + M Aᵀ + Q``. One exponential of ``[[A, Q], [0, -Aᵀ]]`` integrates that (Van Loan's method).
    """
    d, n = case.dim, case.dim + 1
    identity = torch.eye(d, dtype=torch.float64)
    offset = case.drift(identity.new_zeros(d, 1), 0.0)
    block = identity.new_zeros(2 * n, 2 * n)
    block[:d, :n] = torch.cat([case.drift(identity, 0.0) - offset, offset], dim=1)
    block[n:, n:] = -block[:n, :n].T
    block[:d, n : n + d] = case.sigma**2 * identity
    exponential = torch.linalg.matrix_exp(case.t_end * block)
    flow, gathered = exponential[:d, :d], exponential[:d, n : n + d]
    mean = flow @ identity.new_tensor(case.start.mean).expand(d) + exponential[:d, d]
    covariance = (case.start.std**2 * flow + gathered) @ flow.T
    return MultivariateNormal(mean, (covariance + covariance.T) / 2)


def _draws(session: Session, case: Case, count: int, step: float, seed: int) -> Tensor:
    if case.linear:
        law = gaussian(case)
        noise = torch.randn(count, case.dim, generator=torch.Generator().manual_seed(seed))
        return torch.addmm(law.mean.float(), noise, law.scale_tril.T.float())
    key = f"paths {case.key} {count} {step} {seed}"
    return torch.from_numpy(session.cached(key, lambda: paths.heun(case, count, step, seed).numpy()))


def _gridded(session: Session, case: Case, cells_a_unit: int, points: Tensor) -> Tensor:
    if case.factors:
        pairs = zip(case.factors, points.split([factor.dim for factor in case.factors], dim=1), strict=True)
        return torch.stack([_gridded(session, factor, cells_a_unit, x) for factor, x in pairs]).sum(0)
    box = Box(*_BOX, cells_a_unit, case.dim)
    values = session.cached(f"grid {case.key} {cells_a_unit}", lambda: finite_volumes.solve(case, box))
    return box.log_density(values, points)
