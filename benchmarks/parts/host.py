"""The share of a whole job that a GPU could not take over, measured on the tests' stand-in device."""

import math
import time
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Callback

import lightning_gamedyn as gd
from benchmarks import cases, known_laws, product
from benchmarks.cases import Case
from benchmarks.results import Table
from benchmarks.session import Session, in_fresh_process
from lightning_gamedyn.group import Group
from tests.pretend_device import DEVICE, PretendDevice

_LAUNCH = 10e-6  # seconds. About what the host spends on starting one operation on a GPU.


class _Stopwatch(PretendDevice):
    """Times the operations on the device, and the stand-in's own bookkeeping, which a real job lacks."""

    on_device = in_operations = in_mode = 0.0

    def run(self, func: Any, args: Any, kwargs: Any, on_device: bool) -> Any:
        began = time.perf_counter()
        result = func(*args, **kwargs)
        seconds = time.perf_counter() - began
        self.in_operations += seconds
        self.on_device += max(seconds - _LAUNCH, 0) * on_device
        return result

    def __torch_function__(self, *call: Any, **more: Any) -> Any:
        began = time.perf_counter()
        try:
            return super().__torch_function__(*call, **more)
        finally:
            self.in_mode += time.perf_counter() - began


class _OnDevice(Callback):
    """Moves the fit to the stand-in, and reads the law there before the Trainer hands it back."""

    def __init__(self, draws: int, with_density: bool) -> None:
        self.draws, self.with_density = draws, with_density

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        module.group = Group(device=DEVICE)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        law = module.solution.at(module.t)
        x = law.sample((self.draws,))
        assert law.mean.device == x.device == DEVICE
        if self.with_density:
            law.log_prob(x)


def run(session: Session) -> list[Table]:
    cournot, t = known_laws.cournot(), session.t_end
    jobs = [
        ("Five firms with a wall, with their density", replace(cournot, t_end=t), {}, 2**16),
        ("Six conformists, to rest", replace(known_laws.conformists(6), t_end=math.inf), {}, 2**16),
        ("The network on the duopoly", cases.duopoly(t), {"field": gd.MLP()}, 2**14),
    ]
    table = Table("Time outside operations on the device")
    for label, case, settings, samples in session.size(jobs, jobs[::2]):
        sizes = {"samples": session.size(samples, 128), "tolerance": session.size(0.01, 0.1)}
        row = in_fresh_process(_measured, case, settings | sizes, session.draws, "density" in label)
        table.add({"Job": label, "Samples": sizes["samples"]} | row)
    table.notes.append(
        f"A job is a fit under a Trainer with its checks, {session.draws:,} draws and the mean. The stand-in "
        f"runs each operation on the CPU. Up to {1e6 * _LAUNCH:.0f} µs of each count as the host's. The last "
        "column is what an infinitely fast GPU would gain."
    )
    return [table]


def _measured(case: Case, settings: dict[str, Any], draws: int, with_density: bool) -> dict[str, float]:
    torch.set_num_threads(1)
    product.warm_up()
    with _Stopwatch() as watch:
        began = time.perf_counter()
        product.train(product.model(case, **settings), callbacks=[_OnDevice(draws, with_density)])
        seconds = time.perf_counter() - began - (watch.in_mode - watch.in_operations)
    outside = 1 - watch.on_device / seconds
    return {"Seconds": seconds, "Outside (%)": 100 * outside, "Most speed-up": 1 / outside}
