"""Who steps a VPINN's optimiser: the module itself, Lightning, or the user's own code."""

import inspect
from types import CodeType

from lightning.pytorch import LightningModule, Trainer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from vpinn_lightning.errors import InputError
from vpinn_lightning.optim.epoch_optimizer import EpochOptimizer

BY_HAND = frozenset({"manual_backward", "optimizers", "training_step"})
"""Code that names one of these steps by itself, or leaves that to the base class's step."""


def overrides(module: LightningModule, base: type, name: str) -> bool:
    """Return whether a module has a method of its own, as a subclass or LightningCLI gives it."""
    return name in vars(module) or getattr(type(module), name) is not getattr(base, name)


def steps_by_hand(module: LightningModule, base: type) -> bool:
    """Return whether a subclass has a `training_step` that is written for manual optimisation.

    Lightning has to know before the first step. So this reads the names that the subclass's methods
    use, which a user overrules by setting `automatic_optimization`.
    """
    if not overrides(module, base, "training_step"):
        return False
    classes = (kind for kind in type(module).__mro__ if kind not in base.__mro__)
    methods = (
        inspect.unwrap(each) for kind in classes for each in vars(kind).values() if callable(each)
    )
    return any(BY_HAND & _names_in(each.__code__) for each in methods if inspect.isfunction(each))


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def steers(trainer: Trainer) -> bool:
    """Return whether all of a Trainer's optimisers are ours, so that we know when they are done."""
    return all(isinstance(optimizer, EpochOptimizer) for optimizer in trainer.optimizers)


def step_schedulers(trainer: Trainer) -> None:
    """Step the schedulers that are behind the epoch, which manual optimisation leaves to us."""
    for entry in trainer.lr_scheduler_configs:
        scheduler = entry.scheduler
        if scheduler.last_epoch < trainer.current_epoch // entry.frequency:
            is_plateau = isinstance(scheduler, ReduceLROnPlateau)
            metrics = [trainer.callback_metrics[entry.monitor or "loss"]] if is_plateau else []
            scheduler.step(*metrics)  # type: ignore[arg-type]


def check_unclipped(trainer: Trainer) -> None:
    """Refuse settings that our optimisers, which take a whole epoch's steps, would ignore."""
    if trainer.gradient_clip_val or trainer.accumulate_grad_batches != 1:
        raise InputError(
            "gradient_clip_val and accumulate_grad_batches are for torch's optimisers. Leave them "
            "out, or return one of those from your subclass's configure_optimizers."
        )
