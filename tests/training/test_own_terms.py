"""A researcher's own residuals, loss, data, optimiser and scheduler."""

import sys

import numpy as np
import pytest
import torch
from lightning import Callback
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import vpinn_lightning as vp
from tests.training.fitting import fit, stopping

BAR = {"mesh": {"shape": "interval", "cells": 4}, "source": 2}  # solved by x (1 - x)
SENSORS = torch.tensor([[0.2], [0.5], [0.7]], dtype=torch.float64)
EXACT = (SENSORS * (1 - SENSORS))[:, 0]


def bar(training=None, **problem):
    small = {"model": {"width": 6, "depth": 1, "waves": 0}, "discretization": {"test_degree": 4}}
    return {"problem": BAR | problem, "training": training or {}, **small}


def misfit(module, values):
    return float((module(SENSORS) - values).abs().max())


class WithData(vp.VPINN):
    weight, values = 30.0, EXACT + 0.02

    def extra_residuals(self):
        return self.weight * (self(SENSORS) - self.values)


@pytest.mark.parametrize(
    ("optimizer", "left"), [("gauss-newton", 0.1), ("lbfgs", 0.1), ("adam", 0.25)]
)
def test_extra_residuals_pull_the_solution_for_every_optimiser(optimizer, left):
    misfits = []
    for weight in (0.0, 5.0):
        module = WithData(bar({"optimizer": optimizer}))
        module.weight, module.values = weight, EXACT + 0.3
        fit(module, 4 if optimizer == "gauss-newton" else 2, vp.EstimatorCallback())
        misfits.append(misfit(module, module.values))
    assert misfits[0] > 0.29 and misfits[1] < left


def test_a_module_has_a_graph_in_a_fit_and_none_after_it():
    class Looking(Callback):
        def on_train_epoch_end(self, trainer, module):
            self.seen = module(SENSORS).requires_grad, module.loss().requires_grad

    fit(module := vp.VPINN(bar()), 1, looking := Looking())
    assert looking.seen == (True, False) and module.function(SENSORS).requires_grad
    assert module(SENSORS).numpy().shape == (3,) and module.loss().numpy() < 1e-3


class Calibrated(WithData):
    values = EXACT / 4

    def __init__(self, config, parameters):
        super().__init__(config)
        self.unknowns = nn.ParameterList(parameters)


@pytest.mark.parametrize(
    "optimizer", ["gauss-newton", pytest.param("lbfgs", marks=pytest.mark.long)]
)
def test_a_registered_parameter_of_the_diffusion_is_trained(optimizer):
    k = nn.Parameter(torch.tensor(1.0))
    config = bar({"optimizer": optimizer}, diffusion=lambda x: k * torch.ones(len(x)))
    fit(module := Calibrated(config, [k]), 6 if optimizer == "gauss-newton" else 2)
    assert k.item() == pytest.approx(4, rel=1e-2)
    assert vp.certify(config, module.solution()).relative < 2e-2


def test_a_network_as_the_source_is_trained_only_if_it_is_registered():
    torch.manual_seed(0)
    source = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))
    first = parameters_to_vector(source.parameters()).clone()
    fit(Calibrated(bar(source=source), []), 1)
    assert first.equal(parameters_to_vector(source.parameters()))
    fit(module := Calibrated(bar(source=source), source.parameters()), 4)
    assert misfit(module, module.values) < 1e-4
    assert vp.certify(module.config, module.solution()).relative < 1e-2


@pytest.mark.parametrize(
    ("shape", "source"),
    [pytest.param("lshape", "1 + x", marks=pytest.mark.long), ("square", "1 - u^3")],
)
def test_the_joint_jacobian_and_gradient_are_those_of_differences(shape, source):
    p = nn.Parameter(torch.tensor([1.0, 0.5, 0.3, 2.0, 0.7], dtype=torch.float64))
    problem = {
        "mesh": {"shape": shape, "cells": 1},
        "diffusion": lambda x: p[0] + p[1] * x[:, 0] ** 2,
        "advection": lambda x: p[4] * x,
        "reaction": 2,
        "source": source,
        "boundary": [
            {
                "where": "x > 0.99",
                "robin": {"coefficient": lambda x: p[3] + 0 * x[:, 0], "value": 1},
            },
            {"dirichlet": lambda x: p[2] * x[:, 1]},
        ],
    }

    class Joint(Calibrated):
        def extra_residuals(self):
            x = torch.tensor([[0.4, 0.3], [0.9, 0.1]], dtype=torch.float64, requires_grad=True)
            values = self(x)
            slopes = torch.autograd.grad(values.sum(), x, create_graph=True)[0]
            return torch.cat([values**2, p[0] * slopes[:, 0]])

    model, tests = {"width": 3, "depth": 1, "waves": 4}, {"test_degree": 3, "refine": 0}
    module = Joint({"problem": problem, "model": model, "discretization": tests}, [p])
    loss = module.residual
    theta = parameters_to_vector(loss.parameters).detach()
    direction = torch.randn(len(theta), generator=torch.Generator().manual_seed(0)).double()
    jacobian, rho = loss.jacobian(), loss()
    gradient = parameters_to_vector(torch.autograd.grad(rho @ rho / 2, loss.parameters))
    torch.testing.assert_close(gradient, -jacobian.T @ rho.detach())
    ends = []
    for step in (1e-6, -1e-6):
        vector_to_parameters(theta + step * direction, loss.parameters)
        ends.append(loss().detach())
    # At a corner, the data's derivatives have another rule than the network's residuals.
    accuracy = {"atol": 1e-6, "rtol": 2e-4 if shape == "lshape" else 1e-5}
    torch.testing.assert_close(-jacobian @ direction, (ends[0] - ends[1]) / 2e-6, **accuracy)


class OwnLoss(vp.VPINN):
    def loss(self):
        return super().loss() + 900 * (self(SENSORS) - EXACT - 0.02).square().sum() - 5


def test_an_overridden_loss_is_what_is_minimised():
    module = OwnLoss(bar())
    with pytest.warns(vp.VpinnWarning, match="L-BFGS minimises your own"):
        fit(module, 2)
    assert misfit(module, EXACT + 0.02) < 2e-3 and module.metrics["loss"] < -4.9


class OwnAdam(vp.VPINN):
    def configure_optimizers(self):
        adam = torch.optim.Adam(self.parameters(), lr=1e-2)
        return [adam], [torch.optim.lr_scheduler.ExponentialLR(adam, 0.99)]


def test_an_own_adam_takes_all_its_steps_and_its_scheduler_is_stepped():
    module = OwnAdam(bar())
    before, trainer = module.loss(), fit(module, 60, gradient_clip_val=1.0)
    assert (trainer.global_step, stopping(trainer).reason) == (60, "max_epochs")
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-2 * 0.99**60)
    assert module.loss() < before / 2 and len(stopping(trainer).history) == 60


def test_gradients_are_clipped_and_a_plateau_is_watched():
    class Descent(vp.VPINN):
        def configure_optimizers(self):
            descent = torch.optim.SGD(self.parameters(), lr=1.0)
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(descent, patience=0, threshold=0.9)
            return {"optimizer": descent, "lr_scheduler": {"scheduler": plateau, "monitor": "loss"}}

    first = parameters_to_vector((module := Descent(bar())).parameters()).clone()
    trainer = fit(module, 2, gradient_clip_val=1e-6)
    assert 1e-6 < (parameters_to_vector(module.parameters()) - first).norm() <= 2e-6
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.1)
    with pytest.raises(vp.InputError, match="gradient_clip_val"):
        fit(vp.VPINN(bar()), 1, gradient_clip_val=1.0)


def test_a_step_may_return_its_loss_or_be_taken_by_hand():
    class Returning(OwnAdam):
        def training_step(self, batch, number):
            return self.loss()

    class ByHand(OwnAdam):
        def training_step(self, batch, number):
            (adam := self.optimizers()).zero_grad()
            self.manual_backward(self.residual().square().sum())
            adam.step()
            self.lr_schedulers().step()

    class Deferring(OwnAdam):
        def training_step(self, batch, number):
            super().training_step(batch, number)

    modules = [kind(bar()) for kind in (OwnAdam, Returning, ByHand, Deferring)]
    for module in modules:
        fit(module, 5, vp.EstimatorCallback(keep_best=False))
    np.testing.assert_allclose([module.loss() for module in modules], modules[0].loss(), rtol=1e-9)


def test_a_scheduler_on_our_optimiser_is_stepped():
    class Shortening(vp.VPINN):
        def configure_optimizers(self):
            (ours,) = super().configure_optimizers()
            return [ours], [torch.optim.lr_scheduler.ExponentialLR(ours, 0.5)]

    assert fit(Shortening(bar()), 3).optimizers[0].param_groups[0]["lr"] == 0.25


@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::DeprecationWarning")
def test_lightning_cli_gives_a_module_its_optimiser(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train.py"])
    arguments = ["fit", "--model.config=rod", "--optimizer=Adam", "--optimizer.lr=1e-4"]
    arguments += ["--trainer.max_epochs=8", "--trainer.logger=false"]
    cli = LightningCLI(
        vp.VPINN, args=arguments, save_config_callback=None, seed_everything_default=False
    )
    assert type(cli.trainer.optimizers[0]) is torch.optim.Adam and cli.trainer.global_step == 8
