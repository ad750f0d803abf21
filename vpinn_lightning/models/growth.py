"""Widening a network without changing its function."""

import copy

import torch
from torch import Tensor

from vpinn_lightning.models.model import Model
from vpinn_lightning.models.perceptron import MLP


@torch.no_grad()
def widened(model: Model, width: int, anchors: Tensor, seed: int) -> Model:
    """Return a copy of the model with a wider network that computes the same function.

    The new neurons bend at the `anchors`, as steeply as those are close. Nothing reads them yet.
    """
    old = model.network
    assert isinstance(old, MLP)
    dim, kept, heads = len(model.center), len(old.layers[0]), len(model.scale)
    new = MLP(dim, width, len(old.layers) - 1, heads, old.activation)
    for target, source in zip(new.layers, old.layers, strict=True):
        target[: len(source), : source.shape[1] - 1] = source[:, :-1].cpu()
        target[: len(source), -1] = source[:, -1].cpu()
    new.initialize(anchors, torch.Generator().manual_seed(seed), first=kept)
    grown = copy.deepcopy(model)
    grown.network = new
    return grown
