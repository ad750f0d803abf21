"""A solution stays the function that was trained, and a network's weights keep their roles."""

import numpy as np
import pytest
import torch
from torch import nn

import vpinn_lightning as vp
from vpinn_lightning.models.module_jacobians import find_output_layer
from vpinn_lightning.models.solution_file import load_solution, save_solution
from vpinn_lightning.optim.gauss_newton import GaussNewton

pytestmark = pytest.mark.usefixtures("store", "no_plots")

LINE = {"mesh": {"shape": "interval"}, "source": "sin(x)"}
SQUARE = {"mesh": {"shape": "square", "cells": 2}, "source": 0}
BRIEF = {"training": {"max_epochs": 1, "seed": 1}, "discretization": {"refine": 0}}


class Fourier(nn.Module):
    def __init__(self, inputs, outputs, frequency=1):
        super().__init__()
        self.directions = frequency * torch.randn(inputs, 8, dtype=torch.float64)
        self.last = nn.Linear(8, outputs)

    def forward(self, x):
        return self.last((x @ self.directions + 1).sin())


@pytest.mark.filterwarnings("ignore::vpinn_lightning.VpinnWarning")
def test_a_network_with_a_random_tensor_outside_its_state_loads_as_it_was():
    solved, x = vp.solve({"problem": LINE} | BRIEF, "out", network=Fourier), [[0.3], [0.8]]
    assert vp.load("out", network=Fourier)(x) == pytest.approx(solved(x), rel=1e-10)
    with pytest.raises(vp.InputError, match="not the function that was trained"):
        vp.load("out", network=lambda inputs, outputs: Fourier(inputs, outputs, 2))


def test_callable_data_that_cannot_be_stored_truly_are_warned_of(tmp_path):
    def saved(data):
        module = vp.VPINN({"problem": SQUARE | {"boundary": [{"dirichlet": data}]}} | BRIEF)
        save_solution(module.solution(), tmp_path / "a.npz")
        return tmp_path / "a.npz"

    assert load_solution(saved(lambda x: x[:, 0].sin()))([[0.3, 0]]) == pytest.approx(np.sin(0.3))
    kinked = saved(lambda x: (x[:, 0] - 0.37).abs())
    with pytest.warns(vp.VpinnWarning, match="stored only"):
        load_solution(kinked)


class Followed(nn.Module):
    def __init__(self, after):
        super().__init__()
        self.gate, self.after = nn.Parameter(torch.ones(1)), after
        self.layers = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))
        for weights in self.layers[2].parameters():
            nn.init.zeros_(weights)

    def forward(self, x):
        return self.after(self.layers(x), x, self.gate)


@pytest.mark.parametrize(
    ("after", "name"),
    [
        (lambda y, x, gate: y[:, 0], "layers.2"),
        (lambda y, x, gate: gate * y, None),
        (lambda y, x, gate: (1 - x * x) * y, None),
        (lambda y, x, gate: y.clamp(-100, 100), None),
    ],
)
def test_a_layer_is_the_last_only_if_nothing_follows_it_at_any_weights(after, name):
    assert find_output_layer(Followed(after).double(), 1) == name


@pytest.mark.parametrize("frozen", [0, 1, -1])
def test_a_frozen_layer_of_our_perceptron_has_no_columns_and_does_not_move(frozen):
    module = vp.VPINN({"problem": LINE, "model": {"waves": 0, "width": 4}} | BRIEF)
    layers, loss = module.model.network.layers, module.residual
    layers[-1].data.fill_(0.5)
    before = layers[frozen].requires_grad_(False).clone()
    direction = torch.linspace(-1, 1, len(loss()), dtype=torch.float64)
    expected = torch.autograd.grad(-loss() @ direction, loss.parameters, materialize_grads=True)
    assert torch.allclose(direction @ loss.jacobian(), torch.cat([g.flatten() for g in expected]))
    start = float(loss().detach().square().sum())
    assert GaussNewton([loss], steps=5).step() < start / 10 and layers[frozen].equal(before)


def test_a_lift_from_a_callable_is_a_torch_function():
    problem = SQUARE | {"boundary": [{"dirichlet": lambda x: x[:, 0] * x[:, 1]}]}
    solution = vp.VPINN({"problem": problem, "model": {"trial": "distance"}} | BRIEF).solution()
    x = torch.tensor([[0.3, 0.4], [0.9, 0.2]], dtype=torch.float64, requires_grad=True)
    assert solution(x).detach().numpy() == pytest.approx(solution(x.detach().numpy()))


def test_a_gradient_in_torch_is_nan_outside_the_mesh():
    solution = vp.VPINN({"problem": LINE} | BRIEF).solution()
    with pytest.warns(vp.VpinnWarning, match="outside"):
        found = solution.gradient(torch.tensor([[0.5], [2.0]], requires_grad=True))
    assert found.isnan().flatten().tolist() == [False, True]


@pytest.mark.filterwarnings("ignore::vpinn_lightning.VpinnWarning")
def test_a_gradient_in_torch_is_finite_before_a_load_is_switched():
    load = [{"group": "left", "neumann": "(1 - sign(t - 0.4)) / 2"}]
    problem = {"mesh": {"shape": "interval"}, "time": 1, "initial": 0, "boundary": load}
    solution = vp.solve({"problem": problem, "training": {"max_epochs": 1}})
    x = torch.tensor([[0.2, 0.1], [0.2, 0.7]], dtype=torch.float64, requires_grad=True)
    assert len(solution.windows) > 1
    assert solution.gradient(x).detach().numpy() == pytest.approx(solution.gradient(x.tolist()))
