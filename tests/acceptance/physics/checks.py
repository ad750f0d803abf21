"""Holding a briefly trained network's certificate and outputs against known values."""

import numpy as np
import sympy

import vpinn_lightning as vp
from tests.support import config, trained
from vpinn_lightning.estimators.bounds.certification import certify_solution, subject_of
from vpinn_lightning.estimators.eta.estimator import Estimator
from vpinn_lightning.estimators.outputs.certification import certify_outputs
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.fem.forms import WeakForm

SQUARE = {"shape": "square", "cells": 2}
REVOLVED = {"coordinates": "axisymmetric"}
EXACT, EXACT_FLUX = {"dirichlet": "exact"}, {"neumann": "exact"}


def flux(*groups):
    return {"flux": {"group": list(groups)} if groups else {}}


def point(*coordinates):
    return {"point": list(coordinates)}


def exact_at(problem, *coordinates):
    """The output for a point, with the value that SymPy gives `exact` there."""
    tree = sympy.sympify(problem["exact"].replace("^", "**"))
    return point(*coordinates), float(tree.subs(zip("xyz", coordinates, strict=False)))


def named(known):
    return {f"q{number}": output for number, (output, _) in enumerate(known)}


def check(problem, *known, width=1e-5, steps=4, **overrides):
    """Train, and return the solution and its certificate.

    Each of `known` is an output and its true value, which an interval of at most this half-`width`
    has to hold. Given `exact`, the bounds have to hold its error closely, and eta to be above it
    but for a small mu, since eta measures a residual.
    """
    module = trained(config(problem, degree=3, outputs=named(known), **overrides), steps)
    tests, solution = module.trial.discretization, module.solution()
    found = certify_solution(tests.problem, solution)
    assert found.reason is None
    assert 0 < found.lower <= found.upper < 1.6 * found.lower
    if "exact" in problem:
        error = true_error(WeakForm(tests.problem, 13, parts=2), solution.field)
        assert found.lower <= error.energy <= found.upper
        mu = tests.problem.diffusion(tests.mesh.centroids, np.arange(len(tests.mesh)))
        eta = Estimator(tests)(solution.field).total
        assert min(mu.least_eigenvalue.min(), 1) * error.h1 < eta < np.inf
    if known:
        subject = subject_of(solution, found.error_field.lift)
        intervals = certify_outputs(tests.problem, subject, found.error_field)
        for interval, (output, true) in zip(intervals, known, strict=True):
            assert interval.half_width < width, (output, interval)
            assert interval.lower - 1e-13 <= true <= interval.upper + 1e-13, output
    return solution, found


def check_foreign(problem, function, error, *known):
    """Hold `vp.certify` against a function's energy error, which is known in closed form."""
    found = vp.certify({"problem": problem, "outputs": named(known)}, function)
    assert 0.7 * error < found.lower <= error <= found.upper < 1.3 * error
    for interval, (_, true) in zip(found.outputs.values(), known, strict=True):
        assert interval["lower"] <= true <= interval["upper"] < interval["lower"] + 1e-2
    return found
