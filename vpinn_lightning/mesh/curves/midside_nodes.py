"""The curves of a file's cells of the second order, from the nodes in the middle of their edges.

A quadrilateral is split into triangles, and its diagonal is bent as the serendipity map bends it,
or through the node in the middle of a solid's face.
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
    shifts, diagonals = {}, {}
    for edge, nodes in block.midside_nodes.items():
        starts, ends = (points[block.vertices[:, corner]] for corner in edge)
        shift, spans = points[nodes] - (starts + ends) / 2, ends - starts
        lengths = np.linalg.norm(spans, axis=1, keepdims=True)
        units = spans / np.where(lengths > 0, lengths, 1)
        across = shift - (shift * units).sum(axis=1, keepdims=True) * units
        shifts[tuple(sorted(edge))] = shift * _is_bent(across, lengths, starts, extent)
    faces = block.shape.faces if block.shape.dim == 3 else [tuple(range(block.shape.corners))]
    for face in (each for each in faces if len(each) == 4):
        sides = (tuple(sorted((face[n - 1], face[n]))) for n in range(4))
        centre = np.sum([shifts[side] for side in sides], axis=0) / 2
        corners = points[block.vertices[:, face]]
        if face in block.face_nodes:
            offset = points[block.face_nodes[face]] - corners.mean(axis=1) - centre
            centre += offset * _is_bulge(offset, corners, extent)
        twist = corners.swapaxes(1, 2) @ [1, -1, 1, -1] / 4
        twist *= centre.any(axis=1, keepdims=True)  # a straight cell stays as it was split
        diagonals[face[0], face[2]], diagonals[face[1], face[3]] = centre - twist, centre + twist
    shifts = diagonals | shifts  # The diagonals of a collapsed cell are edges, and the last counts.
    return np.vstack([block.vertices[:, edge] for edge in shifts]), np.vstack(list(shifts.values()))


def _is_bulge(offset: Array, corners: Array, extent: float) -> Array:
    """Return whether moving the middles of some faces takes them out of those faces."""
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    areas = np.linalg.norm(normals, axis=1, keepdims=True)
    across = (offset * normals).sum(axis=1, keepdims=True) / np.where(areas > 0, areas, 1)
    return _is_bent(across, np.sqrt(areas), corners, extent)


def _is_bent(across: Array, lengths: Array, places: Array, extent: float) -> Array:
    """Return whether shifts `across` some edges or faces of these lengths exceed their rounding."""
    rounding = CUTTING.single_precision * max(extent, np.abs(places).max())
    noise = np.minimum(rounding, CUTTING.snap_share * lengths) + CURVES.straight_edge * lengths
    return np.asarray((np.linalg.norm(across, axis=1, keepdims=True) > noise) & (lengths > 0))
