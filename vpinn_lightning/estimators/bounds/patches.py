"""The vertex-patch systems of flux equilibration, solved in batches of equal size.

A cell's outflow for vertex i is  outflow[i] - compliance lambda.  The multipliers lambda make the
outflows through each facet at the vertex add up to `demand`, and that through the rim vanish.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices, Mask, scatter_sum
from vpinn_lightning.clock import check_time
from vpinn_lightning.fem.operators import factorize_reduced, shifted
from vpinn_lightning.fem.quadrature import chunks
from vpinn_lightning.mesh.topology import Mesh, unique_rows
from vpinn_lightning.policies import RESOURCES
from vpinn_lightning.threads import in_parallel

SHIFT = 1e-15
"""This is added to a unit diagonal, so that rounding cannot make a system exactly singular."""


def matrix_batches(items: Indices, size: int) -> Iterator[Indices]:
    """Yield the items in runs that fit in memory, if each has a dense matrix of this size."""
    return chunks(items, size**2 // RESOURCES.matrix_entries_per_point + 1)


class Patches:
    """The systems of all vertices, whose unknowns are the multipliers on the patch's facets.

    A slot is a facet as seen from one of its vertices, and has one multiplier for each mode, or
    polynomial on the facet. The slots of a patch are consecutive.
    """

    def __init__(
        self, mesh: Mesh, compliance: Array, outflow: Array, demand: Array, dirichlet: Indices
    ) -> None:
        """Number the slots. `demand` is given by facet, and by vertex of that facet.

        The last axis of `outflow` and of `demand` runs over the right-hand sides.
        """
        dim, modes = self.dim, self.modes = mesh.dim, demand.shape[-2]
        self.compliance, self.outflow = compliance, outflow
        pairs = np.column_stack([mesh.facets.ravel(), np.arange(len(mesh.facets)).repeat(dim)])
        slots, slot_of = unique_rows(pairs)
        self.demand = scatter_sum(slot_of, demand.reshape(-1, *demand.shape[2:]), len(slots))
        self.counts = np.bincount(slots[:, 0])
        self.starts = np.cumsum(self.counts) - self.counts
        self.fixed = np.isin(slots[:, 1], dirichlet)[:, None].repeat(modes, axis=1)
        # With no Dirichlet facet, lambda is known only up to a multiple of the measure's weight.
        # It is held in the best conductor, whose own rounding would otherwise leak.
        floating = np.bincount(slots[:, 0], self.fixed[:, 0]) == 0
        diagonal = np.einsum("nii->ni", compliance)[:, ::modes]
        conductances = np.bincount(mesh.cell_facets.ravel(), diagonal.ravel())
        conductances[mesh.axis_facets] = 0
        anchors = np.lexsort((-conductances[slots[:, 1]], slots[:, 0]))[self.starts[floating]]
        self.fixed[anchors[~np.isin(slots[anchors, 1], mesh.axis_facets)], 0] = True
        if dim == 1 and mesh.is_revolved:  # at the axis, that multiple lives on the rim alone
            self.compliance = compliance + SHIFT * np.einsum("nii->n", compliance)[
                :, None, None
            ] * np.eye(2)

        # For vertex i of a cell: its own facet i, which is the patch's rim, and then the others.
        corners = np.arange(dim + 1)
        sides = np.array([[i, *np.delete(corners, i)] for i in corners])
        self.orders = (sides[..., None] * modes + np.arange(modes)).reshape(dim + 1, -1)
        ranks = corners[:, None] - (sides[:, 1:] < corners[:, None])
        self.cell_slots = slot_of.reshape(-1, dim)[mesh.cell_facets[:, sides[:, 1:]], ranks]
        self.by_vertex = np.argsort(mesh.cells.ravel(), kind="stable")
        self.valence = np.bincount(mesh.cells.ravel())
        self.multipliers = np.zeros(outflow.shape)

    def solve(self) -> Array:
        """Solve every patch, and return each cell's multipliers summed over its vertices."""
        batches = [
            vertices
            for count in np.unique(self.counts)
            for vertices in matrix_batches(np.flatnonzero(self.counts == count), count * self.modes)
        ]
        in_parallel(self._solve_batch, batches)
        return self.multipliers.sum(axis=1)

    def _solve_batch(self, vertices: Indices) -> None:
        """Solve the patches of vertices that all have the same number of slots."""
        check_time()
        dim, modes, count = self.dim, self.modes, self.counts[vertices[0]]
        patch = np.arange(len(vertices)).repeat(self.valence[vertices])
        first = np.cumsum(self.valence)[vertices] - np.cumsum(self.valence[vertices])
        cells, corners = np.divmod(self.by_vertex[first[patch] + np.arange(len(patch))], dim + 1)

        # Eliminate the rim from each cell's system, whose last columns are its right-hand sides.
        order = self.orders[corners]
        compliance = self.compliance[cells[:, None, None], order[:, :, None], order[:, None]]
        system = np.dstack([compliance, self.outflow[cells[:, None], corners[:, None], order]])
        rim = np.linalg.solve(system[:, :modes, :modes], system[:, :modes, modes:])
        reduced = system[:, modes:, modes:] - system[:, modes:, :modes] @ rim

        # Assemble the cells' reduced systems into one dense system for each patch.
        places, size = self.starts[vertices, None] + np.arange(count), count * modes
        inner_size, sides = dim * modes, self.demand.shape[-1]
        local = self.cell_slots[cells, corners] - self.starts[vertices][patch, None]
        rows = patch[:, None] * count + local
        blocks = reduced[..., :inner_size].reshape(-1, dim, modes, dim, modes).swapaxes(2, 3)
        blocks = scatter_sum(rows[..., None] * count + local[:, None], blocks, places.size * count)
        matrices = blocks.reshape(-1, count, count, modes, modes).swapaxes(2, 3)
        rhs = scatter_sum(
            rows, reduced[..., inner_size:].reshape(-1, dim, modes, sides), places.size
        )
        rhs = (rhs - self.demand[places.ravel()]).reshape(-1, size, sides)
        free = ~self.fixed[places].reshape(-1, size)
        solution = _solve_free(matrices.reshape(-1, size, size), rhs, free)

        # Substitute back for the multipliers on the rim.
        inner = solution.reshape(-1, modes, sides)[rows].reshape(len(cells), -1, sides)
        outer = rim[..., inner_size:] - rim[..., :inner_size] @ inner
        self.multipliers[cells[:, None], corners[:, None], order] = np.hstack([outer, inner])


def multipliers_of_whole_mesh(
    mesh: Mesh, compliance: Array, outflow: Array, demand: Array, dirichlet: Indices
) -> Array:
    """Return the multipliers for the arguments of `Patches`, with all the mesh as one patch.

    That is the hybridised mixed method, and gives the best flux of all. It is for meshes with
    slender cells, on which the sum of the patches' fluxes is too large by their aspect ratio.
    """
    modes, sides = demand.shape[-2:]
    unknowns = (mesh.cell_facets[..., None] * modes + np.arange(modes)).reshape(len(mesh), -1)
    size, is_free = demand.size // (mesh.dim * sides), np.ones(len(mesh.facets), dtype=bool)
    is_free[dirichlet] = False
    free = np.flatnonzero(is_free.repeat(modes))
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    entries = compliance.ravel(), (rows.ravel(), columns.ravel())
    matrix = sparse.coo_array(entries, shape=(size, size)).tocsr()[free][:, free]
    rhs = scatter_sum(unknowns, outflow.sum(axis=1), size) - demand.sum(axis=1).reshape(size, sides)
    solve, multipliers = factorize_reduced(shifted(matrix)), np.zeros((size, sides))
    for _ in range(2):  # the second pass takes back what the shift has let leak
        multipliers[free] += solve(rhs[free] - matrix @ multipliers[free])
    return multipliers[unknowns]


def _solve_free(matrices: Array, rhs: Array, free: Mask) -> Array:
    """Solve systems scaled to a unit diagonal, with the unknowns that are not free held at zero."""
    diagonal = np.einsum("nii->ni", matrices)
    scale = free / np.sqrt(np.where(free, diagonal, 1))
    matrices *= scale[:, :, None]
    matrices *= scale[:, None]
    diagonal[:] = 1 + SHIFT
    return scale[..., None] * np.linalg.solve(matrices, scale[..., None] * rhs)
