"""The residual of a function, in a form whose parts are all as small as its error.

    R(v) = F(v) - a(u, v) = (r, v) + (G, grad v) + sum over facets of (j, v).

The smooth part w of u is integrated by parts. Then r is the net source of u plus the divergence of
w's flux, and j is the jump of that flux, or what it leaves of a Neumann or Robin condition. The
flux of the rest of u stays in G. Any such split is exact, so w = 0 serves where u or mu has kinks.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.forms import WeakForm, cell_matrices, conormal_flux
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.solvers import Solver
from vpinn_lightning.problem.functions import describe_point
from vpinn_lightning.problem.law import Diffusion, Jet, Law, dot
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.problem.wavenumbers import is_helmholtz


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
        """Return the residual of u + phi, which is this one less a(phi, .)."""
        if self.law is None:
            return self
        sample = phi.space.sample(phi.coefficients, self.block)
        scalar = self.scalar - self.law.lower_order_terms(sample)
        vector = None if self.vector is None else self.vector - self.law.flux(sample)
        return replace(self, u=self.u + sample, scalar=scalar, vector=vector)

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
        return cls(on_cells, on_facets)


def residual_densities(form: WeakForm, field: Field, *, by_parts: bool) -> Iterator[Density]:
    """Yield the residual on the form's own blocks, and then on the facets that w's flux crosses."""
    problem = form.problem
    by_parts = by_parts and all(own.diffusion.is_known_continuous for own in problem.materials)
    for block, law in form.stream():
        u = _finite_sample(field, block, curvature=by_parts and not block.is_on_facets)
        if block.is_on_facets:
            yield Density(block, law, u, law.net_source(u))
        elif by_parts and u.has_smooth_part:
            diffusion = problem.diffusion(block.points, block.cells, with_gradient=True)
            divergence = diffusion.flux_divergence(np.asarray(u.smooth_gradient), u.laplacian)
            rough_flux = diffusion.flux(u.gradient - u.smooth_gradient)
            yield Density(block, law, u, law.net_source(u) + divergence, -rough_flux)
        else:
            by_parts = False
            yield Density(block, law, u, *law.residual_density(u))

    if by_parts:
        for block in form.facet_blocks(problem.free_facets):
            u = _finite_sample(field, block, curvature=True)
            yield Density(block, None, u, -conormal_flux(problem, block, u.smooth_gradient))


class ResidualEquation:
    """The equation a(phi, v) = R(v), in a Lagrange space. Its exact solution would be the error.

    `load` holds R(v) for every basis function. The matrix does not depend on the function, so the
    `solver` of another equation with this form and space may be passed in.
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
        self.solver = solver or new_solver(form.problem, space, self.densities)

    def solve(self, tolerance: float) -> Array:
        """Return the coefficients of phi, to this relative residual if the solve is iterative."""
        return self.solver.solve(self.load, tolerance)

    def remainder(self, phi: Array) -> Functional:
        """Return R' = R - a(phi, .), which is what these coefficients leave of the residual."""
        polynomial = Polynomial(self.space, phi)
        return Functional.of(self.form, (own.after_adding(polynomial) for own in self.densities))


def load_vector(space: LagrangeSpace, densities: Iterable[Density]) -> Array:
    """Return a residual's value on every basis function."""
    load = np.zeros(space.size)
    for density in densities:
        load += space.test(density.block, density.scalar, density.vector)
    return load


def new_solver(problem: Problem, space: LagrangeSpace, densities: Iterable[Density]) -> Solver:
    """Return the solver for the bilinear form of the densities' own laws."""
    terms = ((part.block, part.law) for part in densities if part.law is not None)
    free = space.off_facets(problem.dirichlet_facets)
    return Solver(
        space,
        cell_matrices(space, terms),
        free,
        symmetric=problem.is_symmetric,
        indefinite=is_helmholtz(problem),
    )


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


def _finite_sample(field: Field, block: Block, *, curvature: bool) -> Sample:
    u = field(block.points, block.cells, curvature=curvature)
    is_bad = ~np.isfinite(u.value + u.gradient.sum(axis=-1) + u.laplacian)
    if is_bad.any():
        where = describe_point(block.points[is_bad][0])
        raise InputError(f"The function or a derivative of it is not finite at {where}.")
    return u
