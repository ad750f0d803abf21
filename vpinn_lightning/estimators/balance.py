"""Whether the data of a problem that gives only fluxes balance, so that it has a solution.

They must satisfy F(z) = 0 for the null vector z of the adjoint equation. Without advection that is
a constant, and all that the sources put in has to leave through the boundary.
"""

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.bounds.subgrid_features import FunctionSize, resolve_features
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.operators import Operator
from vpinn_lightning.mesh.refine import mark_bulk
from vpinn_lightning.policies import CERTIFICATE, CHECKS
from vpinn_lightning.problem.laws.linear import Jet, dot
from vpinn_lightning.problem.problem import Problem


def check_balance(problem: Problem) -> None:
    """Refuse a floating problem whose data do not balance, to within what quadrature can tell."""
    if not problem.is_floating:
        return
    dim = problem.mesh.dim
    most_cells = len(problem.mesh) + CERTIFICATE.spare_cells[dim]
    refiner = resolve_features(
        problem, FunctionSize(*np.zeros((2, len(problem.mesh)))), 0, most_cells
    )
    for _ in range(CHECKS.balance_rounds):
        problem = refiner.current

        rough, _ = _inflows(WeakForm(problem, CHECKS.balance_precision), 2)
        inflows, gross = _inflows(WeakForm(problem, CHECKS.balance_precision, parts=2), 3)
        imbalance, doubts = float(inflows.sum()), np.abs(inflows - rough)
        if abs(imbalance) <= CHECKS.imbalance * gross:
            return
        if abs(imbalance) > CHECKS.balance_safety * doubts.sum():
            weighted = "" if problem.is_symmetric else ", weighted by the adjoint's null vector,"
            raise InputError(
                f"The problem has no solution: only fluxes are given, and they do not balance. "
                f"The sources and the Neumann data{weighted} add up to {imbalance:.6g} and not 0, "
                f"which is {abs(imbalance) / gross:.1e} of their size. Mend them, or give a "
                "Dirichlet or Robin condition."
            )
        if not refiner.bisect(mark_bulk(np.sqrt(doubts), CERTIFICATE.bulk), dim):
            return


def _inflows(form: WeakForm, degree: int) -> tuple[Array, float]:
    """Return each cell's part of F(z), and the sum of the absolute values of its terms."""
    problem, z = form.problem, _null_vector(form, degree)
    inflows, gross = np.zeros(len(problem.mesh)), 0.0
    for block, law in form.terms:
        weight = z.on(block)
        density = law.source * weight.value
        if problem.has_flux_terms and not problem.is_symmetric:
            at_rest = Jet(np.zeros(law.source.shape), np.zeros(law.advection.shape))
            density = density - dot(law.flux(at_rest), weight.gradient)
        inflows[block.cells] += block.integrate(density)
        gross += float(block.integrate(np.abs(density)).sum())
    loads = form.point_load(z.space) * z.coefficients
    inflows[0] += loads.sum()
    return inflows, gross + float(np.abs(loads).sum())


def _null_vector(form: WeakForm, degree: int) -> Polynomial:
    """Return z with mean 1. With advection it comes from finite elements of this degree."""
    mesh = form.problem.mesh
    if form.problem.is_symmetric:
        return Polynomial(LagrangeSpace(mesh, 1), np.ones(len(mesh.points)))
    space = LagrangeSpace(mesh, degree)
    z = np.ones(space.size)
    terms = ((block, law.adjoint(law.source)) for block, law in form.terms)
    adjoint = Operator(ConstrainedSpace(form.problem, space), terms)
    z -= adjoint.solve_whole(adjoint.functional(z))
    return Polynomial(space, z / form.mean(Polynomial(space, z)))
