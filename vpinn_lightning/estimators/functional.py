"""The residual of a function, in a form whose parts are all as small as its error.

    R(v) = F(v) - a(u, v) = (r, v) + (G, grad v) + sum over facets of (j, v).

The smooth part w of u is integrated by parts. Then r is the net source of u plus the divergence of
w's flux, and j is the jump of that flux, or what it leaves of a Neumann or Robin condition. The
flux of the rest of u stays in G. Any such split is exact, so w = 0 serves where u or mu has kinks.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError, UnsolvedError
from vpinn_lightning.estimators.singularities import singular_loads
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.forms import WeakForm, cell_matrices, conormal_flux
from vpinn_lightning.fem.galerkin import NO_SOLUTION, galerkin_solution, why_unsolved
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.newton import NotConvergedError, newton
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.solvers import Solve, Solver
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.functions import describe_point
from vpinn_lightning.problem.law import Curvature, Diffusion, Jet, Law, dot
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.problem.nonlinear.law import NonlinearLaw, Sites
from vpinn_lightning.problem.nonlinear.levels import is_held_by_linear_part, surely_has_solution
from vpinn_lightning.problem.nonlinear.limits import check_limits
from vpinn_lightning.problem.sampling import near_vertices
from vpinn_lightning.trial.constraints import Constraints


@dataclass(frozen=True)
class Density:
    """The residual on one block: r and G on cells, or this side's share of j on facets."""

    block: Block
    law: Law | None
    """It is None on the blocks that integrating by parts adds, where the form has no term."""
    u: Sample
    scalar: Array
    vector: Array | None = None

    def after_adding(self, phi: Polynomial) -> "Density":
        """Return the residual of u + phi, which for a linear law is this one less a(phi, .)."""
        if self.law is None:
            return self
        sample = phi.space.sample(phi.coefficients, self.block)
        lower_order_terms, flux = self.law.increments(self.u, sample)
        vector = None if self.vector is None else self.vector - flux
        return replace(
            self, u=self.u + sample, scalar=self.scalar - lower_order_terms, vector=vector
        )

    def times(self, v: Jet) -> Array:
        """Return the integrand of R(v)."""
        return self.scalar * v.value + (0 if self.vector is None else dot(self.vector, v.gradient))


class CellResidual(NamedTuple):
    """The residual's densities r and G on a block of cells, with the diffusion there."""

    block: Block
    scalar: Array
    vector: Array
    diffusion: Diffusion


class Functional(NamedTuple):
    """A residual, with the shares of j from both sides of each facet added up."""

    cells: list[CellResidual]
    facets: Array
    """The values of j on every facet, at the points of the form's facet rule."""

    @classmethod
    def of(cls, form: WeakForm, densities: Iterable[Density]) -> "Functional":
        """Gather the densities that were sampled with a form."""
        mesh = form.problem.mesh
        on_cells, on_facets = [], np.zeros((len(mesh.facets), len(form.facet_rule.weights)))
        for density in densities:
            block, law, vector = density.block, density.law, density.vector
            if law is not None and vector is not None:
                on_cells.append(CellResidual(block, density.scalar, vector, law.diffusion))
            else:
                np.add.at(on_facets, mesh.cell_facets[block.cells, block.side], density.scalar)
        on_facets[mesh.axis_facets] = 0
        return cls(on_cells, on_facets)


def residual_densities(form: WeakForm, field: Field, *, by_parts: bool) -> Iterator[Density]:
    """Yield the residual on the form's own blocks, and then on the facets that a flux crosses.

    That is the flux of w, and that of the fields which stand for the point sources.
    """
    problem, loads = form.problem, singular_loads(form.problem)
    entries = (entry for material in problem.materials for entry in material.diffusion_entries)
    by_parts = by_parts and not (problem.has_nonlinear_diffusion and problem.failed_assumptions)
    curvature = by_parts and all(own.is_known_continuous for own in entries) and problem.curvature
    for block, law in form.stream():
        u = _finite_sample(field, block, curvature=not block.is_on_facets and curvature)
        if block.is_on_facets:
            yield Density(block, law, u, law.net_source(u))
            continue
        curvature = u.has_smooth_part and curvature
        scalar, vector = _by_parts(problem, block, law, u) if curvature else law.residual_density(u)
        for load in loads:
            scalar, vector = map(np.add, (scalar, vector), load.densities(block))
        yield Density(block, law, u, scalar, vector)

    for block in form.facet_blocks(problem.free_facets) if curvature or loads else ():
        u = Sample(np.zeros(block.weights.shape), np.zeros(block.points.shape))
        scalar = sum((load.densities(block)[0] for load in loads), u.value)
        if curvature:
            u = _finite_sample(field, block, curvature=curvature)
            scalar = scalar - _is_smooth(problem, block) * conormal_flux(
                problem, block, u, u.smooth_gradient
            )
        yield Density(block, None, u, scalar)


def _by_parts(problem: Problem, block: Block, law: Law, u: Sample) -> tuple[Array, Array]:
    """Return r and G on a block of cells, with the smooth part of u integrated by parts."""
    diffusion = problem.diffusion(block.points, block.cells, with_gradient=True, u=u)
    share = _is_smooth(problem, block)
    divergence = diffusion.flux_divergence(np.asarray(u.smooth_gradient), u.laplacian, u.hessian)
    rough_flux = diffusion.flux(u.gradient - share[..., None] * u.smooth_gradient)
    return law.net_source(u) + share * divergence, -rough_flux


def _is_smooth(problem: Problem, block: Block) -> Array:
    """Return 1 for each of a block's cells, but 0 at an axis, where a divergence has 1 / x."""
    return 1.0 - problem.mesh.is_on_axis[problem.mesh.cells[block.cells]].max(axis=1, keepdims=True)


class ResidualEquation:
    """The equation a(phi, v) = R(v), in a Lagrange space. Its exact solution would be the error.

    `load` holds R(v) for every basis function. The matrix does not depend on the function, so the
    `solver` of another equation with this form and space may be passed in.

    For a nonlinear law the equation says that the residual of the function plus phi vanishes, and
    the matrix is that of its linearisation at the function.
    """

    def __init__(
        self,
        form: WeakForm,
        space: LagrangeSpace,
        field: Field,
        *,
        by_parts: bool = True,
        solver: Solver | None = None,
    ) -> None:
        self.form, self.space, self.field, self.by_parts = form, space, field, by_parts
        self.densities = list(residual_densities(form, field, by_parts=by_parts))
        self.load = load_vector(space, self.densities)
        self._solver = None if form.problem.nonlinear else solver

    @property
    def solver(self) -> Solver:
        """The solver of the linear or linearised equation."""
        self._solver = self._solver or new_solver(self.form.problem, self.space, self.densities)
        return self._solver

    def solve(self, tolerance: float) -> Array:
        """Return the coefficients of phi, to this relative residual if the solve is iterative."""
        if not self.form.problem.nonlinear:
            return self.solver.solve(self.load, tolerance)
        with suppress(NotConvergedError):
            return self._solve_by_newton(np.zeros(self.space.size), tolerance)
        try:
            return self._solve_by_newton(self._towards_rough_solution(), tolerance)
        except NotConvergedError as error:
            raise why_unsolved(self._values(np.nan_to_num(error.target))) from None

    def after_adding(self, phi: Array) -> list[Density]:
        """Return the residual of the function plus the polynomial with these coefficients."""
        return [own.after_adding(Polynomial(self.space, phi)) for own in self.densities]

    def check_limits(self, phi: Array, relative_error: float) -> None:
        """Refuse the problem if the function plus phi is clearly beyond a limit of its law."""
        problem, mesh = self.form.problem, self.space.mesh
        if not problem.nonlinear:
            return
        cells = np.flatnonzero(~np.isin(mesh.cells, problem.infinite_vertices).any(axis=1))
        corners = mesh.place(mesh.cells[cells], near_vertices(mesh.dim))
        u = self.field(corners, cells).value + Polynomial(self.space, phi)(corners, cells).value
        check_limits([*self._values(phi), (problem.sites(corners, cells), u)], relative_error)
        if not is_held_by_linear_part(problem) and self._has_saturated(phi):
            raise UnsolvedError(NO_SOLUTION)

    def _has_saturated(self, phi: Array) -> bool:
        """Return whether no source answers to u any more, as when u has run off along a tanh."""
        response = slightest = 0.0
        for own in self.after_adding(phi):
            if isinstance(own.law, NonlinearLaw):
                response += own.block.integrate(
                    np.abs(own.law.sites.source_slope(own.u.value))
                ).sum()
                slightest += own.block.integrate(own.law.regularization).sum()
        return response < NONLINEAR.saturation * slightest

    def remainder(self, phi: Array) -> Functional:
        """Return R' = R - a(phi, .), which is what these coefficients leave of the residual."""
        polynomial = Polynomial(self.space, phi)
        return Functional.of(self.form, (own.after_adding(polynomial) for own in self.densities))

    def _solve_by_newton(self, guess: Array, tolerance: float) -> Array:
        problem, space = self.form.problem, self.space

        def tangent(phi: Array) -> Solve:
            solver = (
                new_solver(problem, space, self.after_adding(phi)) if phi.any() else self.solver
            )
            return partial(solver.solve, tolerance=tolerance)

        scale = max(float(np.abs(own.u.value).mean()) for own in self.densities)
        return newton(
            lambda phi: load_vector(space, self.after_adding(phi)),
            tangent,
            guess,
            tolerance,
            scale,
            is_monotone=surely_has_solution(problem),
        )

    def _towards_rough_solution(self) -> Array:
        """Return the phi that takes the function near the low-order finite-element solution."""
        problem, space = self.form.problem, self.space
        low = LagrangeSpace(space.mesh, min(space.degree, 2))
        _, data = Constraints.of(problem).dirichlet_nodes(low)
        rough = Polynomial(low, galerkin_solution(self.form, low, data))
        change = space.interpolate(rough).coefficients - space.interpolate(self.field).coefficients
        constrained = ConstrainedSpace(problem, space)
        return constrained.expand(np.where(np.isfinite(change), change, 0)[constrained.free])

    def _values(self, phi: Array) -> list[tuple[Sites, Array]]:
        return [
            (own.law.sites, own.u.value + self.space.sample(phi, own.block).value)
            for own in self.densities
            if isinstance(own.law, NonlinearLaw)
        ]


def load_vector(space: LagrangeSpace, densities: Iterable[Density]) -> Array:
    """Return a residual's value on every basis function."""
    load = np.zeros(space.size)
    for density in densities:
        load += space.test(density.block, density.scalar, density.vector)
    return load


def new_solver(problem: Problem, space: LagrangeSpace, densities: Iterable[Density]) -> Solver:
    """Return the solver for the bilinear form of the densities' own laws, linearised if need be."""
    terms = (
        (part.block, part.law.linearized(part.u)) for part in densities if part.law is not None
    )
    return Solver(ConstrainedSpace(problem, space), cell_matrices(space, terms))


@dataclass(frozen=True)
class ErrorField:
    """A solution phi of the residual equation. With the function's lift, it is nearly the error."""

    problem: Problem
    """The problem on phi's mesh, which is the function's or a refinement of it."""
    ancestors: Indices
    """The cell of the function's mesh that holds each cell of that one."""
    phi: Polynomial
    lift: Field | None = None

    @classmethod
    def zero(cls, problem: Problem) -> "ErrorField":
        """Return the field that knows nothing of the error."""
        space = LagrangeSpace(problem.mesh, 2)
        return cls(problem, np.arange(len(problem.mesh)), Polynomial(space, np.zeros(space.size)))


def _finite_sample(field: Field, block: Block, *, curvature: Curvature) -> Sample:
    u = field(block.points, block.cells, curvature=curvature)
    is_bad = ~np.isfinite(u.value + u.gradient.sum(axis=-1) + u.laplacian)
    if is_bad.any():
        where = describe_point(block.points[is_bad][0])
        raise InputError(f"The function or a derivative of it is not finite at {where}.")
    return u
