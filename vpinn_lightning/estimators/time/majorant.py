"""A flux that is nearly in equilibrium with a residual, at any number of instants at once.

The residual is  R(w) = (s, w) - (A, grad w) + (g, w),  with g on the natural boundary. Take any
vector field q on each cell, and any normal flux t on each facet that is g where that is given. Let
m be the imbalance of a cell: the integral of s, and of t over its sides. Then R(w) is the sum over
the cells of

    (q - A, grad w) + (s + div q, w - mean of w) + (t - q . n, w - mean of w) + m (mean of w).

Poincare's and the trace inequality bound the two middle terms by the gradient of w. The last is
bounded by w itself, and so no balance has to be exact, not even that of an insulated body. Here q
and t are the polynomials that minimise a sum of the squares of those terms.
"""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.inequalities import (
    flat_density_gains,
    poincare_constants,
    trace_constants,
)
from vpinn_lightning.fem.lagrange import LagrangeSpace, orthonormal_basis
from vpinn_lightning.fem.operators import LinearSolve, sparse_lu
from vpinn_lightning.fem.quadrature import Block, cell_rule, facet_blocks, place_rule
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.policies.time import TIME_BOUND
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.time.evolution import Evolution


class Leftovers(NamedTuple):
    """What that pair leaves of a residual at j instants."""

    excess: Array
    """The field q - A (j, cells, q, d)."""

    oscillations: Array
    """The factor (j, cells) of the norm of grad w on the flat cell."""

    imbalances: Array
    """The factor (j, cells) of the norm of w there."""


class FluxMajorant:
    """Finds the pair by the rules of one form, from one factorisation.

    The cells' mean `diffusions` and `capacities` only weigh the squares against each other.
    """

    def __init__(self, form: SystemForm, degree: int, diffusions: Array, capacities: Array) -> None:
        self.system = system = cast(Evolution, form.system)
        mesh, self._degree = system.mesh, degree
        self._rule = cell_rule(mesh.dim, form.precision, form.parts)
        self._facet_rule = form.facet_rule
        gains = np.sqrt(flat_density_gains(mesh))
        self._in_cells = gains * poincare_constants(mesh)
        self._on_sides = gains[:, None] * trace_constants(mesh)
        self._volumes = mesh.flat.measures

        # The rows of each cell are those of q - A, of s + div q, of t - q . n, and of m.
        of_flux, of_facets, self._weights, self._side_weights = self._rows()
        penalty = TIME_BOUND.penalty
        lasting = np.minimum(
            penalty * system.duration / capacities,
            TIME_BOUND.greatest_penalty * mesh.diameters**2 / diffusions,
        )
        squares = (
            self._weights.repeat(mesh.dim, axis=1) / diffusions[:, None],
            penalty * self._weights * (self._in_cells**2 / diffusions)[:, None],
            (
                penalty * self._side_weights * (self._on_sides**2 / diffusions[:, None])[..., None]
            ).reshape(len(mesh), -1),
            (lasting / self._volumes)[:, None],
        )
        self._splits = np.cumsum([each.shape[1] for each in squares])[:-1]
        self._scales = np.sqrt(np.hstack(squares))[..., None]
        self._flux_modes = np.linalg.qr(self._scales * of_flux)[0]
        self._of_facets = self._beyond_fluxes(self._scales * of_facets)
        self._solve = self._factorized()

    def misfits(self, sources: Array, fluxes: Array, given: Array) -> Leftovers:
        """Return them for s (j, cells, q), A (j, cells, q, d) and g (j, cells, d + 1, q)."""
        mesh, shape = self.system.mesh, sources.shape[:2]
        given = given * (self._signs == 0)[..., None]
        totals = dot(sources, self._weights) + dot(given, self._side_weights).sum(axis=2)
        rows = np.concatenate(
            [each.reshape(*shape, -1) for each in (-fluxes, sources, given, totals)], axis=2
        )
        left = self._scales * rows.transpose(1, 2, 0)
        for _ in range(TIME_BOUND.corrections):  # Each corrects the rounding of the one before.
            left = self._beyond_fluxes(left)
            local = (self._of_facets.mT @ left).reshape(-1, shape[0])
            step = self._spread @ self._solve(self._spread.T @ local)
            left -= self._of_facets @ step.reshape(len(mesh), -1, shape[0])
        left = np.divide(left, self._scales, out=np.zeros(left.shape), where=self._scales > 0)
        excess, inside, across, totals = np.split(left.transpose(2, 0, 1), self._splits, axis=2)
        oscillations = self._in_cells * np.sqrt(dot(inside**2, self._weights))
        oscillations += dot(
            np.sqrt(dot(across.reshape(given.shape) ** 2, self._side_weights)), self._on_sides
        )
        return Leftovers(
            excess.reshape(fluxes.shape),
            oscillations,
            np.abs(totals[..., 0]) / np.sqrt(self._volumes),
        )

    def _beyond_fluxes(self, rows: Array) -> Array:
        """Return what the best q on each cell leaves of some weighted rows."""
        return np.asarray(rows - self._flux_modes @ (self._flux_modes.mT @ rows))

    def _rows(self) -> tuple[Array, Array, Array, Array]:
        """Return each cell's rows in q and in t, and its weights inside and on its sides."""
        mesh = self.system.mesh
        block = place_rule(mesh, np.arange(len(mesh)), self._rule)
        values, divergences = self._vectors(block)
        shape = *mesh.cells.shape, len(self._facet_rule.weights)
        normal, weights = np.zeros((*shape, values.shape[-1])), np.zeros(shape)
        for side in facet_blocks(mesh, np.arange(len(mesh.facets)), self._facet_rule):
            normals = np.broadcast_to(np.asarray(side.normals), side.points.shape)
            normal[side.cells, side.side] = np.einsum(
                "nqd,nqdi->nqi", normals, self._vectors(side)[0]
            )
            weights[side.cells, side.side] = side.weights
        parts = values, divergences, -normal, np.zeros((len(mesh), 1, values.shape[-1]))
        of_flux = np.hstack([each.reshape(len(mesh), -1, values.shape[-1]) for each in parts])

        shapes = self._facet_shapes()[mesh.cell_facets] * self._signs[..., None, None]
        on_sides = np.einsum("nsqi,sr->nsqri", shapes, np.eye(mesh.dim + 1)).reshape(
            len(mesh), shape[1] * shape[2], -1
        )
        of_facets = np.zeros((*of_flux.shape[:2], on_sides.shape[2]))
        of_facets[:, -1 - on_sides.shape[1] : -1] = on_sides
        of_facets[:, -1:] = weights.reshape(len(mesh), 1, -1) @ on_sides
        return of_flux, of_facets, block.weights, weights

    def _vectors(self, block: Block) -> tuple[Array, Array]:
        """Return the basis (n, q, d, i) of q on a block, and its divergence (n, q, i).

        In a body of revolution the radial component has the radius as a factor.
        """
        mesh = self.system.mesh
        jets = LagrangeSpace(mesh, self._degree).basis(block)
        values = jets[:, :, None, None, :, 0] * np.eye(mesh.dim)[:, :, None]
        divergences = jets[..., 1:].swapaxes(2, 3).copy()
        if mesh.radial_power:
            radii = block.points[..., :1]
            values[:, :, 0, 0] *= radii
            divergences[:, :, 0] = (
                radii * divergences[:, :, 0] + (1 + mesh.radial_power) * jets[..., 0]
            )
        return values.reshape(*values.shape[:3], -1), divergences.reshape(*values.shape[:2], -1)

    def _facet_shapes(self) -> Array:
        """Return the basis (facets, q, i) of t, which is the same function on periodic twins."""
        mesh, points = self.system.mesh, self._facet_rule.barycentric
        shapes = np.tile(orthonormal_basis(self._degree, points), (len(mesh.facets), 1, 1))
        for (_, second), (ours, theirs) in zip(mesh.twin_facets, mesh.twin_vertices, strict=True):
            order = np.argsort(np.argsort(theirs))[np.argsort(ours)]
            shapes[second] = orthonormal_basis(self._degree, points[:, order])
        return shapes

    @cached_property
    def _signs(self) -> Array:
        """What takes a facet's t to the outflow of each side (cells, d + 1). It is 0 if given."""
        mesh = self.system.mesh
        of_facets = np.ones(len(mesh.facets))
        of_facets[np.setdiff1d(mesh.boundary, self.system.components[0].dirichlet_facets)] = 0
        of_facets[mesh.twin_facets] = [1, -1]
        return (
            np.where(mesh.neighbours >= np.arange(len(mesh))[:, None], 1, -1)
            * of_facets[mesh.cell_facets]
        )

    @cached_property
    def _spread(self) -> sparse.csr_array:
        """The matrix that takes the coefficients of the free facets to those of each cell."""
        mesh, modes = self.system.mesh, self._of_facets.shape[2] // (self.system.mesh.dim + 1)
        owners = np.arange(len(mesh.facets))
        owners[mesh.twin_facets[:, 1]] = mesh.twin_facets[:, 0]
        sides = np.flatnonzero(self._signs)
        facets, columns = np.unique(owners[mesh.cell_facets].flat[sides], return_inverse=True)
        incidence = sparse.coo_array(
            (np.ones(len(sides)), (sides, columns)), shape=(self._signs.size, len(facets))
        )
        return sparse.csr_array(sparse.kron(incidence, sparse.eye_array(modes)))

    def _factorized(self) -> LinearSolve:
        local, count = self._of_facets.mT @ self._of_facets, len(self._of_facets)
        blocks = sparse.bsr_array((local, np.arange(count), np.arange(count + 1)))
        matrix = self._spread.T @ blocks @ self._spread
        if not matrix.shape[0]:
            return lambda loads: loads
        scales = matrix.diagonal()[:, None] ** -0.5
        balanced = sparse.csc_array(matrix * scales * scales.T)
        factors = sparse_lu(balanced, "MMD_AT_PLUS_A", 0.0)
        return lambda loads: scales * factors.solve(scales * loads)
