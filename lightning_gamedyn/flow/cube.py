"""Points of the open unit cube, which a base distribution turns into its draws."""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine


def uniform_cube(
    rows: int, columns: int, generator: torch.Generator | None, device: torch.device | str = "cpu"
) -> Tensor:
    """Return independent points, on the generator's device if there is one."""
    device = generator.device if generator else device
    cube = torch.rand(rows, columns, generator=generator, dtype=torch.float64, device=device)
    return cube.clamp_(min=2.0**-54)


def sobol_cube(rows: int, columns: int) -> Tensor:
    """Return the same evenly spread points at every call. Any leading power of 2 is even too."""
    with torch.device("cpu"):
        return SobolEngine(columns, scramble=True, seed=0).draw(rows, dtype=torch.float64) + 2.0**-31
