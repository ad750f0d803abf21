"""A loss term from outside the package: point measurements that pull the solution.

The problem is -u'' = 2 on (0, 1) with u = 0 at both ends, which x (1 - x) solves. The dual loss is
the squared energy error that the test functions see, and the term adds w^2 (d - u(p))^2 for each
measurement. Linear test functions see the values at the vertices, so for measurements at vertices
the minimiser is known there: it is x (1 - x) plus a multiple of Green's function for each.
"""

import lightning
import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from vpinn_lightning.loss.terms import Probe, Rows, Term

PROBLEM = {"mesh": {"shape": "interval", "cells": 4}, "source": 2}
VERTICES = np.linspace(0, 1, 5)
POINTS = np.array([0.25, 0.75])
VALUES = np.array([0.4, 0.1])
WEIGHTS = np.array([3.0, 2.0])


class Measurements(Term):
    """The residuals w (d - u(p)) of values d that were measured at points p."""

    def __init__(self, points, values, weights):
        self.points, self.values, self.weights = points, values, weights

    def rows(self, trial, about):
        probe = Probe.of_values(trial, self.points[:, None], self.weights)
        return Rows(self.weights * self.values, [probe])


class Measured(vp.VPINN):
    def loss_terms(self):
        return [*super().loss_terms(), Measurements(POINTS, VALUES, WEIGHTS)]


def config(**training):
    # A term sees the model before its lift. In the `distance` space that is the solution itself.
    return {
        "problem": PROBLEM,
        "model": {"trial": "distance", "width": 6, "depth": 1},
        "discretization": {"test_degree": 1, "quadrature": 15, "refine": 0},
        "training": {"seed": 0, **training},
    }


def fit(module, epochs):
    lightning.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(module)
    return module


def exact(x):
    return x * (1 - x)


def green(x, y):
    return np.minimum.outer(x, y) * (1 - np.maximum.outer(x, y))


def minimiser():
    """Return the values at the vertices that make the loss least, and that loss."""
    misfit = VALUES - exact(POINTS)
    forces = np.linalg.solve(green(POINTS, POINTS) + np.diag(WEIGHTS**-2), misfit)
    return exact(VERTICES) + green(VERTICES, POINTS) @ forces, misfit @ forces


def gradient(module):
    loss = module.residual().square().sum()
    parts = torch.autograd.grad(loss, list(module.model.network.parameters()))
    return torch.cat([part.flatten() for part in parts])


@pytest.mark.parametrize(
    ("optimizer", "epochs", "tolerance"), [("gauss-newton", 3, 1e-8), ("adam", 6, 2e-3)]
)
def test_training_reaches_the_closed_form(optimizer, epochs, tolerance):
    values, loss = minimiser()
    assert np.abs(values - exact(VERTICES)).max() > 0.1
    module = fit(Measured(config(optimizer=optimizer)), epochs)
    assert module.solution()(VERTICES[:, None]) == pytest.approx(values, abs=tolerance)
    assert float(module.loss()) == pytest.approx(loss, rel=tolerance)


def test_without_the_term_nothing_pulls():
    module = fit(vp.VPINN(config()), 3)
    assert module.solution()(VERTICES[:, None]) == pytest.approx(exact(VERTICES), abs=1e-8)


def test_the_term_adds_its_squares_and_their_gradient():
    plain, measured = vp.VPINN(config()), Measured(config())

    def squares():
        misfit = VALUES - plain.solution()(POINTS[:, None])
        return np.sum((WEIGHTS * misfit) ** 2)

    assert squares() > 0.01
    assert float(measured.loss() - plain.loss()) == pytest.approx(squares(), rel=1e-10)

    added = gradient(measured) - gradient(plain)
    parameters = list(plain.model.network.parameters())
    start = torch.nn.utils.parameters_to_vector(parameters).detach()
    direction = torch.randn(len(start), dtype=start.dtype, generator=torch.manual_seed(0))

    def squares_at(step):
        torch.nn.utils.vector_to_parameters(start + step * direction, parameters)
        return squares()

    slope = (squares_at(1e-6) - squares_at(-1e-6)) / 2e-6
    assert abs(slope) > 0.01
    assert float(added @ direction) == pytest.approx(slope, rel=1e-6)


def test_the_certificate_stays_that_of_the_pde():
    solution = fit(Measured(config()), 3).solution()
    nodes, weights = np.polynomial.legendre.leggauss(60)
    x = (nodes + 1) / 2
    error = np.sqrt(weights / 2 @ (solution.gradient(x[:, None])[:, 0] - (1 - 2 * x)) ** 2)
    bounds = vp.certify({"problem": PROBLEM}, solution)
    assert 0.2 < bounds.lower <= error <= bounds.upper < 1.01 * error
