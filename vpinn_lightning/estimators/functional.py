"""The residual of a function, in a form whose parts are all as small as its error.

    R(v) = F(v) - a(u, v) = (r, v) + (G, grad v) + sum over facets of (j, v).

The smooth part w of u is integrated by parts: r = f + div(mu grad w) - beta . grad u - sigma u, and
j is the jump of its flux, or what it leaves of a Neumann or Robin condition. The rest of u stays
in G = -mu grad(u - w). Any such split is exact, so w = 0 serves where u or mu has kinks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.forms import WeakForm, dot, residual_density
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.quadrature import Block, cell_rule, facet_blocks
from vpinn_lightning.problem.model import Coefficients, describe_point


@dataclass(frozen=True)
class Density:
    """r and G on a block of cells. On a block of facets, this side's share of j."""

    block: Block
    data: Coefficients | None
    u: Sample
    scalar: Array
    vector: Array | None = None


def residual_densities(form: WeakForm, field: Field, *, by_parts: bool) -> Iterator[Density]:
    """The form's own terms in its order, and then the fluxes through the facets."""
    problem, mesh = form.problem, form.problem.mesh
    by_parts = by_parts and all(it.diffusion.is_known_continuous for it in problem.materials)
    for block, data in form.stream():
        inside = block.side is None
        u = _finite(field(block.points, block.cells, curvature=by_parts and inside), block)
        scalar, vector = residual_density(data, u)
        if not inside:
            yield Density(block, data, u, scalar)
            continue
        by_parts = by_parts and not np.isscalar(u.laplacian)  # a field may have no smooth part
        if by_parts:
            slope = problem.by_material(
                lambda it, at: it.diffusion.gradient(at), block.points, block.cells
            )
            scalar = (
                scalar + data.diffusion * u.laplacian + dot(slope, np.asarray(u.smooth_gradient))
            )
            vector = data.diffusion[..., None] * (u.smooth_gradient - u.gradient)
        yield Density(block, data, u, scalar, vector)

    if by_parts:
        facets = np.setdiff1d(np.arange(len(mesh.facets)), problem.dirichlet_facets)
        for block in facet_blocks(
            mesh, facets, cell_rule(mesh.dim - 1, form.precision, form.parts)
        ):
            u = _finite(field(block.points, block.cells, curvature=True), block)
            mu = problem.diffusion(block.points, block.cells)
            normal = mesh.normals[block.cells, block.side, None]
            yield Density(block, None, u, -mu * dot(np.asarray(u.smooth_gradient), normal))


def tested(densities: list[Density], space: LagrangeSpace) -> Array:
    """R(v) for every basis function."""
    total = np.zeros(space.size)
    for it in densities:
        total += space.test(it.block, it.scalar, it.vector)
    return total


def _finite(u: Sample, block: Block) -> Sample:
    bad = ~np.isfinite(u.value + u.gradient.sum(axis=-1) + u.laplacian)
    if bad.any():
        where = describe_point(block.points[bad][0])
        raise InputError(f"The function or a derivative of it is not finite at {where}.")
    return u
