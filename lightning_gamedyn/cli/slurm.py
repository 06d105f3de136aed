"""Telling a SLURM job that has been requeued from a new one, so that one command serves both."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from lightning_gamedyn.io.run_files import CHECKPOINT

# In a run folder, it names the launch that may go on there unasked.
LAUNCH_FILE = "slurm_job"
# Lightning writes these on the requeue signal.
REQUEUE_CHECKPOINTS = "hpc_ckpt_*.ckpt"


def launch_name(config: dict[str, Any]) -> str | None:
    """Return a name that every requeue of this fit shares, and no other fit. Outside a batch job, none."""
    job = os.environ.get("SLURM_JOB_ID")
    # These two names are Lightning's sign of an interactive allocation, which is never requeued.
    if not job or os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return None
    # One job's script may run several fits, and a sweep's agent may try the same settings twice.
    config = config | {"trial": os.environ.get("WANDB_RUN_ID")}
    return f"job{job}-{hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:6]}"


def belongs_to(folder: Path, launch: str | None) -> bool:
    return (folder / LAUNCH_FILE).is_file() and (folder / LAUNCH_FILE).read_text() == launch


def newest_checkpoint(folder: Path) -> Path | None:
    found = [*folder.glob(CHECKPOINT), *folder.glob(REQUEUE_CHECKPOINTS)]
    return max(found, key=lambda path: path.stat().st_mtime_ns, default=None)
