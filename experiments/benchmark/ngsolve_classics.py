"""This module solves the five classic problems with NGSolve, on uniform meshes of a high order."""

from math import ceil
from typing import Any

import ngsolve as ng
import numpy as np
from ngsolve.meshes import Make1DMesh, MakeStructured2DMesh

from experiments.benchmark.classics import DECAY, LAME, VISCOSITY, Classic, on_membrane
from experiments.benchmark.strong_forms import PARABOLIC
from vpinn_lightning.arrays import Array

IMPLICIT = [[], [1 / 6], [-1 / 2, 1 / 2], [3 / 2, -3 / 2, 1 / 2]]
EXPLICIT = [[1 / 2], [11 / 18, 1 / 18], [5 / 6, -5 / 6, 1 / 2], [1 / 4, 7 / 4, 3 / 4, -7 / 4]]
"""These are the stages of Ascher, Ruuth and Spiteri's third-order method, whose diagonal is 1/2."""

FRAMES = 100
"""The references' instants are among so many evenly spaced ones, so steps come in such runs."""

CELLS_PER_RUN = 32
"""Each run has one step for so many cells."""


class InPlane:
    """A steady problem, whose `solve` gives the vector that the reference has."""

    def __init__(self, problem: Classic) -> None:
        self.problem = problem

    def error(self, solution: ng.GridFunction) -> float:
        """Return the error of a solution."""
        return self.problem.l2_error(lambda points: solution(solution.space.mesh(*points.T)))


class Flow(InPlane):
    """Taylor and Hood's elements, with Newton's method."""

    def solve_uniformly(self, cells: int, order: int) -> ng.GridFunction:
        """Return the velocity."""
        mesh = MakeStructured2DMesh(
            False, cells, cells, mapping=lambda x, y: (1.5 * x - 0.5, 2 * y - 0.5)
        )
        space = ng.VectorH1(mesh, order=order, dirichlet=".*") * ng.H1(mesh, order=order - 1)
        (u, p), (v, q) = space.TnT()
        momentum = VISCOSITY * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) + ng.Grad(u) * u * v
        form = ng.BilinearForm(space, condense=True)
        form += (momentum - p * ng.div(v) - q * ng.div(u) - 1e-9 * p * q).Compile() * ng.dx
        wake, angle = ng.exp(DECAY * ng.x), 2 * np.pi * ng.y
        exact = ng.CF((1 - wake * ng.cos(angle), DECAY / (2 * np.pi) * wake * ng.sin(angle)))
        solution = ng.GridFunction(space)
        solution.components[0].Set(exact, ng.BND)
        ng.solvers.Newton(form, solution, maxit=12, maxerr=1e-6, inverse="umfpack", printing=False)
        return solution.components[0]


class Membrane(InPlane):
    """Displacement elements."""

    def solve_uniformly(self, cells: int, order: int) -> ng.GridFunction:
        """Return the displacement."""
        mesh = MakeStructured2DMesh(False, cells, cells, mapping=on_membrane)
        space = ng.VectorH1(mesh, order=order, dirichlet="left")
        (u, v), (lame, shear) = space.TnT(), LAME
        strains = ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
        form = ng.BilinearForm((2 * shear * strains + lame * ng.div(u) * ng.div(v)) * ng.dx)
        load = ng.LinearForm(v[1] / 16 * ng.ds("right")).Assemble()
        solution = ng.GridFunction(space)
        inverse = form.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        solution.vec.data = inverse * load.vec
        return solution


class OverTime:
    """The method of lines, with the diffusion implicit and the other term explicit."""

    def __init__(self, problem: Classic) -> None:
        self.problem, self.law = problem, PARABOLIC[problem.name]
        self.is_periodic = "boundary" in problem.problem

    def solve_uniformly(self, cells: int, order: int) -> tuple[ng.GridFunction, list[Array]]:
        """Return a function of the space, and its coefficients at each frame."""
        law, steps = self.law, ceil(cells / CELLS_PER_RUN)
        mesh = Make1DMesh(cells, lambda x: law.left + (1 - law.left) * x, self.is_periodic)
        space = ng.H1(mesh, order=order, dirichlet="" if self.is_periodic else ".*")
        space = ng.Periodic(space) if self.is_periodic else space
        (u, v), step = space.TnT(), 1 / (FRAMES * steps)
        diffusion = step * law.diffusion * ng.grad(u) * ng.grad(v)
        mass, stiffness, both = (
            ng.BilinearForm(density * ng.dx).Assemble().mat
            for density in (u * v, diffusion, u * v + diffusion / 2)
        )
        inverse = both.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        term = ng.BilinearForm(space, nonassemble=True)
        if law.term is not None:
            term += (step * law.term(u, ng.grad(u)[0]) * v).Compile() * ng.dx
        solution = ng.GridFunction(space)
        solution.Set(law.initial(ng.x, ng))
        state, scratch = solution.vec, solution.vec.CreateVector()
        values, load = state.FV().NumPy(), scratch.FV().NumPy()

        def applied(operator: Any) -> Array:
            scratch.data = operator * state
            return load.copy()

        frames = [values.copy()]
        for number in range(1, FRAMES * steps + 1):
            start, explicit, implicit = applied(mass), [], []
            for earlier, before in zip(EXPLICIT, IMPLICIT, strict=True):
                explicit.append(applied(term.mat))
                load[:] = start - np.dot(earlier + before, explicit + implicit)
                state.data = inverse * scratch
                implicit.append(applied(stiffness))
            if number % steps == 0:
                frames.append(values.copy())
        return solution, frames

    def error(self, found: tuple[ng.GridFunction, list[Array]]) -> float:
        """Return the error of a solution, which is infinite if its steps were unstable."""
        solution, frames = found

        def values(points: Array) -> Array:
            numbers, parts = np.rint(FRAMES * points[:, 1]).astype(int), np.zeros(len(points))
            for number in np.unique(numbers):
                solution.vec.FV().NumPy()[:], is_now = frames[number], numbers == number
                parts[is_now] = solution(solution.space.mesh(points[is_now, 0]))[:, 0]
            return parts

        return self.problem.error_of(values)


METHODS = dict.fromkeys(PARABOLIC, OverTime) | {"kovasznay": Flow, "cook": Membrane}
