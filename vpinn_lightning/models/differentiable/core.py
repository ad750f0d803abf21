"""A neural model in torch: its network, its components and its envelope."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.expressions.torch_trees import evaluate_in_torch
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.components.singular_functions import EVERY_HEAD, SingularFunctions
from vpinn_lightning.models.differentiable.cells import constant, on_cells
from vpinn_lightning.models.known_singularities import KnownSingularities
from vpinn_lightning.models.model import ModelField
from vpinn_lightning.problem.singularities.cones import Green


def core_values(mesh: Mesh, core: ModelField, points: Tensor, cells: Tensor) -> Tensor:
    """Return the values of a `ModelField`, with a graph in any of its weights that are trained."""
    heads = np.unique(core.heads).tolist()
    values = sum(
        (
            on_cells(mesh, core.heads == head, partial(_head, core, head), points, cells)
            for head in heads
        ),
        points.new_zeros(()),
    )
    if core.envelope is not None:
        distance, lift = core.envelope.distance.tree, core.envelope.lift.tree
        values = evaluate_in_torch(distance, points) * values + evaluate_in_torch(lift, points)
    return values + known_values(core.known, points)


def known_values(known: KnownSingularities, points: Tensor) -> Tensor | float:
    """Return the values of the poles and of the jumps."""
    poles = sum(_green(pole, points) for pole in known.poles)
    return poles + _singular(known.angles, constant(known.amplitudes, points), 0, points)


def _head(core: ModelField, head: int, points: Tensor, cells: Tensor) -> Tensor:
    model = core.model
    scaled = (points - model.center) / model.radius
    values = model.derivatives.values(scaled, head)
    for features in model.fixed_features:
        values = values + features.combination(scaled, head)
    singular = _singular(core.singular, model.amplitudes * model.scale.max(), head, points)
    return model.offset[head] + model.scale[head] * values + singular


def _singular(
    functions: SingularFunctions, amplitudes: Tensor, head: int, points: Tensor
) -> Tensor | float:
    """Return a head's sum of the branches of `singular_functions.py`, each zero at its vertex."""
    if not (of_head := np.isin(functions.uses[:, 2], (head, EVERY_HEAD))).any():
        return 0.0
    sectors, uses = functions.terms[of_head, 0].astype(int), functions.uses[of_head]
    exponent, has_logarithm, phase = constant(functions.terms[of_head, 1:].T, points)
    x, y, bisector, inverse_rho, length = functions.corners[sectors].T
    frames = np.eye(2)[None] if functions.frames is None else functions.frames[sectors]
    axes = constant(np.array([1, 1j]) @ frames * np.exp(-1j * bisector)[:, None], points)
    offsets = points[:, None] - constant(np.column_stack([x, y]), points)
    is_at_vertex = (offsets == 0).all(dim=2)
    t = torch.where(is_at_vertex, 1, (axes * offsets).sum(dim=2))
    flattening = 1 / (1 + t * constant(inverse_rho, points))
    logarithm, xi = torch.log(t * flattening / constant(length, points)), 1 - flattening
    series = 1 + exponent * xi * (1 + (exponent + 1) / 2 * xi)
    branches = torch.exp(exponent * logarithm + 1j * phase) * series
    branches = torch.where(has_logarithm > 0, branches * logarithm, branches).real
    weights = amplitudes[constant(uses[:, 0].astype(int), points)] * constant(uses[:, 1], points)
    return torch.where(is_at_vertex, 0, branches) @ weights


def _green(pole: Green, points: Tensor) -> Tensor:
    r = ((points - constant(pole.center, points)) @ constant(pole.frame.T, points)).norm(dim=1)
    if pole.dimension == 2:
        return -float(pole.amplitude) * torch.log(r / float(pole.length))
    return float(pole.amplitude) * (-r if pole.dimension == 1 else 1 / r)
