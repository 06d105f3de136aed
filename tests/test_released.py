"""What release 0.1.0 documented keeps working. Add to these lists, and never take from them."""

import importlib
import inspect
from pathlib import Path

import pytest
import yaml

import lightning_gamedyn as gd
from lightning_gamedyn.io.run_files import read_rows

# Each callable's leading parameters, in their order, with their defaults.
SIGNATURES = {
    "GameDynamics": "game initial t_end tolerance=0.01 dt=None seed=0 samples=None chunk_size=None "
    "field=None solver=None",
    "MLP": "width=64 depth=3",
    "SolverOptions": "integrator=runge_kutta linear_solver=cg linear_tolerance=None max_iterations=50 "
    "form=auto smoothing_time=None new_segments=True ode_steps=1",
    "find_equilibria": "game low high t=0.0 starts=None",
    "load": "path field=None device=cpu",
    "games.Game": "players sigma lower=None upper=None strategies=None",
    "games.Formula": "payoffs sigma params=None strategies=None lower=None upper=None",
    "games.Kopel": "players sigma mu=2.0 a=3.0 b=1.0 fixed_cost=1.0 lower=None upper=None",
    "games.Quadratic": "matrix offset sigma lower=None upper=None",
    "initial.Normal": "mean std",
    "initial.Point": "at",
    "initial.Samples": "source",
    "initial.Uniform": "low high",
    "callbacks.EquilibriumProximity": "times=None low=None high=None",
    "callbacks.LastCheckpoint": "",
    "callbacks.MetricsCSV": "",
    "callbacks.ModelTimeBar": "",
    "callbacks.Report": "",
    "callbacks.Snapshots": "times=None strategies=None points=1000",
    "callbacks.Trajectories": "count=3 strategies=None",
    "callbacks.Transfer": "initial times=None",
    "callbacks.Wasserstein": "times=None paths=10000 h=None points=1000",
    "report.write_report": "run_folder",
}
BASES = {
    "AccuracyWarning": [UserWarning],
    "GameDynError": [Exception],
    "InputError": [gd.GameDynError, ValueError],
    "NoDensityError": [gd.GameDynError, ValueError],
    "SolverError": [gd.GameDynError, RuntimeError],
    "equilibria.EquilibriumWarning": [UserWarning],
    "initial.Initial": [object],
}
FLAGS = {
    "fit": "--config --ckpt_path --online --default_callbacks --print_config --seed_everything",
    "sample": "--t --n --seed --out",
    "density": "--t --points --out",
    "push": "--t --points --out",
    "simulate": "--config --t --n --h --seed --out",
    "equilibria": "--config --t --low --high --out",
    "report": "RUN",
}
SHIPPED = """bertrand contest cournot kopel_2 kopel_2_transfer kopel_3 kopel_5 kopel_5_walls limit_cycle
paper_recipe potential rotation fine_baseline minimal trajectories"""
LOGGED = """t escaped escaped_sde equilibrium/distance equilibrium/share_1 solver/accumulated_error
solver/cg_iterations solver/cg_residual solver/dt solver/projection_error solver/rejected_steps
solver/segments w2/exact w2/floor w2/relative w2/relative_floor w2/sliced w2/sliced_floor transfer/w2
transfer/floor transfer/spread_ratio"""
FILES = """config.yaml last.ckpt metrics.csv report.html snapshots/law_000_t0.1.png snapshots/law_overview.png
snapshots/trajectories.png snapshots/transfer_000_t0.1.png snapshots/transfer_overview.png"""
# Every key, and class paths in each form that the release took or wrote into a run's config.yaml.
CONFIG = """
seed_everything: 3
default_callbacks: true
online: false
ckpt_path: null
model:
  game:
    class_path: lightning_gamedyn.games.Quadratic
    init_args: {matrix: [[-1]], offset: 0, sigma: 0.5, lower: null, upper: null}
  initial: {class_path: lightning_gamedyn.initial.Normal, init_args: {mean: 1, std: 0.2}}
  t_end: 0.1
  tolerance: 0.05
  dt: 0.05
  seed: 1
  samples: 256
  chunk_size: 128
  field: {class_path: lightning_gamedyn.MLP, init_args: {width: 4, depth: 1}}
  solver: {integrator: runge_kutta, linear_solver: cg, linear_tolerance: 0.01, max_iterations: 20, form: auto,
           smoothing_time: 0, new_segments: true, ode_steps: 1}
trainer:
  logger: false
  callbacks:
    - class_path: lightning_gamedyn.callbacks.Wasserstein
      init_args: {times: [0.1], paths: 200, h: 0.01, points: 50}
    - {class_path: EquilibriumProximity, init_args: {times: [0.1], low: -1, high: 1}}
    - {class_path: lightning_gamedyn.callbacks.Snapshots, init_args: {times: [0.1], points: 50}}
    - {class_path: Trajectories, init_args: {count: 1, strategies: [x1]}}
    - class_path: Transfer
      init_args: {initial: {class_path: Point, init_args: {at: 1}}, times: [0.1]}
"""


def named(path):
    module, _, name = f"lightning_gamedyn.{path}".rpartition(".")
    return getattr(importlib.import_module(module), name)


@pytest.mark.parametrize("path", SIGNATURES)
def test_a_call_that_worked_still_does(path):
    found, released = named(path), SIGNATURES[path].split()
    parameters = list(
        inspect.signature(found.__init__ if isinstance(found, type) else found).parameters.values()
    )
    parameters = parameters[isinstance(found, type) :]
    written = [p.name if p.default is p.empty else f"{p.name}={p.default}" for p in parameters]
    assert written[: len(released)] == released
    assert all(p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters[: len(released)])
    assert all(p.default is not p.empty for p in parameters[len(released) :])


def test_errors_are_caught_by_their_bases():
    for path, bases in BASES.items():
        assert all(issubclass(named(path), base) for base in bases), path


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_has_its_flags(gamedyn, command):
    told = gamedyn(command, "--help").ok().out.replace(",", " ").replace("[", " ").split()
    assert set(FLAGS[command].split()) <= set(told)


def test_the_shipped_configs_keep_their_names(gamedyn):
    for name in SHIPPED.split():
        gamedyn("simulate", "--config", "kopel_2", "--config", name, "--t", 0, "--n", 1).ok()


def test_a_config_with_every_key_logs_every_key_and_gives_every_member(gamedyn):
    Path("all.yaml").write_text(CONFIG)
    gamedyn("fit", "--config", "all.yaml", "--trainer.default_root_dir", "run").ok()
    assert set(LOGGED.split()) <= {key for row in read_rows("run/metrics.csv") for key in row}
    assert [name for name in FILES.split() if not Path("run", name).is_file()] == []
    assert yaml.safe_load(Path("run/config.yaml").read_text())["model"]["seed"] == 1

    solution = gd.load("run")
    for value, members in (
        (solution, "at push trajectories t_end t_goal names dim game initial"),
        (solution, "warnings density_warning failure accumulated_error"),
        (solution.at(0.1), "sample rsample log_prob score has_density support"),
        (gd.find_equilibria(solution.game, -1, 1)[0], "point stability is_nash isolated eigenvalues on_wall"),
        (gd.GameDynamics.load_from_checkpoint("run/last.ckpt"), "solution t"),
    ):
        assert [name for name in members.split() if not hasattr(value, name)] == []
