"""A part's tables, as JSON and as Markdown."""

import json
import math
import os
import platform
import sys
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

# The columns that the figure reads.
METHOD, SETTING, SECONDS = "Method", "Setting", "Seconds"
SLICED, VARIATION = "Sliced W2 (%)", "Total variation (%)"

_LIBRARIES = (
    "lightning-gamedyn",
    "torch",
    "lightning",
    "numpy",
    "scipy",
    "torchsde",
    "py-pde",
    "numba",
    "zuko",
)


@dataclass
class Table:
    title: str
    notes: list[str] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)
    floor: float | None = None  # of the error, in percent. A table that has one is drawn in the figure.

    def add(self, row: dict[str, Any]) -> None:
        self.rows.append(row)
        print(f"  {self.title}:", " | ".join(map(shown, row.values())), file=sys.stderr, flush=True)

    def markdown(self) -> str:
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        rule = ["---" if isinstance(self.rows[0].get(name), str) else "--:" for name in columns]
        lines = [columns, rule, *([shown(row.get(name)) for name in columns] for row in self.rows)]
        body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return "\n".join([f"### {self.title}\n", body, *(f"{note}\n" for note in self.notes)])


@dataclass
class Result:
    part: str
    machine: str
    quick: bool
    seconds: float
    tables: list[Table]

    def save(self, folder: Path) -> None:
        partial = folder / f"{self.part}.partial"
        partial.write_text(json.dumps(asdict(self), indent=1), encoding="utf-8")
        partial.replace(folder / f"{self.part}.json")

    def markdown(self) -> str:
        caution = " This was a quick run, so its figures mean nothing." if self.quick else ""
        head = f"## {self.part.capitalize()}\n\n{self.machine} The part took {self.seconds:.0f} s.{caution}\n"
        return "\n".join([head, *(table.markdown() for table in self.tables)])


def load(folder: Path, parts: Iterable[str]) -> list[Result]:
    """Return the results that the folder holds, whichever run made them."""
    paths = [folder / f"{part}.json" for part in parts]
    stored = [json.loads(path.read_text(encoding="utf-8")) for path in paths if path.exists()]
    return [Result(**each | {"tables": [Table(**table) for table in each["tables"]]}) for each in stored]


def shown(value: Any) -> str:
    """Return a cell's text. Measured numbers get three digits, and no more than three decimals."""
    if isinstance(value, float) and 0 < value < 0.0005:
        return "< 0.001"
    if isinstance(value, float) and math.isfinite(value):
        return f"{value:,.{sum(abs(value) < limit for limit in (99.95, 9.995, 0.09995))}f}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)


def machine() -> str:
    installed = {each.name.lower().replace("_", "-"): each.version for each in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _LIBRARIES if name in installed)
    return (
        f"{_processor()}; cores: {os.cpu_count()}; threads: {torch.get_num_threads()}. "
        f"Python {platform.python_version()}, {versions}."
    )


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
