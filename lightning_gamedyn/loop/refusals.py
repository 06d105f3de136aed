"""The Trainer's settings and stock callbacks that cannot work on a fit, each with its reason."""

from lightning.pytorch import Trainer, callbacks
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy

from lightning_gamedyn.errors import InputError

_NO_GRADIENT = "a step solves for its update, and has no gradient to clip or accumulate"
_CALLBACKS: dict[type | tuple[type, ...], str] = {
    (callbacks.StochasticWeightAveraging, callbacks.WeightAveraging): (
        "each step's weights are the law at another time, so their average is no solution"
    ),
    (callbacks.BaseFinetuning, callbacks.ModelPruning): (
        "the map's weights follow an equation, and freezing or pruning some would give a wrong law"
    ),
    callbacks.LearningRateFinder: "the learning rate is the time step, which tolerance or dt decides",
    callbacks.BatchSizeFinder: "there are no batches of data; samples and chunk_size decide the memory",
    callbacks.GradientAccumulationScheduler: _NO_GRADIENT,
    callbacks.SpikeDetection: "no batch can be skipped, and the solver itself rejects a step that goes wrong",
}


def check_trainer(trainer: Trainer) -> None:
    if isinstance(trainer.strategy, DeepSpeedStrategy | FSDPStrategy | ModelParallelStrategy):
        raise InputError(
            f"strategy is {type(trainer.strategy).__name__}, which shards parameters and gradients. "
            "This solver shares out samples, and has no backward pass. Use strategy ddp, or leave it unset."
        )
    if trainer.precision not in ("32-true", "64-true"):
        raise InputError(f"precision is {trainer.precision}, too coarse to solve in. Use 32-true or 64-true.")
    for name, unset in (("gradient_clip_val", (None, 0)), ("accumulate_grad_batches", (1,))):
        if getattr(trainer, name) not in unset:
            raise InputError(f"{name} is {getattr(trainer, name)}, but {_NO_GRADIENT}. Leave it unset.")
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        for kind, reason in _CALLBACKS.items():
            if isinstance(callback, kind):
                raise InputError(f"{type(callback).__name__} cannot work on a fit: {reason}. Remove it.")
