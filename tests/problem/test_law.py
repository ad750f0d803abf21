"""The equation is written once, so a change to it reaches everything that depends on it."""

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from tests.support import MIXED, config, full_operator, points_in, problem_of, trained
from vpinn_lightning.estimators.outputs.boundary_fluxes import boundary_fluxes
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.problem.laws.linear import Diffusion, Jet, Law


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_tangent_is_the_jacobian_of_the_equation_by_autograd(dim):
    problem = problem_of(full_operator(dim))
    points, cells = points_in(problem.mesh, 5)
    law = problem.law(points, cells)[:, 0]
    for x, tangent in zip(torch.tensor(points[:, 0]), law.tangent(), strict=True):
        mu = 2 + torch.sin(x[0] + 2 * x[1:2].sum())
        beta = torch.stack([1 + x[0], -x[0], x[min(1, dim - 1)]][:dim])

        def equation(jet, mu=mu, beta=beta, sigma=1 + x[0] ** 2):
            return torch.cat([(beta @ jet[1:] + sigma * jet[0])[None], mu * jet[1:]])

        expected = torch.func.jacrev(equation)(torch.ones(1 + dim, dtype=torch.float64))
        np.testing.assert_allclose(tangent, expected, rtol=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_the_parts_of_the_law_agree_with_each_other(seed):
    problem = problem_of(full_operator(3))
    law = problem.law(*points_in(problem.mesh, 20, seed))
    jets = np.random.default_rng(seed).normal(size=(20, 1, 4))
    u, diffusion = Jet(jets[..., 0], jets[..., 1:]), law.diffusion
    quadratic_form = np.einsum("nqa,nqab,nqb->nq", jets, law.energy_law().tangent(), jets)
    np.testing.assert_allclose(quadratic_form, law.energy_density(u))
    np.testing.assert_allclose(diffusion.inverse(law.flux(u)), u.gradient)
    energy = diffusion.energy_density(u.gradient)
    np.testing.assert_allclose(diffusion.complementary_energy_density(law.flux(u)), energy)
    assert (energy >= (1 - 1e-12) * diffusion.least_eigenvalue * (u.gradient**2).sum(-1)).all()


def measure(problem):
    """Train a little, and return a figure from each of the parts that use the equation."""
    source = config(problem, 4, 1, 3, model__waves=0)
    module = trained(source, 2)
    form, solution = module.trial.discretization.form, module.solution()
    certificate = vp.certify(source, solution)
    return [
        module.loss().item(),
        *(vp.estimate(source, solution).numbers()[term] for term in ("res", "coef", "rhs")),
        certificate.lower,
        certificate.upper,
        true_error(form, solution.field).energy,
        *boundary_fluxes(form, solution.field).values(),
    ]


@pytest.mark.long
def test_a_law_with_a_threefold_flux_and_a_reversed_wind_solves_that_other_problem(monkeypatch):
    def problem(mu, beta):
        data = {"diffusion": f"{mu} * (2 + x*y)", "advection": [0, beta], "boundary": MIXED}
        return full_operator(2, mesh={"shape": "lshape", "cells": 1}, **data)

    expected = measure(problem(3, -2))
    for name, factor in {"flux": 3, "flux_divergence": 3, "inverse": 1 / 3}.items():
        plain = getattr(Diffusion, name)
        monkeypatch.setattr(Diffusion, name, lambda *a, f=plain, k=factor, **kw: k * f(*a, **kw))
    for name in ("least_eigenvalue", "mean_eigenvalue"):
        monkeypatch.setattr(Diffusion, name, property(lambda diffusion: 3 * diffusion.mu))
    advection_term = Law.advection_term
    monkeypatch.setattr(Law, "advection_term", lambda law, u: -advection_term(law, u))
    assert measure(problem(1, 2)) == pytest.approx(expected, rel=1e-6)
