"""Work that is divided among threads gives what one thread gives, and leaves torch's setting alone."""

import threading

import pytest
import torch
from fitting import density_problem

from lightning_gamedyn.density.method import plain_torch
from lightning_gamedyn.density.paths.method import FromPaths
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.games import Formula
from lightning_gamedyn.initial import Normal
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.simulate.driver import Driver, on_grid
from lightning_gamedyn.simulate.noise import Stream
from lightning_gamedyn.threads import by_chunks, in_threads, pooled, summed

CPU = torch.device("cpu")
BENT = SDE.of(Formula(["-x1^4/4 + x1*x2/2", "-x2^2/2", "x3*(x2 - x3)"], 0.5))


@pytest.fixture
def with_threads():
    before = torch.get_num_threads()

    def run(count, work):
        torch.set_num_threads(count)
        try:
            return work()
        finally:
            assert torch.get_num_threads() == count

    yield run
    torch.set_num_threads(before)


@pytest.mark.parametrize("rows", [0, 1, 7, 1000])
def test_chunks_and_sums_are_those_of_the_whole(with_threads, rows):
    x = torch.arange(rows, dtype=torch.float32)

    def work():
        with pooled(CPU):
            return by_chunks(torch.sub, 3, 2 * x, x), summed(lambda a: [a.sum(), a.new_tensor(len(a))], 3, x)

    joined, sums = with_threads(3, work)
    assert torch.equal(joined, x) and sums == [rows * (rows - 1) / 2, rows]


def test_jobs_run_side_by_side_and_an_error_comes_back(with_threads):
    both = threading.Barrier(2, timeout=60)

    def job():
        both.wait()
        if threading.current_thread() is not threading.main_thread():
            raise ValueError(f"{torch.get_num_threads()} thread")

    with pytest.raises(ValueError, match="1 thread"):
        with_threads(2, pooled(CPU)(lambda: in_threads(job, [(), ()])))


def test_batches_of_paths_have_their_own_noise_whatever_the_threads(with_threads):
    def ends():
        return Driver(BENT, on_grid([0, 0.1]), Stream(torch.Generator())).ends(torch.zeros(2**17, 3))

    one, two = with_threads(1, ends), with_threads(2, ends)
    assert torch.equal(one, two) and torch.corrcoef(one[:, 0].view(2, -1))[0, 1].abs() < 0.02


def test_the_density_by_paths_is_the_same_whatever_the_threads(with_threads):
    rough = Paths(BENT, Normal(0.5, 0.5), 2048).at(0.3)

    @plain_torch()
    def log_prob():
        return FromPaths().solve(density_problem(BENT, Normal(0.5, 0.5), [(0.3, rough)], 0.1)).log_prob(rough)

    torch.testing.assert_close(with_threads(2, log_prob), with_threads(1, log_prob), atol=1e-4, rtol=0)
