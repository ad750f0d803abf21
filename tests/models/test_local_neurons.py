import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from tests.loss.test_loss import shaken
from tests.support import config, full_operator, two_materials
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.mesh.refine import bisect
from vpinn_lightning.models.solution_file import load_solution, save_solution


def with_neurons(problem, rounds=2, **options):
    """Return a module with random weights, refined around a random cell in each round."""
    level, random = Level.of(config(problem, **options)), np.random.default_rng(0)
    for _ in range(rounds):
        mesh = level.tests.mesh
        marked = np.arange(len(mesh)) == random.integers(len(mesh))
        level = level.refined(level.config, bisect(mesh, marked, mesh.dim), most_neurons=10_000)
    return shaken(level.module)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_jets_are_those_of_the_formula_by_autograd(dim):
    problem = two_materials(dim)
    problem["mesh"]["bounds"] = [[0, 1], [3, 3.5], [-2, 0]][:dim]
    model = with_neurons(problem, rounds=5).model
    neurons, generator = model.neurons, torch.Generator().manual_seed(1)
    scaled = 2 * torch.rand(700, dim, dtype=torch.float64, generator=generator) - 1
    points = model.center + model.radius * scaled
    for head in (0, 1):
        own = neurons.heads == head

        def formula(x, own=own):
            offsets = (x - model.center) / model.radius - neurons.centers[own]
            squares = torch.einsum("ni,nij,nj->n", offsets, neurons.metrics[own], offsets)
            return torch.exp(-squares) @ neurons.coefficients[own]

        gradients = torch.vmap(torch.func.grad(formula))(points)
        hessians = torch.vmap(torch.func.jacrev(torch.func.grad(formula)))(points)
        laplacians = torch.einsum("nii->n", hessians)
        expected = torch.vstack([torch.vmap(formula)(points), gradients.T, laplacians])
        for order, channels in enumerate((1, 1 + dim, 2 + dim)):
            jet = model.input_jet(points, order)
            with torch.no_grad():
                torch.testing.assert_close(neurons.head_jet(jet, head), expected[:channels])
            if order < 2:
                summed = torch.tensordot(neurons.coefficients[own], neurons.features(jet, head), 1)
                torch.testing.assert_close(summed, expected[:channels])


def test_a_refinement_keeps_the_function_and_puts_no_neuron_on_another():
    module = with_neurons(full_operator(2), rounds=3)
    level = Level(vp.MeshDataModule(module.config, module.trial.discretization), module)
    mesh = level.tests.mesh
    finer = level.refined(level.config, bisect(mesh, np.ones(len(mesh), bool), 2), 10_000).module
    centers = finer.model.neurons.centers
    assert len(centers.unique(dim=0)) == len(centers) > len(module.model.neurons)
    jet = module.model.input_jet(
        torch.rand(20, 2, generator=torch.Generator().manual_seed(0)).double(), 1
    )
    with torch.no_grad():
        for part in ("network", "neurons"):
            jets = (getattr(each.model, part).head_jet(jet, 0) for each in (finer, module))
            torch.testing.assert_close(*jets)


def test_the_loss_is_the_weak_residual_of_the_solution_with_its_neurons():
    problem = full_operator(2, 3, advection=[0, 0], boundary=[{"neumann": "exact"}])
    module = with_neurons(problem, training__loss="euclidean", model__singular_functions=False)
    tests = module.trial.discretization
    expected = tests.form.residual(tests.space, module.solution().field)
    assert module.loss().item() == pytest.approx(expected @ expected, rel=1e-9)


def test_a_stored_solution_has_its_neurons_and_its_junctions(tmp_path):
    corner = {"where": "x > 0.5 and y > 0.5", "diffusion": 20}
    module = with_neurons(
        {"mesh": {"shape": "square", "cells": 2}, "regions": [corner], "source": 1}
    )
    save_solution(module.solution(), tmp_path / "solution.npz")
    points = np.random.default_rng(0).random((50, 2))
    assert (module.trial.singular.exponents < 1).any()
    np.testing.assert_array_equal(
        load_solution(tmp_path / "solution.npz").jet(points), module.solution().jet(points)
    )
