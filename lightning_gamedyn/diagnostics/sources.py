"""Where a run's density and its draws came from, in the words that its page, its last lines and W&B use."""

from lightning_gamedyn.arguments import counted
from lightning_gamedyn.solution import Solution

_DENSITIES = {
    "closed_form": "the exact formula for a linear game",
    "grid": "the Fokker-Planck equation, solved on a grid",
    "gibbs": "the formula for a potential game at rest",
    "paths": "a fit to simulated paths of the SDE",
    "map": "the fitted map",
}


def of_density(method: str) -> str:
    return f"{_DENSITIES[method]} (method {method})"


def of_run(solution: Solution) -> dict[str, str]:
    """Return the source of the ``density`` and of the ``draws``, at the end of the run."""
    method, steps = solution.sources()
    if method:
        density = of_density(method)
    elif solution.at(solution.t_end).has_density:
        density = "a method that is chosen when it is first asked for"
    else:
        density = "nowhere, since this law has none"
    draws = f"the fitted map, then {counted(steps, 'step')} of the SDE" if steps else "the fitted map alone"
    return {"density": density, "draws": draws}


def told(solution: Solution) -> str:
    return "The draws come from {draws}. The density comes from {density}.".format(**of_run(solution))
