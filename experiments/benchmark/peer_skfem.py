"""This module runs scikit-fem with P4 triangles or Q2 hexahedra on a series of uniform meshes."""

from time import perf_counter

import numpy as np
import skfem
from skfem.helpers import dot

from experiments.benchmark.problems import Problem
from experiments.benchmark.refinement import REPEATS, finer
from experiments.benchmark.trace import Trace
from vpinn_lightning.arrays import Array

CG_TOLERANCE = 1e-9
"""Conjugate gradients stop at this relative residual, which is far below the targets."""

ELEMENTS = {2: (skfem.MeshTri, skfem.ElementTriP4), 3: (skfem.MeshHex, skfem.ElementHex2)}
"""Each dimension uses this type of mesh and this element."""

ASSEMBLY_ORDER = {2: 7, 3: 5}
"""Assembly uses rules of this order, by dimension. A higher one would add to the timed work."""

ERROR_ORDER = {2: 14, 3: 7}
"""The error is not timed, so it is measured with rules of a higher order than the assembly's."""


class FiniteElements:
    """This class holds a problem's weak form, ready to be solved on any uniform mesh."""

    def __init__(self, problem: Problem) -> None:
        self.dim = problem.dim
        self.has_lower_order = any([problem.reaction, *problem.advection])
        self.coefficients = problem.field([problem.diffusion, problem.reaction, *problem.advection])
        self.source = problem.field([problem.source])
        self.exact = problem.field([problem.exact])
        self.exact_gradient = problem.field(problem.gradient(problem.exact))

    def solve(self, cells: int) -> tuple[skfem.Basis, Array]:
        """Solve on a mesh of `cells` cells a side, and return the basis and the coefficients."""
        mesh_type, element = ELEMENTS[self.dim]
        mesh = mesh_type.init_tensor(*[np.linspace(0, 1, cells + 1)] * self.dim)
        basis = skfem.Basis(mesh, element(), intorder=ASSEMBLY_ORDER[self.dim])
        points = quadrature_points(basis)
        coefficients = np.moveaxis(self.coefficients(points), -1, 0).copy()
        mu, sigma, beta = coefficients[0], coefficients[1], coefficients[2:]
        f = self.source(points)[..., 0]

        def form(u: skfem.DiscreteField, v: skfem.DiscreteField, _: dict) -> Array:
            diffusion = mu * dot(u.grad, v.grad)
            if self.has_lower_order:
                return diffusion + (dot(beta, u.grad) + sigma * u) * v
            return diffusion

        matrix = skfem.BilinearForm(form).assemble(basis)
        load = skfem.LinearForm(lambda v, _: f * v).assemble(basis)
        boundary = basis.get_dofs().all()
        values = basis.zeros()
        values[boundary] = self.exact(basis.doflocs.T[boundary])[:, 0]
        system = skfem.condense(matrix, load, x=values, D=boundary)
        if self.dim == 3 and not self.has_lower_order:
            solver = skfem.solver_iter_pcg(rtol=CG_TOLERANCE)
        else:
            solver = skfem.solver_direct_scipy(permc_spec="MMD_AT_PLUS_A")
        return basis, skfem.solve(*system, solver=solver)

    def error(self, basis: skfem.Basis, values: Array) -> float:
        """Return the error, in the H1 seminorm, of the coefficients `values` in `basis`."""
        fine = skfem.Basis(basis.mesh, basis.elem, intorder=ERROR_ORDER[self.dim])
        exact = np.moveaxis(self.exact_gradient(quadrature_points(fine)), -1, 0)
        return float(np.sqrt(np.sum((fine.interpolate(values).grad - exact) ** 2 * fine.dx)))


def quadrature_points(basis: skfem.Basis) -> Array:
    """Return the quadrature points of `basis`, with shape (cells, points, d)."""
    return np.moveaxis(np.asarray(basis.global_coordinates()), 0, -1)


def run(problem: Problem, seed: int, seconds: float) -> Trace:
    """Refine until the last target is met or the solves have taken `seconds`. Return the trace.

    Each time in the trace is that of one mesh alone. Nothing here depends on `seed`.
    """
    start = perf_counter()
    method = FiniteElements(problem)
    method.solve(2)
    trace = Trace(warm_up=perf_counter() - start)
    spent, cells = 0.0, 2
    while spent < seconds and min(trace.errors, default=np.inf) > problem.targets[-1]:
        times: list[float] = []
        while len(times) < REPEATS and spent + sum(times) < seconds:
            start = perf_counter()
            solution = method.solve(cells)
            times.append(perf_counter() - start)
        spent += sum(times)
        trace.seconds.append(min(times))
        trace.errors.append(method.error(*solution) / problem.unit)
        cells = finer(cells)
    return trace
