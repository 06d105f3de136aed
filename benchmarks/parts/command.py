"""The README's first command, from the start of its process to the end."""

import os
import subprocess
import sys
import tempfile
from statistics import median

from benchmarks.results import SECONDS, Table
from benchmarks.session import Session, timed

_JOBS = {
    "gamedyn fit --config kopel_2": ["-m", "lightning_gamedyn", "fit", "--config", "kopel_2"],
    "importing Lightning alone": ["-c", "import lightning"],
}


def run(session: Session) -> list[Table]:
    table, repeats = Table("The first command"), session.size(3, 1)
    for label, arguments in _JOBS.items():
        table.add({"Case": label, SECONDS: median(timed(_run, arguments)[1] for _ in range(repeats))})
    table.notes.append(
        f"Medians of {repeats} fresh processes. The command draws pictures and writes the report."
    )
    return [table]


def _run(arguments: list[str]) -> None:
    offline = os.environ | {"WANDB_MODE": "offline"}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *arguments], cwd=folder, env=offline, check=True, capture_output=True)
