"""The residual of a nonlinear problem, its derivatives, and training on it."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import vpinn_lightning as vp
from tests.support import EXACT, SHAPES, config, trained
from vpinn_lightning.estimators.eta.estimator import Estimator
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.fem.forms import WeakForm

QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)
RADIATING = {"group": "right", "robin": {"coefficient": "u^3 / 10", "value": "exact"}}


def warm(dim, cells=2):
    return {
        "mesh": {"shape": SHAPES[dim], "cells": cells},
        "exact": f"2 + {EXACT[dim]}",
        "diffusion": "(1 + x) * (1 + u^2)",
        "reaction": "1 + u^2",
        "boundary": [RADIATING, {"dirichlet": "exact"}],
    }


def error_of(module):
    return true_error(WeakForm(module.trial.discretization.problem, 10), module.solution().field).h1


def test_the_residual_and_its_jacobian_are_those_of_the_weak_form_under_autograd():
    """The weak form is written here in torch, for hats on a line and the function x + x w(x)."""
    problem = {
        "mesh": {"shape": "interval", "cells": 5},
        "diffusion": "1 + u^2",
        "source": "x - sinh(u)",
        "boundary": [{"group": "left", "dirichlet": 0}, {"group": "right", "neumann": "2 - u^3"}],
    }
    model = {"width": 4, "depth": 2, "trial": "distance", "distance": "x", "lift": "x"}
    options = {"training__loss": "euclidean", "discretization__quadrature": 15}
    module = vp.VPINN(config(problem, degree=1, model=model, **options))
    residual, parameters = module.residual, module.residual.parameters[:-1]
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(8))
    t = (nodes + 1) / 2

    def u_and_slope(x):
        w, slope = module.model.scale * module.model.derivatives.head_jet(
            module.model.input_jet(x[:, None], 1), 0
        )
        w = w + module.model.offset
        return x + x * w / 0.9, 1 + (w + x * slope) / 0.9  # Phi is 1 at the last centroid

    x = (torch.arange(5)[:, None] + t) / 5
    u, slope = (own.reshape(5, -1) for own in u_and_slope(x.flatten()))
    net_source, flux = (x - u.sinh()) * weights / 10, ((1 + u**2) * slope) @ weights / 2
    rising, falling = net_source @ t - flux, net_source @ (1 - t) + flux
    inflow = 2 - u_and_slope(torch.ones(1, dtype=torch.float64))[0] ** 3
    expected = rising + torch.cat([falling[1:], inflow])
    rows = [
        parameters_to_vector(torch.autograd.grad(row, parameters, retain_graph=True))
        for row in expected
    ]

    found = residual().detach()
    order, own_order = expected.argsort(), found.argsort()
    torch.testing.assert_close(found[own_order], expected[order].detach(), rtol=1e-11, atol=0)
    torch.testing.assert_close(
        -residual.jacobian()[own_order], torch.stack(rows)[order], rtol=1e-10, atol=1e-12
    )


@pytest.mark.parametrize("trial", ["blended", "interpolated"])
def test_the_jacobian_is_the_derivative_of_the_residual_in_the_plane(trial):
    residual = vp.VPINN(config(warm(2), model__trial=trial)).residual
    theta, jacobian = parameters_to_vector(residual.parameters).detach(), residual.jacobian()
    direction = torch.randn(len(theta), generator=torch.Generator().manual_seed(0)).double()
    values = []
    for sign in (1, -1):
        vector_to_parameters(theta + sign * 1e-6 * direction, residual.parameters)
        values.append(residual().detach())
    change = (values[1] - values[0]) / 2e-6
    assert (jacobian @ direction - change).norm() < 1e-4 * change.norm()


@pytest.mark.parametrize(("dim", "error"), [(1, 1e-6), (2, 1e-3)])
def test_the_first_epoch_is_newtons_method_in_the_linear_parameters(dim, error):
    module = vp.VPINN({"problem": warm(dim, 4), "model": {"width": 8, "depth": 2}})
    Trainer(max_epochs=1, **QUIET).fit(module)
    assert error_of(module) < error


@pytest.mark.parametrize("optimizer", ["gauss-newton", "adam", "lbfgs", "adam+lbfgs"])
def test_every_optimiser_trains_from_no_guess(optimizer):
    steps = 3 if optimizer == "gauss-newton" else 60
    training = {"optimizer": optimizer, "steps_per_epoch": steps, "adam_epochs": 2, "max_epochs": 4}
    module = vp.VPINN(config(warm(1, 8), model__waves=0, training=training))
    before = error_of(module)
    Trainer(max_epochs=4, **QUIET).fit(module)
    assert error_of(module) < before / 10


def test_eta_follows_the_error_and_has_the_nonlinear_terms():
    estimates, errors = [], []
    for steps in (0, 8):
        module = trained(config(warm(2), degree=4, model__waves=0), steps)
        estimates.append(Estimator(module.trial.discretization)(module.solution().field))
        errors.append(error_of(module))
    assert errors[1] < errors[0] / 10 and estimates[1].res < estimates[0].res / 10
    assert all(own.total > error for own, error in zip(estimates, errors, strict=True))
    assert estimates[0].norm("coef_1") > 0 < estimates[0].norm("coef_3")


@pytest.mark.parametrize(
    ("keys", "point", "value"),
    [
        ({"diffusion": "exp(u)", "ends": (0, 15)}, 0.5, np.log((1 + np.exp(15)) / 2)),
        ({"diffusion": "1 / u", "ends": (1, 1000)}, 0.5, 1000**0.5),
        ({"source": "3.5 * exp(u)", "ends": (0, 0)}, 0.5, 1.0851589),
        ({"source": "cos(pi*x) * (pi^2 + cos(pi*x)^2) - u^3"}, 0, 1),
        ({"source": "1e4 - 5.67e-8 * u^4"}, 0.5, (1e4 / 5.67e-8) ** 0.25),
    ],
    ids=["steep", "falling", "near the fold", "singular start", "far from zero"],
)
@pytest.mark.filterwarnings("ignore:.*no error bound")
def test_the_start_is_found_where_plain_newton_would_not_find_it(keys, point, value):
    keys = dict(keys)
    ends = zip(("left", "right"), keys.pop("ends", ()), strict=False)
    boundary = [{"group": side, "dirichlet": end} for side, end in ends] or [{"neumann": 0}]
    problem = {"mesh": {"shape": "interval", "cells": 256}, "boundary": boundary} | keys
    rough = vp.VPINN(config(problem)).trial.rough_solution
    assert rough.coefficients[round(256 * point)] == pytest.approx(value, rel=2e-2)
