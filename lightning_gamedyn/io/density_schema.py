"""What a checkpoint holds of the densities that have been found. It is part of the ``schema``'s format."""

from lightning_gamedyn.density.grid.method import LogSpline
from lightning_gamedyn.density.method import Factor, Product
from lightning_gamedyn.density.mixture import NormalMixture
from lightning_gamedyn.density.paths.contrastive import Logit
from lightning_gamedyn.density.paths.features import Basis
from lightning_gamedyn.density.paths.method import TiltedMixture
from lightning_gamedyn.flow import MapPath
from lightning_gamedyn.io.record import Data, OneOf, Record
from lightning_gamedyn.solution.densities import Densities

DENSITIES = Record(Densities, "map_until map_doubt fitted_until")
MIXTURE = Record(NormalMixture, "weights means covariances")
SPLINE = Record(LogSpline, "nodes values ends")
LOGIT = Record(Logit, "features theta", basis=Record(Basis, "directions levels"))
TILTED = Record(TiltedMixture, "centre whitening mean_log_g cap constant", mixture=MIXTURE, logit=LOGIT)
FACTOR = Record(Factor, "block error entropy", density=OneOf(mixture=MIXTURE, spline=SPLINE, tilted=TILTED))
_METHODS = {"mixture": "closed_form", "spline": "grid", "tilted": "paths"}


def write_densities(densities: Densities) -> Data:
    found = []
    for t, density in densities.chosen.items():
        factors = density.factors if isinstance(density, Product) else []
        # One that calls the payoffs is no plain data, and is quick to find again.
        if not any(factor.method == "gibbs" for factor in factors):
            found.append({"t": t, "error": density.error, "factors": [*map(FACTOR.write, factors)] or None})
    return DENSITIES.write(densities) | {"found": found}


def read_densities(data: Data, path: MapPath) -> Densities:
    densities = DENSITIES.read(data)
    for entry in data["found"]:
        t, error = entry["t"], entry["error"]
        factors = [FACTOR.read(f, method=_METHODS[f["density"]["kind"]]) for f in entry["factors"] or []]
        density = Product(factors, error) if factors else densities.of_map(path, t).measured(error)
        densities.chosen[t] = density
    return densities
