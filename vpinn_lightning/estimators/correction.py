"""Adding the finite-element solution of the residual equation to a network.

A network that has tried to follow a singular edge leaves sharp ripples, which the finite elements
would have to resolve. So it is treated as one more basis function: if Galerkin's method gives it a
weight well below 1, it is scaled by that weight first.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.energy import function_norm
from vpinn_lightning.estimators.outputs.adjoints import graded_for_outputs, with_tolerated_outputs
from vpinn_lightning.estimators.outputs.duality import solve_duals
from vpinn_lightning.estimators.outputs.values import value_at
from vpinn_lightning.estimators.residual_equation import residual_equation
from vpinn_lightning.estimators.shortfall import Shortfall, Target
from vpinn_lightning.fem.fields import sample_on
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.solvers import Solver
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.lift import Blending
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies import ADAPTIVITY
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.problem import Problem


@dataclass(frozen=True)
class Correction:
    """A corrected solution, with the error that the equilibrated flux of its solve leaves to it.

    That would be a guaranteed bound if the integrals were exact. They are not audited here.
    """

    solution: Solution
    indicators: Array
    solution_norm: float
    outputs: Sequence[Target] = ()
    """The outputs that have a tolerance, by the theorem's half-widths for this very solution."""

    def shortfall(self, tolerance: float | None) -> Shortfall:
        """Return how far it is from the outputs' tolerances, and from any for the energy error."""
        energy = [Target(self.relative / tolerance, self.indicators**2)] if tolerance else []
        return Shortfall([*energy, *self.outputs])

    @property
    def error(self) -> float:
        """The estimated error in the energy norm."""
        return float(np.linalg.norm(self.indicators))

    @property
    def relative(self) -> float:
        """That error as a fraction of the solution's norm."""
        return self.error and self.error / max(self.solution_norm, np.finfo(float).tiny)


def correct(problem: Problem, solution: Solution, degree: int) -> Correction:
    """Add the correction to a neural model as it is, and estimate the error that is left.

    The mesh must have been fitted to the outputs that have a tolerance.
    """
    space, form = _finite_elements(graded_for_outputs(with_tolerated_outputs(problem)), degree)
    equation = residual_equation(form, space, solution.field)
    phi = equation.solve(ADAPTIVITY.correction_tolerance)
    norm = function_norm(problem, equation.densities, Polynomial(space, phi))
    polynomial = form.normalized(Polynomial(space, phi))
    remainder, duals = solve_duals(equation, polynomial)
    outputs = [dual.target for dual in duals]
    return Correction(replace(solution, polynomial=polynomial), remainder.indicators, norm, outputs)


def without_network(model: Model) -> Model:
    """Return a copy of a model in which each head is only its constant offset."""
    return _times(model, 0.0)


def _times(model: Model, weight: float) -> Model:
    model = copy.deepcopy(model)
    model.scale *= weight
    return model


def correction_degree(mesh: Mesh, tolerance: float | None = None) -> int:
    """Return the degree of a correction that begins on this mesh, and aims at this tolerance."""
    is_small = mesh.dim < 3 and len(mesh) <= ADAPTIVITY.precise_correction_cells
    if is_small and tolerance and tolerance <= ADAPTIVITY.precise_tolerance:
        return ADAPTIVITY.precise_correction_degree
    is_large = mesh.dim > 1 and len(mesh) > ADAPTIVITY.large_mesh
    return ADAPTIVITY.correction_degree[mesh.dim] - is_large


def _finite_elements(problem: Problem, degree: int) -> tuple[LagrangeSpace, WeakForm]:
    """Return the space of a correction, and the form that integrates its equation."""
    precision = 2 * degree + ADAPTIVITY.correction_extra_precision
    return LagrangeSpace(problem.mesh, degree), WeakForm(problem, precision)


def corrected(problem: Problem, solution: Solution) -> Solution:
    """Return the solution plus its finite-element correction, given the problem on its own mesh."""
    degree = correction_degree(problem.mesh)
    if solution.polynomial is not None:
        degree = max(degree, solution.polynomial.space.degree + 1)
    space, form = _finite_elements(problem, degree)
    whole, solver = _with_finite_elements(solution, space, form)
    if solution.core is None or problem.failed_assumptions:
        return whole
    without, _ = _with_finite_elements(_scaled(solution, 0.0, form), space, form, solver)
    weight = _galerkin_weight(whole, without, form)
    if weight > ADAPTIVITY.useful_weight:
        return whole
    return _with_finite_elements(_scaled(solution, weight, form), space, form, solver)[0]


def _with_finite_elements(
    solution: Solution, space: LagrangeSpace, form: WeakForm, solver: Solver | None = None
) -> tuple[Solution, Solver]:
    """Add the solution of the residual equation, and return its solver too, to be used again."""
    equation = residual_equation(form, space, solution.field, solver=solver)
    phi = Polynomial(space, equation.solve(ADAPTIVITY.correction_tolerance))
    coefficients = form.normalized(phi).coefficients
    if solution.polynomial is not None:
        coefficients += space.interpolate(solution.polynomial).coefficients
    return replace(solution, polynomial=Polynomial(space, coefficients)), equation.solver


def _scaled(solution: Solution, weight: float, form: WeakForm) -> Solution:
    """Return the solution with its network times `weight`, and still with its Dirichlet data."""
    assert solution.core is not None
    core = replace(solution.core, model=_times(solution.core.model, weight))
    lift = solution.lift and Blending(solution.constraints, form)(core)
    return replace(solution, core=core, lift=lift)


def _galerkin_weight(whole: Solution, without: Solution, form: WeakForm) -> float:
    """Return the network's weight t in [0, 1], from the corrected solutions with it and without.

    With d = whole - without, it is the t for which the residual of  without + t d  vanishes on d.
    """
    residual = energy = solution_energy = 0.0
    for block, law in form.stream():
        u = sample_on(whole.field, block)
        d = u - sample_on(without.field, block)
        scalar, vector = law.residual_density(u)
        sides = 1 if block.across is None else 2  # a jump meets each side of a joint
        residual += block.integrate(scalar * d.value + dot(vector, d.gradient)).sum() / sides
        energy += block.integrate(law.linearized(u).energy_density(d)).sum()
        solution_energy += block.integrate(law.diffusion.energy_density(u.gradient)).sum()
    for vertex, strength in form.problem.point_sources:
        mesh = form.problem.mesh
        first, second = (
            value_at(mesh, mesh.points[vertex], candidate.field) for candidate in (whole, without)
        )
        residual += strength * (first - second)
    if not energy > ADAPTIVITY.indistinct_energy * solution_energy:
        return 1.0  # the quotient would be quadrature error, and either solution will do
    return float(np.clip(1 + residual / energy, 0, 1))
