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
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.estimators.singularities import singular_loads
from vpinn_lightning.fem.fields import Field, Sample, sample_on, smooth_pieces
from vpinn_lightning.fem.forms import WeakForm, conormal_flux
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.fem.operators import Stiffness
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.policies import CERTIFICATE
from vpinn_lightning.problem.laws.linear import Curvature, Diffusion, Jet, Law, dot
from vpinn_lightning.problem.problem import Problem


@dataclass(frozen=True)
class Density:
    """The residual on one block: r and G on cells, or this side's share of j on facets."""

    block: Block
    law: Law | None
    """It is None on the blocks that integrating by parts adds, where the form has no term."""
    u: Sample
    scalar: Array
    vector: Array | None = None
    is_weak: bool = True
    """Whether it is the law's own integrand, which holds for any v. One that has been integrated by
    parts, or has the field of a point load, holds only for those that vanish where u is given."""

    def after_adding(self, phi: Polynomial) -> "Density":
        """Return the residual of u + phi, which for a linear law is this one less a(phi, .)."""
        if self.law is None:
            return self
        sample = phi.on(self.block)
        if self.law.may_cancel and self.is_weak:
            scalar, whole = self.law.residual_density(u := self.u + sample)
            return replace(self, u=u, scalar=scalar, vector=None if self.vector is None else whole)
        lower_order_terms, flux = self.law.increments(self.u, sample)
        vector = None if self.vector is None else self.vector - flux
        return replace(
            self, u=self.u + sample, scalar=self.scalar - lower_order_terms, vector=vector
        )

    def times(self, v: Jet) -> Array:
        """Return the integrand of R(v)."""
        return self.scalar * v.value + (0 if self.vector is None else dot(self.vector, v.gradient))


class CellResidual(NamedTuple):
    """The residual's densities r and G on a block of the flat mesh's cells."""

    block: Block
    scalar: Array
    vector: Array
    diffusion: Diffusion
    """The diffusion at the points of the `image`, which is the same block on the true cells."""
    image: Block


class Functional(NamedTuple):
    """A residual on the flat mesh, with the shares of j from both sides of each facet added up."""

    cells: list[CellResidual]
    facets: Array
    """The values of j on every facet, at the points of the form's facet rule."""
    absorption: Array
    """The least weight of v^2 in the energy, among those points of each facet."""

    @classmethod
    def of(cls, form: WeakForm, densities: Iterable[Density]) -> "Functional":
        """Gather the densities that were sampled with a form."""
        mesh = form.problem.mesh
        on_cells, on_facets = [], np.zeros((len(mesh.facets), len(form.facet_rule.weights)))
        absorption = np.zeros(len(mesh.facets))
        for density in densities:
            block, law, vector = density.block, density.law, density.vector
            scalar = block.pulled_scalar(density.scalar)
            if law is not None and vector is not None:
                vector = block.pulled_vector(vector)
                on_cells.append(CellResidual(block.flat, scalar, vector, law.diffusion, block))
                continue
            facets = mesh.cell_facets[block.cells, block.side]
            np.add.at(on_facets, facets, scalar)
            if law is not None and block.across is None:  # a joint's energy does not hold v itself
                np.add.at(absorption, facets, block.pulled_scalar(law.absorption).min(axis=1))
        on_facets[mesh.axis_facets] = 0
        return cls(on_cells, on_facets, absorption)


def residual_densities(form: WeakForm, field: Field, *, by_parts: bool) -> Iterator[Density]:
    """Yield the residual on the form's own blocks, and then on the facets that a flux crosses.

    That is the flux of w, and that of the fields which stand for the point sources.
    """
    problem, loads = form.problem, singular_loads(form.problem)
    curvature = by_parts and problem.curvature
    for block, law in form.stream():
        u = _finite_sample(field, block, curvature=not block.is_on_facets and curvature)
        if block.is_on_facets:
            yield Density(block, law, u, law.net_source(u))
            continue
        curvature = u.has_smooth_part and curvature
        scalar, vector = _by_parts(problem, block, law, u) if curvature else law.residual_density(u)
        for load in loads:
            scalar, vector = map(np.add, (scalar, vector), load.densities(block))
        yield Density(block, law, u, scalar, vector, is_weak=not (curvature or loads))

    crossed = problem.free_facets if loads or not curvature else _kinked_facets(problem, field)
    for block in form.facet_blocks(crossed) if curvature or loads else ():
        u = Sample(np.zeros(block.weights.shape), np.zeros(block.points.shape))
        scalar = sum((load.densities(block)[0] for load in loads), u.value)
        if curvature:
            u = _finite_sample(field, block, curvature=curvature)
            scalar = scalar - _is_smooth(problem, block) * conormal_flux(
                problem, block, u, u.smooth_gradient
            )
        yield Density(block, None, u, scalar, is_weak=False)


def suits_integration_by_parts(problem: Problem) -> bool:
    """Return whether a residual is the better for being integrated by parts.

    That takes the flux out of G and into r and j. Across a thin cell those have large constants.
    In a very stiff one they cancel only in their sum, whose rounding acts as a source.
    """
    mesh = problem.mesh
    if (mesh.aspect_ratios / mesh.anisotropy).max() > CERTIFICATE.greatest_aspect:
        return False
    stiffness = Stiffness(problem, WeakForm(problem, 1).terms)
    return stiffness.greatest <= CERTIFICATE.greatest_contrast * stiffness.least


def _kinked_facets(problem: Problem, field: Field) -> Indices:
    """Return the free facets on which the flux of w may jump. On the others it cancels exactly."""
    mesh, cells = problem.mesh, np.arange(len(problem.mesh))
    if not (pieces := smooth_pieces(field, cells)):
        return problem.free_facets
    at_axis = mesh.is_on_axis[mesh.cells].any(axis=1)
    labels = np.column_stack([*pieces, problem.cell_materials, at_axis])
    differs = (labels[mesh.neighbours] != labels[:, None]).any(axis=2)
    return np.intersect1d(problem.free_facets, np.union1d(mesh.boundary, mesh.cell_facets[differs]))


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


def _finite_sample(field: Field, block: Block, *, curvature: Curvature) -> Sample:
    u = sample_on(field, block, curvature=curvature)
    is_bad = ~np.isfinite(u.value + u.gradient.sum(axis=-1) + u.laplacian)
    if is_bad.any():
        where = describe_point(block.points[is_bad][0])
        raise InputError(f"The function or a derivative of it is not finite at {where}.")
    return u
