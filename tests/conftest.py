import contextlib
import io
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"

PATIENCE = 300

SHORT_CONFIG = """\
model:
  game:
    class_path: Formula
    init_args:
      payoffs: ["(16 - x1 - x2) * x1", "(16 - x1 - x2) * x2"]
      sigma: 0.5
  initial:
    class_path: Uniform
    init_args: {low: 0, high: 10}
  t_end: 2
"""


@dataclass
class Result:
    status: int
    out: str
    err: str

    def ok(self):
        assert self.status == 0, self.err
        return self

    def refused(self, *words):
        """Check that the command ended in one plain message that holds these words."""
        assert self.status != 0
        assert "Traceback" not in self.err, self.err
        assert self.err.count("gamedyn: error: ") == 1, self.err
        for word in words:
            assert word in self.err, self.err
        return self


def run_main(*args):
    from lightning_gamedyn.cli import main

    out, err, status = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(word) for word in args])
        except SystemExit as stop:
            status = stop.code or 0
    return Result(status, out.getvalue(), err.getvalue())


@pytest.fixture(scope="session")
def run_command():
    """Runs ``gamedyn`` in this process, in the current directory."""
    return run_main


@pytest.fixture
def gamedyn(tmp_path, monkeypatch):
    """Runs ``gamedyn`` in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)
    return run_main


@pytest.fixture(scope="session")
def short_config():
    return SHORT_CONFIG


def process_environment(more):
    """Return the environment of a user who has set nothing. Ranks talk over loopback only."""
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    settings = {"OMP_NUM_THREADS": 1, "GLOO_SOCKET_IFNAME": loopback, "CUDA_VISIBLE_DEVICES": "", **more}
    prefixes = ("WANDB_", "PL_", "MASTER_", "SLURM_")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}
    return inherited | {name: str(value) for name, value in settings.items()}


def run_python(*args, cwd, env=None):
    """Run a new interpreter until it and all its children have closed their output. A hang fails."""
    process = subprocess.Popen(
        [sys.executable, *map(str, args)],
        cwd=cwd,
        env=process_environment(env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        out, err = process.communicate(timeout=PATIENCE)
    except BaseException:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        raise
    return Result(process.returncode, out, err)


def be_a_rank(args, cwd, env, logs):
    import torch

    from lightning_gamedyn.cli import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    torch.set_num_threads(1)
    # A shell's background jobs ignore Ctrl-C, and hand that on.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number, path in enumerate(logs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    main(args)


def run_ranks(*args, cwd, nodes=1):
    """Run ``gamedyn`` as one real process a node. They fork from a server that has done the slow imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_gamedyn.cli.fit", "torch._dynamo"])
    args = [str(word) for word in args] + ["--trainer.num_nodes", str(nodes)] * (nodes > 1)
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": unused_port()}
    with tempfile.TemporaryDirectory() as scratch:
        logs = [[Path(scratch, f"{rank}.{kind}") for kind in ("out", "err")] for rank in range(nodes)]
        ranks = [
            context.Process(
                target=be_a_rank,
                args=(args, cwd, process_environment(meeting | {"NODE_RANK": rank}), logs[rank]),
            )
            for rank in range(nodes)
        ]
        for rank in ranks:
            rank.start()
        try:
            for rank in ranks:
                rank.join(PATIENCE)
                assert rank.exitcode is not None, "a rank hangs"
        finally:
            for rank in ranks:
                rank.kill()
        return [
            Result(rank.exitcode, *map(Path.read_text, paths))
            for rank, paths in zip(ranks, logs, strict=True)
        ]


def unused_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="session")
def python():
    if sys.platform == "win32":
        pytest.skip("these tests use POSIX signals and process groups")
    return run_python


@pytest.fixture(scope="session")
def processes(python):
    return run_ranks


@pytest.fixture
def free_port():
    return unused_port()


@pytest.fixture(scope="session")
def checkout():
    return Path(__file__).parent.parent


@pytest.fixture(scope="session")
def contents():
    """Gives every file below a folder, with its bytes."""
    return lambda folder: {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
