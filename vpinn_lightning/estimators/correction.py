"""Adding the finite-element solution of the residual equation to a network.

A network that has tried to follow a singular edge leaves sharp ripples, which the finite elements
would have to resolve. So it is treated as one more basis function: if Galerkin's method gives it a
weight well below 1, it is scaled by that weight first.
"""

import copy
from dataclasses import replace

import numpy as np

from vpinn_lightning.estimators.bracket import solve_residual_equation
from vpinn_lightning.estimators.functional import residual_densities
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.fem.forms import WeakForm, dot, energy_density, residual_density
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.trial.lift import Blending
from vpinn_lightning.trial.solution import Solution

DEGREE = {1: 4, 2: 3, 3: 3}
LARGE_3D_MESH = 25_000
"""With more tetrahedra than this, the degree is one less."""
USEFUL_WEIGHT = 0.7


def corrected(problem: Problem, solution: Solution) -> Solution:
    """`problem` is on the solution's mesh."""
    mesh = problem.mesh
    degree = DEGREE[mesh.dim] - (mesh.dim == 3 and len(mesh) > LARGE_3D_MESH)
    if solution.polynomial is not None:
        degree = max(degree, solution.polynomial.space.degree + 1)
    space, form = LagrangeSpace(mesh, degree), WeakForm(problem, 2 * degree + 4)
    whole = _with_finite_elements(solution, space, form)
    if solution.core is None or problem.defects:
        return whole
    without = _with_finite_elements(_scaled(solution, 0.0, form), space, form)
    weight = _galerkin_weight(whole, without, form)
    if weight > USEFUL_WEIGHT:
        return whole
    assert whole.polynomial is not None and without.polynomial is not None
    mixed = weight * whole.polynomial.coefficients + (1 - weight) * without.polynomial.coefficients
    return replace(_scaled(solution, weight, form), polynomial=Polynomial(space, mixed))


def _with_finite_elements(solution: Solution, space: LagrangeSpace, form: WeakForm) -> Solution:
    densities = list(residual_densities(form, solution.field, by_parts=True))
    coefficients, _ = solve_residual_equation(form.problem, space, densities, tolerance=1e-8)
    if solution.polynomial is not None:
        coefficients += space.interpolate(solution.polynomial).coefficients
    return replace(solution, polynomial=Polynomial(space, coefficients))


def _scaled(solution: Solution, weight: float, form: WeakForm) -> Solution:
    """With its network times `weight`, and still with its Dirichlet data."""
    assert solution.core is not None
    core = replace(solution.core, model=copy.deepcopy(solution.core.model))
    core.model.scale *= weight
    lift = solution.lift and Blending(solution.constraints, form)(core)
    return replace(solution, core=core, lift=lift)


def _galerkin_weight(whole: Solution, without: Solution, form: WeakForm) -> float:
    """The t in [0, 1] at which the residual of  without + t d  vanishes on d = whole - without."""
    tested = energy = size = 0.0
    for block, data in form.stream():
        u, other = whole.field(block.points, block.cells), without.field(block.points, block.cells)
        d = Sample(u.value - other.value, u.gradient - other.gradient)
        scalar, vector = residual_density(data, u)
        tested += block.integrate(scalar * d.value + dot(vector, d.gradient)).sum()
        energy += block.integrate(energy_density(data, d)).sum()
        size += block.integrate(data.diffusion * dot(u.gradient, u.gradient)).sum()
    # If the two agree closely, the quotient is quadrature error, and either will do.
    return float(np.clip(1 + tested / energy, 0, 1)) if energy > 1e-8 * size else 1.0
