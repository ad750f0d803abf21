"""Singular functions where materials meet and where slits end."""

import numpy as np
import pytest
from scipy.optimize import brentq

import vpinn_lightning as vp
from experiments.hard.cases import Variation, load
from tests.support import config, finite_difference, points_in, problem_of, trained, write_mesh
from vpinn_lightning.estimators.bounds.certification import certify_solution
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.mesh.shapes import box
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.problem.singularities.junctions import angular_modes, find_junctions

pytestmark = pytest.mark.filterwarnings("ignore:.*form a slit")

INCLUSION = {
    "mesh": {"shape": "square", "cells": 4},
    "regions": [{"where": "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25", "diffusion": 30}],
    "source": 1,
}


def transfer(exponent, openings, mu):
    """The matrix that carries (g, mu g' / l) around a fan."""
    matrix = np.eye(2)
    for angle, own in zip(exponent * openings, mu, strict=True):
        step = [[np.cos(angle), np.sin(angle) / own], [-own * np.sin(angle), np.cos(angle)]]
        matrix = step @ matrix
    return matrix


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("ends", [None, (True, True), (True, False), (False, True), (False, False)])
def test_the_exponents_are_the_roots_that_transfer_matrices_give(seed, ends):
    random = np.random.default_rng(seed)
    openings = random.uniform(0.5, 1.5, 5)
    openings *= (2 * np.pi if ends is None else random.uniform(2, 6)) / openings.sum()
    mu, angles = 10 ** random.uniform(-2, 2, 5), random.uniform(-3, 3) + np.cumsum([0, *openings])

    def condition(exponent):
        matrix = transfer(exponent, openings, mu)
        return np.trace(matrix) - 2 if ends is None else matrix[int(not ends[1]), int(ends[0])]

    grid = np.linspace(2e-3, 2.998, 6000)
    changes = np.flatnonzero(np.diff(np.sign([condition(point) for point in grid])))
    roots = [brentq(condition, *grid[i : i + 2], xtol=1e-14) for i in changes]
    modes = angular_modes(angles, mu, None if ends is None else np.array(ends))
    expected = [root for root in roots if abs(root - round(root)) > 1e-3]
    assert [mode.exponent for mode in modes] == pytest.approx(expected, rel=1e-8)
    for mode in modes:
        before = mode.coefficients[:-1] * np.exp(1j * mode.exponent * angles[1:-1])
        after = mode.coefficients[1:] * np.exp(1j * mode.exponent * angles[1:-1])
        np.testing.assert_allclose(before.real, after.real, atol=1e-7)
        np.testing.assert_allclose(mu[:-1] * before.imag, mu[1:] * after.imag, atol=1e-6 * mu.max())


@pytest.mark.parametrize(("name", "exponent"), [("checkerboard", 0.1), ("slit", 0.5)])
def test_the_published_exponents_are_found_wherever_the_problem_lies(name, exponent, tmp_path):
    for source in (load(name), Variation(name, 5).config(tmp_path)):
        (junction,) = find_junctions(build_problem(source.problem))
        assert junction.modes[0].exponent == pytest.approx(exponent, rel=1e-10)


def test_a_straight_interface_has_no_junction():
    halves = {"mesh": {"shape": "square"}, "regions": [{"where": "x > y", "diffusion": 9}]}
    assert all(len(junction.cells) == 2 for junction in find_junctions(problem_of(halves)))


def test_the_weighted_rule_integrates_the_energy_of_kelloggs_solution():
    """For a harmonic u, the energy is the integral of u mu du/dn over the boundary."""
    problem = build_problem(load("checkerboard").problem)

    def exact(points, cells):
        return problem.by_material(lambda material, at: material.exact_jet(at), points, cells)

    energy = sum(
        block.integrate(
            law.diffusion.energy_density(exact(block.points, block.cells)[..., 1:])
        ).sum()
        for block, law in WeakForm(problem, 12).terms
    )
    mesh, (nodes, weights) = problem.mesh, np.polynomial.legendre.leggauss(12)
    cells, sides = (array[mesh.boundary] for array in mesh.facet_sides)
    points = mesh.place(mesh.facets[mesh.boundary], np.column_stack([1 - nodes, 1 + nodes]) / 2)
    jets, normals = exact(points, cells), mesh.normals[cells, sides, None]
    flux = problem.diffusion(points, cells).conormal_flux(jets[..., 1:], normals)
    assert energy == pytest.approx(
        mesh.facet_areas[cells, sides] @ (jets[..., 0] * flux) @ weights / 2
    )


def test_each_heads_branch_is_harmonic_and_single_valued_on_that_head():
    trial = vp.VPINN(config(INCLUSION)).trial
    points, cells = points_in(trial.discretization.mesh, 300)
    heads = trial.constraints.heads[cells, None]
    assert len(set(trial.singular.vertices[trial.singular.exponents < 1])) == 4
    jets = trial.singular.jets(points, heads)
    slopes = finite_difference(lambda at: trial.singular.jets(at, heads), points)
    np.testing.assert_allclose(slopes[:, :, 0].mT, jets[:, :, 1:], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(slopes[:, :, 1, :, 0], -slopes[:, :, 2, :, 1], rtol=1e-3, atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["checkerboard", "slit"])
@pytest.mark.parametrize("moved", [False, True])
def test_one_linear_solve_finds_the_singular_solution_and_its_bounds_hold(name, moved, tmp_path):
    module = trained(Variation(name, 7).config(tmp_path) if moved else load(name), 1)
    problem, solution = module.trial.discretization.problem, module.solution()
    certificate = certify_solution(problem, solution, module.trial.discretization.degree)
    error = true_error(WeakForm(problem, 16), solution.field).energy
    assert certificate.lower <= error <= certificate.upper
    assert certificate.relative < 1e-3


@pytest.mark.long
def test_a_solution_may_jump_across_a_crack_inside_the_domain(tmp_path):
    """Flow past an insulating crack from -1/2 to 1/2 is Im sqrt(z^2 - 1/4)."""
    mesh = box([[-1, 1], [-1, 1]], 8)
    on_crack = np.flatnonzero((mesh.points[:, 1] == 0) & (np.abs(mesh.points[:, 0]) < 0.4))
    twin = np.arange(len(mesh.points))
    twin[on_crack] = len(mesh.points) + np.arange(len(on_crack))
    cells = np.where(mesh.centroids[:, 1:] < 0, twin[mesh.cells], mesh.cells)
    path = write_mesh(
        tmp_path / "crack.vtu", np.vstack([mesh.points, mesh.points[on_crack]]), cells
    )
    real = "(x^2 - y^2 - 0.25)"
    modulus = f"sqrt({real}^2 + 4*x^2*y^2)"
    top = f"sign(y) * sqrt(({modulus} - {real}) / 2)"
    side = f"abs(x) * y / sqrt(({modulus} + {real}) / 2)"
    boundary = [
        {"where": "abs(y) > 0.99", "dirichlet": top},
        {"where": "abs(x) > 0.99", "dirichlet": side},
    ]
    module = trained({"problem": {"mesh": path, "boundary": boundary}}, 3)
    solution = module.solution()
    faces = solution(np.array([[0.3, 1e-6], [0.3, -1e-6]]))
    assert faces == pytest.approx([0.4, -0.4], abs=1e-3)
    assert certify_solution(module.trial.discretization.problem, solution).relative < 3e-3


@pytest.mark.parametrize(("setting", "count"), [(True, 16), ("boundary", 4), (False, 0)])
def test_the_config_chooses_which_singular_functions_there_are(setting, count):
    assert (
        len(vp.VPINN(config(INCLUSION, model__singular_functions=setting)).trial.singular) == count
    )
