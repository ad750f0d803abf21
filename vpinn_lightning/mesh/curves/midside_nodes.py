"""The curves of a file's cells of the second order, from the nodes in the middle of their edges.

A quadrilateral is split into triangles, and its diagonal is bent as the serendipity map bends it.
"""

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.blocks import CellBlock, Contents
from vpinn_lightning.mesh.curves.bending import bent, blended
from vpinn_lightning.mesh.curves.unfolding import unfolded
from vpinn_lightning.mesh.topology import Mesh, unique_rows
from vpinn_lightning.policies.geometry import CURVES, CUTTING


def with_midside_curves(mesh: Mesh, contents: Contents, points: Array, renumbered: Indices) -> Mesh:
    """Return a file's mesh with its curves. `renumbered` takes the file's `points` to the
    mesh's."""
    blocks = [block for block in contents.of_dim(mesh.dim) if block.midside_nodes]
    if mesh.dim == 1 or not blocks:
        return mesh
    found = [_midpoint_shifts(block, points, mesh.extent) for block in blocks]
    ends, shifts = (np.concatenate(parts) for parts in zip(*found, strict=True))
    edges = mesh.entities(2)[0]
    numbers = unique_rows(np.vstack([edges, np.sort(renumbered[ends], axis=1)]))[1]
    by_number = np.zeros((numbers.max() + 1, 3, mesh.dim))
    by_number[numbers[len(edges) :], 1] = shifts
    on_edges = by_number[numbers[: len(edges)]]

    def curve(straight: Indices) -> Mesh:
        kept = np.setdiff1d(np.flatnonzero(on_edges.any(axis=(1, 2))), straight)
        displacements = blended(mesh, 2, {2: (kept, on_edges[kept])})
        return bent(mesh, (), displacements, origin="the file's cells of the second order")

    return unfolded(curve, contents.notes)


def _midpoint_shifts(block: CellBlock, points: Array, extent: float) -> tuple[Indices, Array]:
    """Return the ends (m, 2) of a block's edges and diagonals, and how far their middles are bent.

    A node that only slides along its edge, as a quarter point does, leaves that edge straight.
    """
    shifts = {}
    for edge, nodes in block.midside_nodes.items():
        starts, ends = (points[block.vertices[:, corner]] for corner in edge)
        shift, spans = points[nodes] - (starts + ends) / 2, ends - starts
        lengths = np.linalg.norm(spans, axis=1, keepdims=True)
        units = spans / np.where(lengths > 0, lengths, 1)
        across = shift - (shift * units).sum(axis=1, keepdims=True) * units
        noise = CUTTING.single_precision * max(extent, np.abs(starts).max())
        noise = np.minimum(noise, CUTTING.snap_share * lengths) + CURVES.straight_edge * lengths
        is_curved = (np.linalg.norm(across, axis=1, keepdims=True) > noise) & (lengths > 0)
        shifts[tuple(sorted(edge))] = shift * is_curved
    for face in block.shape.faces if block.shape.dim == 3 else [tuple(range(block.shape.corners))]:
        if len(face) == 4:
            sides = (tuple(sorted((face[n - 1], face[n]))) for n in range(4))
            centre = np.sum([shifts[side] for side in sides], axis=0) / 2
            twist = points[block.vertices[:, face]].swapaxes(1, 2) @ [1, -1, 1, -1] / 4
            twist *= centre.any(axis=1, keepdims=True)  # a straight cell stays as it was split
            shifts[face[0], face[2]], shifts[face[1], face[3]] = centre - twist, centre + twist
    return np.vstack([block.vertices[:, edge] for edge in shifts]), np.vstack(list(shifts.values()))
