"""The function that a model stands for, with a graph in the model's weights."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.models.differentiable.cells import CellFunction, constant, polynomial
from vpinn_lightning.models.differentiable.core import core_values
from vpinn_lightning.models.differentiable.lift import lift_values, linear_part
from vpinn_lightning.models.model import Model, ModelField
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.trial_spaces import Interpolation, TrialSpace


def trained_function(trial: TrialSpace, model: Model) -> CellFunction:
    """Return `trial.solution(model)` in torch. It is valid until the weights next change."""
    if trial.parts != (trial,):
        parts = [trained_function(part, model) for part in trial.parts]
        return lambda points, cells: torch.stack([part(points, cells) for part in parts], dim=1)
    mesh, core, like = trial.discretization.mesh, trial.core(model), model.center
    w = partial(core_values, mesh, core)
    if trial.interpolation is not None:
        return _less_mean(trial, _interpolant(trial.interpolation, core, w), like)
    if not trial.is_blended:
        return w
    nodal = linear_part(trial.blending, w, like)

    def lifted(points: Tensor, cells: Tensor) -> Tensor:
        return w(points, cells) + lift_values(trial.blending.bubbles, w, nodal, points, cells)

    return _less_mean(trial, lifted, like)


def _interpolant(interpolation: Interpolation, core: ModelField, w: CellFunction) -> CellFunction:
    like = core.model.center
    holders = np.unique(core.heads, return_index=True)[1][interpolation.owners]
    values = w(constant(interpolation.points, like), constant(holders, like))
    is_dirichlet, parents = constant(interpolation.is_dirichlet, like), interpolation.parents
    coefficients = torch.where(is_dirichlet, constant(interpolation.data, like), values)
    return lambda points, cells: polynomial(
        interpolation.space, coefficients, points, constant(parents, like)[cells]
    )


def _less_mean(trial: TrialSpace, function: CellFunction, like: Tensor) -> CellFunction:
    """Return a function less its mean if only fluxes are given, and otherwise as it is."""
    tests = trial.discretization
    if not tests.problem.is_floating:
        return function
    total = like.new_zeros(())
    for block, _ in tests.form.cell_terms:
        points = constant(block.points, like).flatten(0, 1)
        cells = constant(block.cells.repeat(block.weights.shape[1]), like)
        total = total + function(points, cells) @ constant(block.weights, like).flatten()
    mean = total / tests.mesh.measures.sum()
    return lambda points, cells: function(points, cells) - mean


def trained_values(trial: TrialSpace, model: Model, points: Tensor) -> Tensor:
    """Return that function's values at any points."""
    on_mesh = Solution(trial.constraints, trial.config, trial.parts[0].core(model))
    return on_mesh.in_torch(trained_function(trial, model), points)
