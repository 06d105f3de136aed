"""Three real processes: their collectives, and fits that share matrices out."""

import multiprocessing
import os
from dataclasses import replace
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
from fitting import density_problem, draws, finish, gaussian, problem, solve

from lightning_gamedyn.density.method import plain_torch
from lightning_gamedyn.density.paths.ends import FEWEST_PATHS
from lightning_gamedyn.density.paths.method import FromPaths
from lightning_gamedyn.diagnostics.monte_carlo import misplaced
from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.dynamics.escape import blank_escaped, median
from lightning_gamedyn.fit import Fit, unfitted
from lightning_gamedyn.games import Formula, Kopel, Quadratic
from lightning_gamedyn.group import Group
from lightning_gamedyn.initial import Normal, Uniform
from lightning_gamedyn.simulate import Paths
from lightning_gamedyn.simulate.driver import Driver
from lightning_gamedyn.solver.statistics import quantiles

RANKS, LONG = 3, 300_001
SPIRAL = Quadratic([[-1, 1, 0], [-1, -1, 1], [0, -1, -1]], 0, 0.5)
GAMES = {
    "many walls": {"players": 10, "lower": 0.0},
    "some walls": {"players": 7, "lower": [0.0, *[-torch.inf] * 5, 0.0]},
    "a wall each": {"players": 7, "lower": 0.0},
}


def collectives(group):
    mine = torch.arange(LONG, dtype=torch.float64) * (group.rank + 1)
    rows = torch.full((2, 2 - group.rank), group.rank).T  # the last rank has none
    return (
        group.sum(mine),
        group.max(torch.tensor(float(group.rank % 2))),
        group.gather(rows),
        group.gather(rows[:0]),
        mine,
    )


def statistics(group):
    """Return figures of samples that every rank holds, and that are enough to be shared out."""
    x, y = torch.randn(2, 6000, 11, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    far = x.clone()
    far[5, 0], far[5990, 10] = torch.inf, 1e3
    return (
        quantiles(x, y[:, 0].exp(), 0.1, 0.5, group=group),
        median(x, group),
        blank_escaped([far, y], {}, group)[0].isnan().all(1).nonzero(),
        misplaced(x, y + (torch.arange(11) == 9), 0.01, torch.zeros(11), group),
    )


def fitted(name, group):
    game, start = Formula("10*x/(1 + abs(sum(x))) - x^2/2", sigma=0.3, **GAMES[name]), Uniform(0.1, 2.0)
    task = replace(problem(game, 0.3, samples=4000), group=group)
    fit = Fit(task, unfitted(game, start, 0.3, task.tolerance, task.seed), None, None)
    return draws(finish(fit).solution, 0.3, 200)


def density_by_paths(group):
    """Return a normal law's density from paths, its error, and how many paths this rank simulated."""
    sde = SDE.of(SPIRAL)
    rough = Paths(sde, Normal(1.0, 0.5), 2048).at(0.5)
    problem = density_problem(sde, Normal(1.0, 0.5), [(0.5, rough)], tolerance=0.05, group=group)
    with patch.object(Driver, "ends", autospec=True, side_effect=Driver.ends) as ends, plain_torch():
        density = FromPaths().solve(problem)
        return rough, density.log_prob(rough), density.error, sum(len(c.args[1]) for c in ends.call_args_list)


def refusal(group):
    with pytest.raises(ValueError) as raised:
        group.agreed(lambda: int(f"rank {group.rank}"))
    return str(raised.value)


def be_a_rank(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=RANKS)
    group = Group.world("cpu")
    seen = {
        "collectives": collectives(group),
        "statistics": statistics(group),
        "density": density_by_paths(group),
        "refusal": refusal(group),
        "fits": {name: fitted(name, group) for name in GAMES},
    }
    if rank != 1:
        try:
            group.sum(torch.ones(1))
        except RuntimeError as error:
            seen["lost"] = str(error)
    torch.save(seen, folder / f"{rank}.pt")
    os._exit(0)


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    folder, context = tmp_path_factory.mktemp("ranks"), multiprocessing.get_context("spawn")
    ranks = [context.Process(target=be_a_rank, args=(rank, folder), daemon=True) for rank in range(RANKS)]
    for rank in ranks:
        rank.start()
    for rank in ranks:
        rank.join(300)
    assert [rank.exitcode for rank in ranks] == [0] * RANKS
    return [torch.load(folder / f"{rank}.pt") for rank in range(RANKS)]


def test_collectives_give_every_rank_the_whole(seen):
    line = torch.arange(LONG, dtype=torch.float64)
    for rank, results in enumerate(seen):
        total, largest, rows, none, mine = results["collectives"]
        assert torch.equal(total, 6 * line) and torch.equal(mine, (rank + 1) * line)
        assert largest.tolist() == 1 and rows.tolist() == [[0, 0], [0, 0], [1, 1]]
        assert none.shape == (0, 2)


def test_statistics_that_are_shared_out_are_those_of_one_process(seen):
    alone = statistics(Group())
    assert alone[2].flatten().tolist() == [5, 5990] and alone[3] == pytest.approx(0.37, abs=0.03)
    torch.testing.assert_close([rank["statistics"] for rank in seen], [alone] * RANKS)


def test_ranks_divide_the_paths_and_all_hold_the_same_density(seen):
    x, log_prob, error, _ = seen[0]["density"]
    assert all(torch.equal(rank["density"][1], log_prob) and rank["density"][2] == error for rank in seen)
    assert [rank["density"][3] for rank in seen] == pytest.approx([FEWEST_PATHS / RANKS] * RANKS, abs=1)
    distance = (gaussian(SPIRAL, 1.0, 0.5, 0.5).log_prob(x) - log_prob).abs().mean() / 2
    assert distance < 2 * error < 0.06


def test_what_rank_0_raises_is_raised_on_all(seen):
    assert all("'rank 0'" in rank["refusal"] for rank in seen)


def test_a_rank_that_is_gone_stops_the_others(seen):
    assert "/gloo/" in seen[0]["lost"] and "/gloo/" in seen[2]["lost"]


@pytest.mark.parametrize("name", GAMES)
def test_ranks_that_share_the_matrices_out_find_the_map_of_one_process(seen, name):
    assert all(torch.equal(rank["fits"][name], seen[0]["fits"][name]) for rank in seen)
    assert (seen[0]["fits"][name] - fitted(name, Group())).abs().max() < 1e-6


def test_rounding_errors_do_not_grow_over_a_long_fit():
    one, other = (solve(Kopel(2, sigma=0.1), Uniform(0, 1), 8.0, chunk_size=rows) for rows in (2048, 1500))
    assert len(one.path.chain) > 15
    assert (draws(one, 8.0, 1000) - draws(other, 8.0, 1000)).abs().median() < 1e-8
