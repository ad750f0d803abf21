"""Trains some set-ups on two ranks, and saves what each rank ends with. Lightning runs it twice."""

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.nn.utils import parameters_to_vector

import vpinn_lightning as vp
from tests.support import config, full_operator, two_materials

NONLINEAR = {"mesh": {"shape": "interval", "cells": 6}, "source": "9 - u^3"}


class WithTorchsOptimizer(vp.VPINN):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1e-4)


class ImpatientSecondRank(ModelCheckpoint):
    """Lightning runs this kind of callback after all others, and after the module."""

    def on_train_epoch_end(self, trainer, pl_module):
        super().on_train_epoch_end(trainer, pl_module)
        trainer.should_stop |= trainer.global_rank == 1


def own_network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))


def small(problem, **options):
    return config(problem, width=4, training__steps_per_epoch=2, **options)


MODULES = {
    "waves": lambda: vp.VPINN(small(full_operator(2, 4), model__waves=10)),
    "coarse start": lambda: vp.VPINN(small(two_materials(2, cells=4), degree=3, model__waves=0)),
    "nonlinear": lambda: vp.VPINN(small(NONLINEAR, model__waves=3)),
    "adam+lbfgs": lambda: vp.VPINN(small(full_operator(2), training__optimizer="adam+lbfgs")),
    "own network": lambda: vp.VPINN(small(full_operator(2, 3)), own_network()),
    "torch's optimiser": lambda: WithTorchsOptimizer(small(full_operator(2), model__waves=5)),
}


def train(name, callbacks=(), **options):
    module = MODULES[name]()
    options = {"logger": False, "enable_checkpointing": False, "accelerator": "cpu"} | options
    trainer = lightning.Trainer(
        max_epochs=3,
        callbacks=[vp.EstimatorCallback(), *callbacks],
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(module)
    assembly = module.residual.assembly
    work = [
        sum(p.weights.numel() for p in own)
        for own in (assembly.share_of(module.ranks), assembly.probes)
    ]
    weights = parameters_to_vector(module.parameters()).detach()
    return {"weights": weights, "epochs": trainer.current_epoch, "share": work[0] / work[1]}


if __name__ == "__main__":
    ddp = {"devices": 2, "strategy": "ddp"}
    found = {name: train(name, **ddp) for name in MODULES}
    writing = {"logger": CSVLogger("logs", version=0), "enable_checkpointing": True}
    saving = ImpatientSecondRank("checkpoints", monitor="eta/total")
    found["stopped"] = train("waves", [saving], **writing, **ddp)
    torch.save(found, f"rank{torch.distributed.get_rank()}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
