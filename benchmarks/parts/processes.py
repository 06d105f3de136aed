"""One process against two, each with one thread, and what the two exchange."""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import cases, product
from benchmarks.cases import Case
from benchmarks.results import Table, shown
from benchmarks.session import Session, in_fresh_process
from benchmarks.traffic import Traffic


def run(session: Session) -> list[Table]:
    t, many = session.t_end, session.size(1_048_576, 256)
    jobs = [
        (f"duopoly, {many:,} samples", cases.duopoly(t), many),
        *session.size([(f"contest of {n}", cases.contest(n), None) for n in (10, 100)], []),
    ]
    speed, traffic = Table("One process against two"), Table("What two processes exchange")
    for label, case, samples in jobs:
        one, two = (in_fresh_process(_fit, case, samples, processes) for processes in (1, 2))
        speed.add(
            {
                "Case": label,
                "Steps, one": one["steps"],
                "Steps, two": two["steps"],
                "One (s)": one["seconds"],
                "Two (s)": two["seconds"],
                "Speed-up": one["seconds"] / two["seconds"],
                "Ideal speed-up": two["ideal"],
                "In collectives (s)": two["waited"],
            }
        )
        traffic.add(
            {
                "Case": label,
                "Collectives a step": two["collectives"] / two["steps"],
                "kB a step": two["bytes"] / two["steps"] / 1e3,
                "Largest message (kB)": two["largest"] / 1e3,
            }
        )
    speed.notes.append(
        "Fits under Lightning's ddp_spawn, on this machine, with one thread a process. "
        "Times run from the first step to the last, so starting the processes is left out. The time in "
        "collectives is rank 0's, and includes waiting for rank 1. The ideal speed-up is that of evenly "
        "divided matrix products, just after the fit. It is under 2 where the cores are not the job's alone."
    )
    delays = ", ".join(
        f"{shown(1e3 * delay)} ms for {int(size):,} bytes" for size, delay in two["delays"].items()
    )
    traffic.notes.append(
        "These are means over the fit of rank 0's collectives, and of the bytes that "
        "it puts in. A step includes its share of starting new segments. "
        f"Here a bare sum takes {delays}."
    )
    return [speed, traffic]


def _fit(case: Case, samples: int | None, processes: int) -> dict[str, Any]:
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    os.environ.update(MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME=loopback, OMP_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as folder:
        traffic = Traffic(Path(folder, "traffic.json"))
        product.train(
            product.model(case, samples=samples),
            devices=processes,
            strategy="ddp_spawn" if processes > 1 else "auto",
            callbacks=[traffic],
            default_root_dir=folder,
        )
        return json.loads(traffic.path.read_text())
