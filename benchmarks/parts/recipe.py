"""The method as the paper prints it, against the default fit from the same start."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

import lightning_gamedyn as gd
from benchmarks import cases, product
from benchmarks.references import TrueDensity, TrueSamples
from benchmarks.results import METHOD, SECONDS, SLICED, VARIATION, Table, shown
from benchmarks.session import Session, timed

_CONFIG = Path("configs", "paper_recipe.yaml")


def run(session: Session) -> list[Table]:
    config = yaml.safe_load((Path(__file__).parents[2] / _CONFIG).read_text(encoding="utf-8"))["model"]
    start = cases.Start(**config["initial"]["init_args"])
    case = replace(cases.duopoly(session.size(config["t_end"], config["dt"])), start=start)
    if config["game"] != {"class_path": "Kopel", "init_args": {"players": 2, "sigma": case.sigma}}:
        raise ValueError(f"{_CONFIG} holds another game than the references solve. Change both, or neither.")
    recipe: dict[str, Any] = {
        "dt": config["dt"],
        "samples": session.size(config["samples"], 256),
        "field": gd.MLP(**config["field"]["init_args"]),
        "solver": gd.SolverOptions(**config["solver"]),
    }
    samples, density = TrueSamples(session, case), TrueDensity(session, case)
    table = Table("The paper's recipe against the defaults", [samples.note, density.note])
    for name, settings in (("defaults", {}), ("paper's recipe", recipe)):
        module, seconds = timed(product.fit, case, **settings)
        values = product.log_density(module, density.points)
        errors = {
            SLICED: samples.error(product.draws(module, session.draws)),
            VARIATION: density.error(values),
            "±": density.noise(values),
        }
        table.add({METHOD: name, "Steps": module.global_step, SECONDS: seconds, **errors})
        table.notes += product.cautions(module, name)
    ours, theirs = (row[SECONDS] for row in table.rows)
    table.notes.insert(
        0,
        f"The {case.name} from a normal start (mean {start.mean}, standard deviation {start.std}) to "
        f"t = {case.t_end:g}. The recipe is `{_CONFIG.as_posix()}`, with {recipe['samples']:,} samples and "
        f"dt = {recipe['dt']}. Its fit takes {shown(theirs / ours)} times as long.",
    )
    return [table]
