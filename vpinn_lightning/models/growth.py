"""Widening a network without changing its function."""

import copy

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array
from vpinn_lightning.models.initialization import draw_anchors
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.perceptron import MLP
from vpinn_lightning.models.subnetworks import Subnetworks, part_width
from vpinn_lightning.models.trial_spaces import TrialSpace


@torch.no_grad()
def widened(trial: TrialSpace, model: Model, width: int, density: Array, seed: int) -> Model:
    """Return a copy of the model with a wider network that computes the same function.

    The new neurons bend in cells that are drawn by their `density`. Nothing reads them yet.
    """
    grown, generator = copy.deepcopy(model).cpu(), torch.Generator().manual_seed(seed)
    network = grown.network = copy.deepcopy(grown.network)  # so that its derivatives are made anew
    if isinstance(network, Subnetworks):
        width = part_width(width, len(network.inputs))
        for head, inputs in enumerate(network.inputs):
            in_part = (density + np.finfo(float).tiny) * (network.part_of(trial.heads) == head)
            anchors = inputs.at(draw_anchors(trial, model, seed, in_part))
            network.perceptrons[head] = _wider(network.perceptrons[head], width, anchors, generator)
    else:
        assert isinstance(network, MLP)
        grown.network = _wider(network, width, draw_anchors(trial, model, seed, density), generator)
    return grown


def _wider(old: MLP, width: int, anchors: Tensor, generator: torch.Generator) -> MLP:
    depth, heads = len(old.layers) - 1, len(old.layers[-1])
    new = MLP(old.dim, width, depth, heads, old.activation, inputs=anchors.shape[1])
    for target, source in zip(new.layers, old.layers, strict=True):
        target[: len(source), : source.shape[1] - 1] = source[:, :-1]
        target[: len(source), -1] = source[:, -1]
    new.initialize(anchors, generator, first=len(old.layers[0]))
    return new
