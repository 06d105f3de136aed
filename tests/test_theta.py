"""``model.parameters()`` and the model summary hold the θ that the solver steps."""

import copy
import re
from pathlib import Path

import lightning as L
import pytest
import torch
from fitting import QUIET
from lightning.pytorch.callbacks import LambdaCallback, ModelSummary
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import lightning_gamedyn as gd

POINTS = torch.tensor([[0.4, 0.5], [0.6, 0.45]], dtype=torch.float64)
TWO_PROCESSES = """\
import os
import lightning as L, torch, lightning_gamedyn as gd

torch.manual_seed(int(os.environ.get("LOCAL_RANK", 0)))
field = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))
model = gd.GameDynamics(gd.games.Kopel(2, 0.1), gd.initial.Normal(0.5, 0.1), 0.02, dt=0.01, field=field)
trainer = L.Trainer(accelerator="cpu", devices=2, strategy="ddp", logger=False, enable_checkpointing=False)
trainer.fit(model)
torch.save(torch.nn.utils.parameters_to_vector(model.parameters()), f"rank{trainer.global_rank}.pt")
"""


def duopoly(field=None, t_end=0.02):
    start = gd.initial.Normal(0.5, 0.1)
    return gd.GameDynamics(gd.games.Kopel(2, 0.1), start, t_end, dt=0.01, samples=256, field=field)


def fit(model, *callbacks, **arguments):
    trainer = L.Trainer(**QUIET | {"callbacks": list(callbacks)})
    trainer.fit(model, **arguments)
    return trainer


def flat(module):
    return parameters_to_vector(module.parameters()).detach()


def test_the_papers_network_is_shown_before_any_fit():
    shapes = [tuple(parameter.shape) for parameter in duopoly(gd.MLP()).parameters()]
    assert shapes == [(64, 2), (64,), (64, 64), (64,), (64, 64), (64,), (2, 64), (2,)]


def test_a_module_with_the_shown_weights_is_the_fitted_map():
    field = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2)).double()
    field[0].bias.requires_grad_(False)
    before, model = flat(field), duopoly(field, 0.01)
    fit(model)
    moved = copy.deepcopy(field)
    vector_to_parameters(flat(model), moved.parameters())
    (link,) = model.solution.path.chain
    frame = link.segment.frame
    s = frame.standard(POINTS)
    torch.testing.assert_close(
        POINTS + frame.scale * (moved(s) - field(s)), model.solution.push(POINTS, 0.01)
    )
    assert [parameter.requires_grad for parameter in model.parameters()] == [True, False, True, True]
    assert torch.equal(flat(field), before)


def test_the_optimizer_holds_each_steps_theta():
    seen = []

    def compare(trainer, model, *_):
        (held,) = trainer.optimizers[0].param_groups[0]["params"]
        seen.append(held.detach().clone())
        assert torch.equal(held, model.solution.path.chain[-1].last) and held is next(model.parameters())

    fit(duopoly().half(), LambdaCallback(on_train_batch_end=compare))
    assert len(seen) == 2 and not torch.equal(*seen)


@pytest.mark.parametrize("field", [None, gd.MLP(4, 1)], ids=["built in", "network"])
def test_the_summary_counts_the_first_segment_and_changes_nothing(field, caplog):
    summarised, plain = duopoly(field), duopoly(field)
    with caplog.at_level("INFO", "lightning.pytorch.callbacks.model_summary"):
        fit(summarised, ModelSummary())
    fit(plain)
    size = len(plain.solution.path.chain[0].last)
    assert re.search(rf"\b{size} +Trainable params", caplog.text) and size > 10
    assert torch.equal(summarised.solution.push(POINTS, 0.02), plain.solution.push(POINTS, 0.02))


@pytest.mark.parametrize("field", [None, gd.MLP(4, 1)], ids=["built in", "network"])
def test_a_checkpoint_keeps_the_keys_of_its_format_and_brings_theta_back(field):
    model, again = duopoly(field), duopoly(field)
    fit(model).save_checkpoint("run.ckpt")
    state = torch.load("run.ckpt")["state_dict"]
    assert state.keys() == torch.load(Path(__file__).parent / "format_2/mlp.ckpt")["state_dict"].keys()
    again.load_state_dict(state, strict=True)
    assert torch.equal(flat(again), flat(model))
    with pytest.raises(RuntimeError, match="Unexpected key"):
        again.load_state_dict(state | {"segment.stray": POINTS})


@pytest.mark.parametrize("folder", ["format_1", "format_2"])
def test_a_stored_network_is_shown(folder):
    model = gd.GameDynamics.load_from_checkpoint(Path(__file__).parent / folder / "mlp.ckpt", strict=True)
    path = model.solution.path
    torch.testing.assert_close(flat(model), flat(path.network.module) + path.chain[-1].last)


def test_two_processes_step_one_network_however_each_was_seeded(python, tmp_path):
    (tmp_path / "two.py").write_text(TWO_PROCESSES)
    python("two.py", cwd=tmp_path, env={"MASTER_ADDR": "127.0.0.1"}).ok()
    assert torch.equal(*(torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1)))
