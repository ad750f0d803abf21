"""How far rounding can have moved a function and its residual.

A sum is wrong by a fraction of its terms, and not of its value. So each allowance here is taken of
what was added up: the level of u in a gradient, alpha u and g in a Robin condition, the terms of an
expression, and the coordinates in the size of a cell. These are estimates of the first order with
a factor of safety, and no interval arithmetic.
"""

from collections.abc import Callable, Sequence

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.inequalities import poincare_constants, trace_constants
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.expressions.functions import Function, rounding_of
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.policies import AUDIT
from vpinn_lightning.problem.materials import DirichletCondition, RobinCondition
from vpinn_lightning.problem.problem import Problem


class Rounding:
    """The rounding in a residual, whose `densities` are those after a polynomial was `added`.

    The residual of an adjoint has none of the problem's sources or Dirichlet data.
    """

    def __init__(
        self,
        problem: Problem,
        densities: Sequence[Density],
        added: Polynomial,
        *,
        is_adjoint: bool = False,
    ) -> None:
        self.problem, mesh = problem, problem.mesh
        coefficients = added.coefficients[added.space.dofs]
        self._added, self._rises = np.abs(coefficients).max(axis=1), np.ptp(coefficients, axis=1)
        self._data = _DataRounding(problem, has_loads=not is_adjoint)
        self._distortions = np.zeros(len(mesh))
        if problem.distortions is not None:
            self._distortions = problem.distortions
        self.conductivities = np.zeros(len(mesh))
        """The integral of mu over each cell."""
        self.in_function = np.zeros(len(mesh))
        """The energy norm on each cell of what rounding changes of the function."""
        self._levels = np.zeros(len(mesh))
        for density in densities:
            if density.law is not None and not (block := density.block).is_on_facets:
                self._levels[block.cells] = np.abs(density.u.value).max(axis=1)
                mu = density.law.diffusion.mean_eigenvalue
                self.conductivities[block.cells] = block.integrate(mu)
                self.in_function[block.cells] = self._slope_errors(density)
        self.in_function *= np.sqrt(self.conductivities)
        self._in_residual, self._on_hats = self._of_residual(densities)

    @property
    def cells(self) -> Array:
        """Each cell's part of the whole, in the units of the energy norm."""
        return self.in_function + self._in_residual

    def total(self, dual_norm_on_hats: Callable[[Array], float]) -> float:
        """Return the whole, given the dual energy norm of loads on the hat functions."""
        return float(np.linalg.norm(self.cells)) + dual_norm_on_hats(self._on_hats)

    def of_scalar(self, density: Density) -> Array:
        """Return how far a density's r or j can be off, at each point of any rule on this mesh.

        A cell or a facet that rounding has stretched holds more of its net source, too.
        """
        block, size = density.block, np.abs(density.scalar)
        if density.law is None:
            return AUDIT.rounding * size
        law, u, cells = density.law.linearized(density.u), density.u, block.cells
        level = np.abs(u.value) + self._added[cells, None]
        if block.across is not None:  # a jump is the difference of two values
            level = level + self._levels[cells, None] + self._levels[block.across, None]
        size += np.abs(law.source) + np.abs(law.reaction) * level
        distortions = self._distortions[cells, None]
        if block.is_on_facets:
            source, reaction = self._data.on_facets[
                :, self.problem.mesh.cell_facets[cells, block.side]
            ]
            in_data = source[:, None] + reaction[:, None] * level
            return AUDIT.rounding * size + in_data + distortions * np.abs(density.scalar)
        source, reaction, advection = self._data.in_cells[:, cells, None]
        error = AUDIT.rounding * size + source + reaction * level
        if law.advection.any():
            speed = AUDIT.rounding * np.abs(law.advection).sum(axis=-1) + advection
            error += speed * np.abs(u.gradient).sum(axis=-1)
        return error + distortions * np.abs(density.law.net_source(u))

    def _slope_errors(self, density: Density) -> Array:
        """Return the root mean square of the error in the gradient, on each of a block's cells.

        The values are rounded, and so are the points. At a distance r from a singular vertex, the
        rounding of a point changes the gradient by that rounding over r, and a graded rule comes
        close enough for this to count. The pole of a point source is spared, since it cancels
        against its load at the very same points.
        """
        problem, mesh, block, u = self.problem, self.problem.mesh, density.block, density.u
        cells, epsilon = block.cells, np.finfo(float).eps
        heights, volumes = mesh.heights[cells].min(axis=1), mesh.measures[cells]
        levels = np.abs(u.value).max(axis=1) + self._added[cells]
        errors = (AUDIT.rounding * levels + self._data.in_values[cells]) / heights
        # What the polynomial has cancelled was sampled at the rounded points, and it was not.
        errors += mesh.distortions[cells] * self._rises[cells] / heights
        stretch = self._distortions[cells] + mesh.distortions[cells] + self._data.in_mu[cells]
        # The gradient of an adjoint's pole is not square integrable, but it is integrable.
        errors += stretch * block.integrate(np.linalg.norm(u.gradient, axis=-1)) / volumes
        if density.law is not None:
            errors *= np.broadcast_to(density.law.flux_ratio(u), block.weights.shape).max(axis=1)
        sources = [source.vertex for source in problem.point_sources]
        for vertex, _ in block.tips:
            distances = np.outer(heights, 1 - block.barycentric[:, vertex])
            shifts = epsilon * np.abs(block.points).max(axis=-1) / distances
            shifts[np.isin(mesh.cells[cells, vertex], sources)] = 0
            errors += np.sqrt(block.square(shifts[..., None] * u.singular_gradient) / volumes)
        return errors

    def _of_residual(self, densities: Sequence[Density]) -> tuple[Array, Array]:
        """Return the dual norm of r's and j's errors on each cell, and their loads on the hats."""
        mesh = self.problem.mesh
        p1, root_mu = LagrangeSpace(mesh, 1), np.sqrt(self.conductivities / mesh.measures)
        inside = poincare_constants(mesh) / root_mu
        on_sides = trace_constants(mesh) / root_mu[:, None]
        norms, on_hats = np.zeros(len(mesh)), np.zeros(p1.size)
        for density in densities:
            block, error = density.block, self.of_scalar(density)
            constants = (inside if block.side is None else on_sides[:, block.side])[
                block.cells, None
            ]
            if (
                density.law is not None and block.across is None
            ):  # where the energy holds u itself, that may be the better
                constants = constants / np.hypot(
                    1, constants * density.law.absorption.clip(0) ** 0.5
                )
            norms[block.cells] += np.sqrt(block.square(constants * error))
            on_hats += p1.test(block, error)
        return norms, on_hats


class _DataRounding:
    """The rounding inside a problem's expressions, at one point of each cell and each facet."""

    def __init__(self, problem: Problem, *, has_loads: bool) -> None:
        mesh = problem.mesh
        self.in_cells = np.zeros((3, len(mesh)))
        """That of f, of sigma and of beta."""
        self.on_facets = np.zeros((2, len(mesh.facets)))
        """That of g and of alpha."""
        self.in_mu, self.in_values = np.zeros((2, len(mesh)))
        """That of mu as a fraction of it, and that of the Dirichlet data beside each cell."""
        for number, material in enumerate(problem.materials):
            data = [material.source] * has_loads, [material.reaction], material.advection
            if _are_numbers(
                [*material.diffusion_entries, *(one for datum in data for one in datum)]
            ):
                continue
            cells = np.flatnonzero(problem.cell_materials == number)
            points = mesh.place(mesh.cells[cells], scattered(mesh.dim)[:1])[:, 0]
            self.in_cells[:, cells] = [_rounding(functions, points) for functions in data]
            self.in_mu[cells] = _rounding(material.diffusion_entries, points)
            self.in_mu[cells] /= material.diffusion(points)
        for number, condition in enumerate(problem.conditions):
            facets = np.flatnonzero(problem.facet_conditions == number)
            points = mesh.place(mesh.facets[facets], scattered(mesh.dim - 1)[:1])[:, 0]
            if isinstance(condition, RobinCondition):
                loads = [condition.value, *condition.flux] * has_loads
                self.on_facets[0, facets] = _rounding(loads, points)
                self.on_facets[1, facets] = _rounding([condition.coefficient], points)
            elif isinstance(condition, DirichletCondition) and has_loads:
                errors = _rounding([condition.value], points)
                np.maximum.at(self.in_values, mesh.facet_sides[0][facets], errors)


def _are_numbers(functions: Sequence[Function]) -> bool:
    return all(function.tree.is_Number for function in functions)


def _rounding(functions: Sequence[Function], points: Array) -> Array:
    """Return the sum of the functions' rounding. That of a plain number is allowed for anyway."""
    trees = [
        function.tree
        for function in functions
        if function.is_expression and not function.tree.is_Number
    ]
    return rounding_of(trees, points).sum(axis=-1)
