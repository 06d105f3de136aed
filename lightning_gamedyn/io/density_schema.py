"""What a checkpoint holds of the densities that have been found. It is part of the ``schema``'s format."""

from lightning_gamedyn.density.auto import Density
from lightning_gamedyn.density.gibbs import Gibbs
from lightning_gamedyn.density.grid.spline import LogSpline
from lightning_gamedyn.density.mixture import NormalMixture
from lightning_gamedyn.density.paths.contrastive import Logit
from lightning_gamedyn.density.paths.features import Basis
from lightning_gamedyn.density.paths.ratio import TiltedMixture
from lightning_gamedyn.density.problem import Factor, LogDensity
from lightning_gamedyn.density.product import Product
from lightning_gamedyn.io.record import Data, Record
from lightning_gamedyn.solution.densities import Densities

DENSITIES = Record(Densities, "map_until map_doubt")
FACTOR = Record(Factor, "block error entropy")
MIXTURE = Record(NormalMixture, "weights means covariances")
SPLINE = Record(LogSpline, "nodes values ends")
TILTED = Record(TiltedMixture, "centre whitening mean_log_g cap constant")
LOGIT = Record(Logit, "features theta")
BASIS = Record(Basis, "directions levels")


def write_densities(densities: Densities) -> Data:
    found = [
        {"t": t, "error": density.error, "factors": density.product and _write_product(density.product)}
        for t, density in densities.found.items()
        # One that calls the payoffs is no plain data, and is quick to find again.
        if not (density.product and any(isinstance(f.density, Gibbs) for f in density.product.factors))
    ]
    return DENSITIES.write(densities) | {"found": found}


def read_densities(data: Data) -> Densities:
    found = {
        entry["t"]: Density(entry["factors"] and _read_product(entry["factors"]), entry["error"])
        for entry in data["found"]
    }
    return DENSITIES.read(data, "cpu", found=found)


def _write_product(product: Product) -> list[Data]:
    return [FACTOR.write(factor) | {"density": _write_density(factor.density)} for factor in product.factors]


def _read_product(factors: list[Data]) -> Product:
    return Product([FACTOR.read(data, "cpu", density=_read_density(data["density"])) for data in factors])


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
