import numpy as np
import pytest

import vpinn_lightning as vp
from tests.support import config, finite_difference, frame, points_in, problem_of, trained
from vpinn_lightning.estimators.bounds.certification import certify_solution
from vpinn_lightning.estimators.eta.estimator import Estimator
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.singularities.corners import find_corners

LSHAPE = {"shape": "lshape", "cells": 2}
LSHAPE_ENERGY = 0.21407580
"""|u|_1^2 for -lap u = 1, as published."""


def exponents(mesh, boundary=None):
    problem = problem_of({"mesh": mesh, "boundary": boundary})
    strong = [corner for corner in find_corners(problem) if corner.is_strong]
    return {tuple(problem.mesh.points[corner.vertex]): corner.exponent(1) for corner in strong}


def test_exponents_follow_the_angle_and_the_conditions():
    assert exponents(LSHAPE) == pytest.approx({(0, 0): 2 / 3})
    assert exponents(LSHAPE, [{"group": "left", "dirichlet": 0}]) == pytest.approx({(0, 0): 2 / 3})
    assert exponents(LSHAPE, [{"where": "y == 0", "dirichlet": 0}]) == pytest.approx(
        {(0, 0): 1 / 3}
    )
    half = [{"where": "y == 0 and x < 0.5", "dirichlet": 0}]
    assert exponents({"shape": "square", "cells": 2}, half) == pytest.approx({(0.5, 0): 1 / 2})


def test_functions_are_harmonic_and_single_valued_around_a_hole(tmp_path):
    problem = problem_of({"mesh": frame(tmp_path / "frame.vtu")})
    functions = SingularFunctions.of(problem)
    assert (functions.corners[:, 3] > 0).sum() == 4
    points, _ = points_in(problem.mesh, 100)
    slopes = finite_difference(functions.jets, points)
    np.testing.assert_allclose(slopes[:, :, 0].mT, functions.jets(points)[:, :, 1:], atol=1e-6)
    np.testing.assert_allclose(slopes[:, :, 1, :, 0], -slopes[:, :, 2, :, 1], atol=1e-4)
    angles = np.linspace(0, 2 * np.pi, 4000)
    loop = functions.jets(np.column_stack([np.cos(angles), np.sin(angles)]))
    assert (
        np.abs(np.diff(loop[:, 0], axis=0)).max(axis=0)
        < 3e-3 * np.abs(loop[:, 1:]).max(axis=(0, 1))
    ).all()


def test_the_loaded_lshape_has_the_published_energy():
    module = trained(config({"mesh": LSHAPE | {"cells": 4}, "source": 1}, 14, 2, 4), 30)
    discretization, solution = module.trial.discretization, module.solution()
    form = WeakForm(discretization.problem, 16)
    # 2 F(u) - a(u, u) falls short of the energy by exactly the squared error.
    pairs = zip(form.terms, form.sample(solution.field), strict=True)
    found = sum(
        block.integrate(2 * u.value - dot(u.gradient, u.gradient)).sum() for (block, _), u in pairs
    )
    certificate = certify_solution(discretization.problem, solution)
    assert certificate.relative < 1e-3
    assert certificate.lower**2 - 1e-8 <= LSHAPE_ENERGY - found <= certificate.upper**2 + 1e-8


def test_a_singular_solution_is_recovered_and_eta_follows_its_error():
    options = {
        "problem.mesh.cells": 2,
        "model.width": 10,
        "model.depth": 2,
        "discretization.test_degree": 4,
    }
    module = trained(vp.load_config("lshape", options), 25)
    estimator, field = Estimator(module.trial.discretization), module.solution().field
    error = true_error(estimator.fine, field).h1
    assert error < 3e-4
    assert error < estimator(field).res < 100 * error


def test_a_smooth_solution_leaves_the_amplitudes_near_zero():
    module = trained(config({"mesh": LSHAPE, "exact": "sin(x) * exp(y / 2)"}, 10, 2, 4), 25)
    assert abs(module.model.amplitudes[0].item()) < 1e-4


def test_dirichlet_data_that_jump_give_the_fourier_series():
    lid = [{"group": "top", "dirichlet": 1}, {"dirichlet": 0}]
    module = trained(
        config({"mesh": {"shape": "square", "cells": 4}, "boundary": lid}, 10, 2, 4), 20
    )
    x, y = np.random.default_rng(0).uniform(0, [1, 0.98], (200, 2)).T
    k = np.pi * np.arange(1, 2000, 2)[:, None]
    series = (
        4 / k * np.sin(k * x) * (np.exp(k * (y - 1)) - np.exp(-k * (y + 1))) / (1 - np.exp(-2 * k))
    ).sum(axis=0)
    np.testing.assert_allclose(module.solution()(np.column_stack([x, y])), series, atol=1e-3)
    assert certify_solution(module.trial.discretization.problem, module.solution()).relative < 1e-2
