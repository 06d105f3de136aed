import copy

import lightning as L
import numpy as np
import pytest
import torch
from fitting import QUIET, begin, finish, solve
from pretend_device import DEVICE, PretendDevice
from torch.utils._python_dispatch import TorchDispatchMode

import lightning_gamedyn as gd
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.fit import Fit
from lightning_gamedyn.games import Formula, Kopel, Quadratic, Replicator
from lightning_gamedyn.group import Group
from lightning_gamedyn.initial import Dirichlet, Normal, Samples, Uniform
from lightning_gamedyn.io import schema
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.solver.linear import conjugate_gradient

POINTS = torch.tensor([[0.2, 0.3], [0.7, 0.6]], dtype=torch.float64)
CASES = {
    "walls": (Kopel(2, 0.3, lower=[0, None]), Uniform(0, 1), 0.03),
    "weak": (Formula(["-x1^4 + t*x2", "x1*x2"], 0.3), Samples(POINTS), 0.02),
    "stiff": (Quadratic([[-900, 0], [0, -1]], 0, 0.3), Normal(0, [0.007, 1]), 0.05),
}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize(
    "misuse",
    [
        lambda far: far + torch.ones(2),
        lambda far: torch.ones(2)[far.long()],
        lambda far: torch.ones(2).__setitem__(far > 0, 0),
        np.asarray,
        lambda far: torch.nn.Linear(2, 1)(far),
        lambda far: torch.nn.Linear(2, 1).to(DEVICE)(far.cpu()),
        lambda far: torch.nn.Linear(2, 1).to(DEVICE).cpu()(far),
    ],
)
def test_the_pretend_device_refuses_what_cuda_does(misuse):
    with PretendDevice():
        far = torch.ones(2, device=DEVICE)
        assert torch.nn.Linear(2, 1).to(DEVICE)(far)[torch.tensor([0])].device == DEVICE
        with pytest.raises((RuntimeError, TypeError), match="device|not on the CPU"):
            misuse(far)


@pytest.mark.parametrize("name", CASES)
def test_every_tensor_is_made_on_the_fits_device(name, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    game, start, t = CASES[name]
    expected = solve(game, start, t, samples=128)
    with PretendDevice() as device:
        fit = begin(game, start, t, samples=128, device=DEVICE)
        fit.step()
        fit = finish(Fit(fit.problem, fit.solution, fit.state(), None))
        law = fit.solution.at(t)
        assert law.sample((3,)).device == fit.solver.state.rate.device == DEVICE
        log_prob, score = law.log_prob(POINTS), law.score(POINTS)
        pushed = schema.read_solution(fit.state(), game, None, "cpu").push(POINTS, t)
        assert log_prob.is_cpu and pushed.is_cpu
    assert device.nondeterministic == set()
    law = expected.at(t)
    torch.testing.assert_close(
        (pushed, log_prob, score), (law.push(POINTS), law.log_prob(POINTS), law.score(POINTS))
    )


@pytest.mark.parametrize(
    ("game", "start"),
    [
        (Replicator([[0, 3], [1, 2]], 0.3), Dirichlet(3)),
        (Formula(["E(min(x1, x1')) - x1*E(x1')", "-x2^2"], 0.3), Normal(0.5, 0.2)),
    ],
)
def test_shares_and_populations_stay_on_the_device(game, start):
    expected = solve(game, start, 0.02, samples=512).at(0.02)
    with PretendDevice():
        law = finish(begin(game, start, 0.02, samples=512, device=DEVICE)).solution.at(0.02)
        assert law.sample((3,)).device == DEVICE
        found = law.push(expected.mean), law.mean.cpu(), law.payoffs.cpu()
    torch.testing.assert_close(found, (expected.push(expected.mean), expected.mean, expected.payoffs))


THREE = Formula(["-x1^4 + x1*x2", "x2*(x1 + x3) - 2*x2^2", "x3*(x2 - x3)"], 0.5, lower=[None, None, 0])


def work_of(solution, method):
    law = solution.at(solution.t_end, method)
    x = law.sample((500,), generator=torch.Generator(solution.path.device).manual_seed(0))
    return x, law.log_prob(x), law.score(x), law.mean, law.expect("x1 > 0"), law.entropy()


@pytest.mark.parametrize(
    ("game", "start", "method", "settings"),
    [
        (THREE, Samples([[0.1, 0.2, 0.3], [0.5, 0.1, 0.9]]), "paths", {}),
        (Formula(["x1*E(x1') - x1^4", "-x2^2"], 0.5), Normal(0.5, 0.2), "auto", {}),
        (Kopel(2, 0.3, lower=0), Uniform(0, 1), "grid", {}),
        (Quadratic([[-1, 1], [0, -1]], 0, 0.3), Normal(0, 1), "closed_form", {}),
        (Kopel(2, 0.3), Normal(0.5, 0.2), "map", {"field": gd.MLP(8, 2)}),
        (Kopel(2, 0.0), Normal(0.5, 0.2), "map", {}),
    ],
)
def test_each_method_answers_on_the_device_as_on_the_cpu(game, start, method, settings, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    settings |= {"tolerance": 0.1, "samples": 128}
    expected = work_of(solve(game, start, 0.1, **settings), method)
    with PretendDevice() as device:
        solution = solve(game, start, 0.1, device=DEVICE, **settings)
        device.longest_read = 0
        found = work_of(solution, method)
        assert {answer.device for answer in found} == {DEVICE}
        # A closed form is tried on a population's 4,096 points. The far more paths never leave the device.
        assert device.longest_read <= 4096
        found = [answer.cpu() for answer in found]
    assert device.nondeterministic == set()
    # The stand-in draws the CPU's numbers, but in larger batches.
    torch.testing.assert_close(found[3:], expected[3:], atol=0.05, rtol=0)
    assert abs(found[1].mean() - expected[1].mean()) < 0.2


def test_conjugate_gradient_reads_only_its_stopping_test():
    with PretendDevice() as device:
        fit = begin(*CASES["walls"], samples=128, device=DEVICE)
        fit.step()
        state = fit.solver.state
        metric = fit.solver.restarts.projection(state).metric(state.rate)
        device.host_reads = 0
        solve = conjugate_gradient(metric, metric(state.rate), torch.clone, None, 1e-30, 7)
    assert (solve.iterations, device.host_reads) == (7, 7)


@pytest.mark.parametrize("scheme", ["euler", "heun"])
@pytest.mark.parametrize(
    "game",
    [
        *(case[0] for case in CASES.values()),
        Formula(["x1^4", "-x2^2"], ["0.3*x2", 0.2], lower=[None, 0], correlation=0.5),
    ],
    ids=[*CASES, "escaping"],
)
def test_the_sdes_steps_stay_on_the_device(game, scheme):
    def paths(device):
        return Paths(
            SDE.of(copy.deepcopy(game)), Uniform(0, 4), 500, 0.01, scheme=scheme, group=Group(device=device)
        )

    counts = []
    for t in (0.025, 0.205):
        with PretendDevice() as device:
            points = paths(DEVICE).at(t)
        counts.append((device.host_reads, device.numbers_sent))
    # Eighteen more steps read nothing from the device, and send nothing to it.
    assert counts[1] == counts[0]
    torch.testing.assert_close(points, paths("cpu").at(t), equal_nan=True)


def test_a_training_step_reads_under_30_times():
    with PretendDevice() as device:
        fit = begin(Kopel(2, 0.1), Uniform(0, 1), 1.0, samples=256, device=DEVICE)
        device.host_reads = 0
        for _ in range(6):
            fit.step()
            fit.compare()
    assert "monte_carlo" in fit.solution.checks and device.host_reads < 6 * 30


def test_a_constant_that_has_changed_is_sent_again():
    game = Quadratic([[-1.0]], 0, 0.1)
    with PretendDevice():
        x = torch.ones(1, 1, dtype=torch.float64, device=DEVICE)
        before = game.drift(x, 0).item()
        game.matrix *= 2
        assert (before, game.drift(x, 0).item()) == (-1, -2)


def test_no_product_of_matrices_is_taken_in_float32():
    """On a GPU it might be rounded to TF32, by a setting that the solver does not own."""
    precisions = set()

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.overloadpacket.__name__ in ("mm", "addmm", "bmm", "baddbmm"):
                precisions.add(args[-1].dtype)
            return func(*args, **kwargs or {})

    with Products():
        begin(*CASES["walls"], samples=128).step()
    assert precisions == {torch.float64}


def test_the_chunk_size_does_not_change_the_answer():
    whole, pieces = (
        solve(*CASES["walls"], samples=512, chunk_size=size).push(POINTS, 0.03) for size in (None, 13)
    )
    torch.testing.assert_close(whole, pieces, atol=1e-6, rtol=0)


@needs_gpu
@pytest.mark.parametrize("field", [None, gd.MLP(8, 2)], ids=["ridges", "mlp"])
def test_a_gpu_gives_the_cpus_answer(field):
    pushed = []
    for accelerator in ("cpu", "cuda"):
        model = gd.GameDynamics(Kopel(2, 0.1), Uniform(0, 1), 0.2, field=field)
        L.Trainer(**(QUIET | {"accelerator": accelerator, "devices": 1})).fit(model)
        pushed.append(model.solution.push(POINTS, 0.2))
    torch.testing.assert_close(*pushed, atol=3e-3, rtol=0)


@needs_gpu
def test_a_million_samples_fit_on_a_small_card():
    torch.cuda.reset_peak_memory_stats()
    begin(Kopel(2, 0.1), Uniform(0, 1), 1.0, samples=10**6, chunk_size=8192, device="cuda").step()
    assert torch.cuda.max_memory_allocated() < 2**31
