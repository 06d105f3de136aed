import warnings

import lightning as L
import pytest
import torch
from fitting import QUIET
from torch import nn

import lightning_gamedyn as gd

POINTS = torch.tensor([[0.2, 0.3], [0.7, 0.6]], dtype=torch.float64)


def duopoly(t_end=0.5, game=None, initial=None, **settings):
    game, initial = game or gd.games.Kopel(2, 0.1), initial or gd.initial.Uniform(0, 1)
    return gd.GameDynamics(game, initial, t_end, **({"samples": 512} | settings))


def fit(model, ckpt_path=None, **settings):
    rows = []
    model.listeners.append(rows.append)
    trainer = L.Trainer(**(QUIET | settings))
    trainer.fit(model, ckpt_path=ckpt_path)
    return trainer, rows


@pytest.fixture(scope="module")
def halfway(tmp_path_factory):
    path = tmp_path_factory.mktemp("halfway") / "last.ckpt"
    fit(duopoly(), max_steps=3)[0].save_checkpoint(path)
    return path


@pytest.mark.parametrize(
    ("dt", "steps"),
    [(0.1, [0.1] * 10), (0.3, [0.3, 0.3, 0.3, 0.1]), (0.333, [0.333, 0.333, 0.334]), (5, [1])],
)
def test_one_training_step_is_one_time_step_and_none_is_a_sliver(dt, steps):
    model = duopoly(1.0, gd.games.Quadratic([[-1, 0], [0, -1]], 0, 0.1), gd.initial.Normal(0, 1), dt=dt)
    trainer, rows = fit(model)
    assert [row["solver/dt"] for row in rows] == pytest.approx(steps)
    assert (model.t, rows[-1]["t"], trainer.global_step) == (1.0, 1.0, len(steps))


def test_a_bare_trainer_works_and_warns_only_of_its_default_logger(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, random_state = duopoly(0.2), torch.get_rng_state()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        L.Trainer(accelerator="cpu").fit(model)
    assert [
        str(w.message)
        for w in caught
        if not any(own in str(w.message) for own in ("tensorboardX", "GPU available"))
    ] == []
    assert torch.equal(random_state, torch.get_rng_state())
    (path,) = tmp_path.rglob("*.ckpt")
    assert torch.equal(gd.load(path).push(POINTS, 0.2), model.solution.push(POINTS, 0.2))
    (table,) = tmp_path.rglob("metrics.csv")
    assert len(table.read_text().splitlines()) == model.global_step + 1


@pytest.mark.parametrize("limit", [{"min_steps": 500}, {"min_epochs": 3}])
def test_t_end_alone_ends_a_fit(limit):
    assert fit(duopoly(0.05), **limit)[1][-1]["t"] == 0.05


def test_a_resumed_fit_is_the_unbroken_one(halfway):
    unbroken, resumed, loaded = duopoly(), duopoly(), gd.GameDynamics.load_from_checkpoint(halfway)
    rows = fit(unbroken)[1]
    assert fit(resumed, halfway)[1] == rows[3:] == fit(loaded)[1]
    assert torch.equal(resumed.solution.push(POINTS, 0.5), unbroken.solution.push(POINTS, 0.5))


def test_a_finished_fit_takes_no_step_until_t_end_moves(tmp_path):
    first, longer = duopoly(0.1), duopoly(0.2)
    fit(first)[0].save_checkpoint(tmp_path / "last.ckpt")
    assert fit(duopoly(0.1), tmp_path / "last.ckpt")[1] == []
    assert fit(longer, tmp_path / "last.ckpt")[1][-1]["t"] == 0.2
    assert torch.equal(longer.solution.push(POINTS, 0.07), first.solution.push(POINTS, 0.07))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"game": gd.games.Kopel(2, 0.2)}, "different game: sigma was 0.1 and is now 0.2"),
        ({"game": gd.games.Kopel(3, 0.1)}, "different game: players was 2"),
        ({"initial": gd.initial.Uniform(0, 0.9)}, "different start"),
        ({"field": gd.MLP(4, 1)}, "different field"),
        ({"t_end": 0.01}, "already reached"),
    ],
)
def test_a_resume_of_something_else_is_refused(halfway, change, words):
    with pytest.raises(gd.InputError, match=words):
        fit(duopoly(**change), halfway)


def test_a_game_whose_code_was_edited_is_refused(tmp_path):
    class Own(gd.games.Game):
        pull = 1.0

        def payoffs(self, x, t):
            return -self.pull * x**2

    fit(duopoly(0.05, Own(2, 0.1)))[0].save_checkpoint(tmp_path / "last.ckpt")
    assert gd.load(tmp_path).game is None and gd.load(tmp_path).t_end == 0.05
    Own.pull = 2.0
    with pytest.raises(gd.InputError, match="payoffs have changed"):
        fit(duopoly(0.1, Own(2, 0.1)), tmp_path / "last.ckpt")


@pytest.mark.parametrize("own", [False, True], ids=["mlp", "own"])
def test_a_field_is_loaded_without_importing_anything(tmp_path, own):
    model = duopoly(0.02, field=nn.Linear(2, 2) if own else gd.MLP(4, 1), initial=gd.initial.Normal(0.5, 0.1))
    fit(model)[0].save_checkpoint(tmp_path / "last.ckpt")
    if own:
        with pytest.raises(gd.InputError, match="field=module"):
            gd.load(tmp_path)
    loaded = gd.load(tmp_path, field=nn.Linear(2, 2) if own else None)
    assert torch.equal(loaded.push(POINTS, 0.02), model.solution.push(POINTS, 0.02))


def test_a_run_opens_without_its_starts_file(tmp_path):
    (tmp_path / "start.csv").write_text("x2,x1\n0.25,0.5\n")
    model = duopoly(0.02, initial=gd.initial.Samples(tmp_path / "start.csv"))
    fit(model)[0].save_checkpoint(tmp_path / "last.ckpt")
    (tmp_path / "start.csv").unlink()
    assert gd.load(tmp_path).at(0).sample().tolist() == [0.5, 0.25]


def test_spawned_processes_hand_the_solution_back(monkeypatch, python, tmp_path):
    (tmp_path / "spawn.py").write_text(
        "import lightning as L, lightning_gamedyn as gd\n"
        "if __name__ == '__main__':\n"
        "    model = gd.GameDynamics(gd.games.Quadratic([[-1]], 0, 0), gd.initial.Normal(0, 1), 1.0)\n"
        f"    L.Trainer(strategy='ddp_fork', devices=2, **{QUIET}).fit(model)\n"
        "    print(model.solution.push([[1.0]], 1.0).item())\n"
    )
    result = python("spawn.py", cwd=tmp_path, env={"MASTER_ADDR": "127.0.0.1"}).ok()
    assert float(result.out) == pytest.approx(0.3679, abs=1e-3)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: duopoly(0), "t_end must be positive"),
        (lambda: duopoly(dt=-1), "dt must be positive"),
        (lambda: duopoly(tolerance=3), "tolerance is 3"),
        (lambda: duopoly(samples=3), "samples must be a whole number of at least 64"),
        (lambda: duopoly(game="Kopel"), "game is 'Kopel'"),
        (lambda: duopoly(field=nn.Linear(3, 3)), "field failed"),
        (lambda: duopoly(field=nn.Tanh()), "field, a Tanh"),
        (lambda: duopoly(solver=gd.SolverOptions(integrator="euler")), "Give a dt"),
        (lambda: gd.SolverOptions(form="medium"), "form is 'medium'. Choose auto or strong or weak"),
        (
            lambda: duopoly(game=gd.games.Formula(["x1", "sqrt(x2 - 0.5)"], 0.1)),
            "player 2's payoff in x2 is not finite",
        ),
        (lambda: fit(duopoly(), precision="bf16-mixed"), "precision is bf16-mixed"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises(gd.InputError, match=words):
        make()
