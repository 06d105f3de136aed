"""What a checkpoint holds of the densities that have been found. It is part of the ``schema``'s format."""

from lightning_gamedyn.density.grid.spline import LogSpline
from lightning_gamedyn.density.method import Density
from lightning_gamedyn.density.mixture import NormalMixture
from lightning_gamedyn.density.paths.contrastive import Logit
from lightning_gamedyn.density.paths.features import Basis
from lightning_gamedyn.density.paths.ratio import TiltedMixture
from lightning_gamedyn.density.product import Factor, LogDensity, Product
from lightning_gamedyn.flow.path import MapPath
from lightning_gamedyn.io.record import Data, Record
from lightning_gamedyn.solution.densities import Densities

DENSITIES = Record(Densities, "map_until map_doubt")
FACTOR = Record(Factor, "block error entropy")
MIXTURE = Record(NormalMixture, "weights means covariances")
SPLINE = Record(LogSpline, "nodes values ends")
TILTED = Record(TiltedMixture, "centre whitening mean_log_g cap constant")
LOGIT = Record(Logit, "features theta")
BASIS = Record(Basis, "directions levels")
_METHODS = {"mixture": "closed_form", "spline": "grid", "tilted": "paths"}


def write_densities(densities: Densities) -> Data:
    found = [
        {"t": t, "error": density.error, "factors": _write_factors(density)}
        for t, density in densities.chosen.items()
        # One that calls the payoffs is no plain data, and is quick to find again.
        if not (isinstance(density, Product) and any(f.method == "gibbs" for f in density.factors))
    ]
    return DENSITIES.write(densities) | {"found": found}


def read_densities(data: Data, path: MapPath) -> Densities:
    densities = DENSITIES.read(data, "cpu")
    for entry in data["found"]:
        t, error, factors = entry["t"], entry["error"], list(map(_read_factor, entry["factors"] or []))
        densities.chosen[t] = (
            Product(factors, error) if factors else densities.of_map(path, t).measured(error)
        )
    return densities


def _write_factors(density: Density) -> list[Data] | None:
    if not isinstance(density, Product):
        return None
    return [FACTOR.write(factor) | {"density": _write_density(factor.density)} for factor in density.factors]


def _read_factor(data: Data) -> Factor:
    stored = data["density"]
    return FACTOR.read(data, "cpu", method=_METHODS[stored["kind"]], density=_read_density(stored))


def _write_density(density: LogDensity) -> Data:
    if isinstance(density, TiltedMixture):
        logit = LOGIT.write(density.logit) | {"basis": BASIS.write(density.logit.basis)}
        return TILTED.write(density) | {
            "kind": "tilted",
            "mixture": MIXTURE.write(density.mixture),
            "logit": logit,
        }
    if isinstance(density, LogSpline):
        return SPLINE.write(density) | {"kind": "spline"}
    return MIXTURE.write(density) | {"kind": "mixture"}


def _read_density(data: Data) -> LogDensity:
    if data["kind"] == "tilted":
        logit = LOGIT.read(data["logit"], "cpu", basis=BASIS.read(data["logit"]["basis"], "cpu"))
        return TILTED.read(data, "cpu", mixture=MIXTURE.read(data["mixture"], "cpu"), logit=logit)
    return {"spline": SPLINE, "mixture": MIXTURE}[data["kind"]].read(data, "cpu")
