"""This module runs NGSolve as the classical limit: high order, and adaptive on the hard problems.

Several orders are tried, and the trace keeps the fastest at each error. So, like scikit-fem, it is
not charged for finding the right order or the right uniform mesh. It is charged for every round of
an adaptive loop, with its estimator and its refinement.
"""

import os
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import ngsolve as ng
import numpy as np
import sympy
from netgen import meshing
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

import vpinn_lightning as vp
from experiments.benchmark.ngsolve_classics import METHODS
from experiments.benchmark.problems import HARD, Benchmark, Problem
from experiments.benchmark.refinement import REPEATS, finer
from experiments.benchmark.trace import Trace
from vpinn_lightning.mesh.refine import mark_bulk
from vpinn_lightning.problem.builder import build_problem

UNIFORM_ORDERS = (4, 6, 8, 10)
ADAPTIVE_ORDERS = (3, 5)
BULK = 0.8
"""This is Doerfler's fraction."""
PLATE_REFERENCE = (7, 1e-6)
"""The plate's reference energy is that of this order, once its estimated error is below this."""
FUNCTIONS = {name: getattr(ng, name) for name in ("sin", "cos", "exp", "sqrt", "atan")}
FUNCTIONS["tanh"] = lambda z: ng.sinh(z) / ng.cosh(z)


class Method:
    """This class holds a problem's data as NGSolve's coefficient functions."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.is_plate = problem, not problem.has_exact
        if problem.is_hard:
            self._own = build_problem(vp.load_config({"problem": problem.problem}).problem)
        if self.is_plate:  # its unknown is the temperature above that of the water
            self.boundary_values, self.is_symmetric = ng.CF(80), True
            return
        self.boundary_values, self.source = (
            self._function(problem.exact),
            self._function(problem.source),
        )
        self.gradient = ng.CF(tuple(map(self._function, problem.gradient(problem.exact))))
        self.mu, self.sigma = self._function(problem.diffusion), self._function(problem.reaction)
        self.beta = ng.CF(tuple(map(self._function, problem.advection)))
        self.is_symmetric = not any([problem.reaction, *problem.advection])

    def _function(self, expression: sympy.Expr) -> ng.CF:
        function = sympy.lambdify(
            self.problem.coordinates, expression, [FUNCTIONS, "math"], cse=True
        )
        return ng.CF(function(*(ng.x, ng.y, ng.z)[: self.problem.dim])).Compile()

    def solve_uniformly(self, cells: int, order: int) -> ng.GridFunction:
        """Return the solution on the unit box with so many cells a side."""
        make = MakeStructured2DMesh if self.problem.dim == 2 else MakeStructured3DMesh
        return self.solve(make(False, *[cells] * self.problem.dim), order)

    def given_mesh(self) -> ng.Mesh:
        """Return a hard problem's own mesh, whose regions are named by their numbers."""
        problem, mesh = self._own, meshing.Mesh(dim=2)
        points, cells = problem.mesh.points, problem.mesh.cells.copy()
        is_clockwise = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
        cells[is_clockwise] = cells[is_clockwise, ::-1]
        mesh.AddPoints(np.pad(points, ((0, 0), (0, 1))))
        for dim, simplices, numbers in (
            (2, cells, problem.cell_materials),
            (
                1,
                problem.mesh.facets[problem.mesh.boundary],
                problem.facet_conditions[problem.mesh.boundary],
            ),
        ):
            for number in np.unique(numbers):
                region = mesh.AddRegion(f"part{number + 1}", dim=dim)
                mesh.AddElements(dim, region, simplices[numbers == number].astype(np.int32), base=0)
        made = ng.Mesh(mesh)
        if self.is_plate:
            diffusions = [float(material.diffusion.tree) for material in problem.materials]
            self.mu = made.MaterialCF({f"part{n + 1}": mu for n, mu in enumerate(diffusions)})
        return made

    def solve(self, mesh: ng.Mesh, order: int) -> ng.GridFunction:
        """Return the Galerkin solution, by static condensation and a sparse factorisation."""
        held = "part1" if self.is_plate else ".*"
        space = ng.H1(mesh, order=order, dirichlet=held)
        u, v = space.TnT()
        form = ng.BilinearForm(space, condense=True, symmetric=self.is_symmetric)
        form += self.mu * ng.grad(u) * ng.grad(v) * ng.dx
        if self.is_plate:
            form += 500 * u * v * ng.ds("part2")
        elif not self.is_symmetric:
            form += (self.beta * ng.grad(u) + self.sigma * u) * v * ng.dx
        form.Assemble()
        load = ng.LinearForm(space)
        if not self.is_plate:
            load += self.source * v * ng.dx(bonus_intorder=2)
        load.Assemble()
        solution = ng.GridFunction(space)
        solution.Set(self.boundary_values, definedon=mesh.Boundaries(held))
        load.vec.data += form.harmonic_extension_trans * load.vec
        kind = "sparsecholesky" if self.is_symmetric else "umfpack"
        inverse = form.mat.Inverse(space.FreeDofs(coupling=True), inverse=kind)
        solution.vec.data += inverse * (load.vec - form.mat * solution.vec)
        solution.vec.data += form.harmonic_extension * solution.vec
        solution.vec.data += form.inner_solve * load.vec
        return solution

    def adaptive(self, order: int) -> Iterator[tuple[float, ng.GridFunction, float]]:
        """Yield each round's time so far, its solution, and the last round's estimated error.

        The estimator is the distance of the flux from its average in H(div).
        """
        seconds, started, mesh, estimate = 0.0, perf_counter(), self.given_mesh(), np.inf
        while True:
            solution = self.solve(mesh, order)
            seconds += perf_counter() - started
            yield seconds, solution, estimate
            started = perf_counter()
            flux = self.mu * ng.grad(solution)
            averaged = ng.GridFunction(ng.HDiv(mesh, order=order - 1))
            averaged.Set(flux)
            density = (flux - averaged) ** 2 / self.mu
            squares = ng.Integrate(density, mesh, order=2 * order, element_wise=True).NumPy()
            estimate = float(np.sqrt(squares.sum()))
            mesh.SetRefinementFlags(mark_bulk(np.sqrt(squares), BULK).tolist())
            mesh.Refine()

    def error(self, solution: ng.GridFunction) -> float:
        """Return the true error. The plate's follows from its energy, by Galerkin orthogonality."""
        mesh, order = solution.space.mesh, 2 * solution.space.globalorder + 8
        if self.is_plate:
            inner, whole = self.energies(solution)
            return float(np.sqrt((whole - self.reference) / inner))
        square = ng.Integrate((ng.grad(solution) - self.gradient) ** 2, mesh, order=order)
        return square**0.5 / self.problem.unit

    def energies(self, solution: ng.GridFunction) -> tuple[float, float]:
        """Return the plate's energy without its Robin term, and with it."""
        mesh, order = solution.space.mesh, 2 * solution.space.globalorder
        inner = ng.Integrate(self.mu * ng.grad(solution) ** 2, mesh, order=order)
        window = mesh.Boundaries("part2")
        return inner, inner + ng.Integrate(500 * solution**2, mesh, order=order, definedon=window)

    def find_reference(self) -> None:
        """Find the plate's energy, far more precisely than any timed solve does."""
        order, accuracy = PLATE_REFERENCE
        for _, solution, estimate in self.adaptive(order):
            inner, self.reference = self.energies(solution)
            if estimate < accuracy * inner**0.5:
                return


def adaptive_samples(method: Method, seconds: float) -> Iterator[tuple[float, float]]:
    """Yield the time so far and the error of every round, until the last target for each order."""
    if method.is_plate:
        method.find_reference()
    goal = method.problem.targets[-1]
    for order in ADAPTIVE_ORDERS * REPEATS:
        for taken, solution, _ in method.adaptive(order):
            yield taken, (error := method.error(solution))
            if error <= goal or taken > seconds / len(ADAPTIVE_ORDERS) / REPEATS:
                break


def uniform_samples(method: Any, seconds: float) -> Iterator[tuple[float, float]]:
    """Yield the time and the error of every uniform mesh, until the last target for each order."""
    goal = method.problem.targets[-1]
    for order in UNIFORM_ORDERS:
        cells, error, deadline = 1, np.inf, perf_counter() + seconds / len(UNIFORM_ORDERS)
        while error > goal and perf_counter() < deadline:
            taken = np.inf
            for _ in range(REPEATS):
                started = perf_counter()
                solution = method.solve_uniformly(cells, order)
                taken = min(taken, perf_counter() - started)
            yield taken, (error := method.error(solution))
            cells = finer(cells)


def run(problem: Benchmark, seed: int, seconds: float) -> Trace:
    """Return the trace of the fastest solves. Nothing here depends on `seed`."""
    started = perf_counter()
    method = METHODS.get(problem.name, Method)(problem)
    warm_up = perf_counter() - started
    ng.SetNumThreads(os.cpu_count())
    with ng.TaskManager():
        samples = adaptive_samples if problem in HARD else uniform_samples
        times, errors = zip(*samples(method, seconds), strict=True)
    return Trace(warm_up, list(times), list(errors)).fastest()
