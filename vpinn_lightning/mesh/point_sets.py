"""This module finds the boundary facets that a set of points stands for.

A face of one of the file's cells is in a set if all its nodes are. Asking this of the simplices
instead would take in half of a quadrilateral that has three corners in the set.
"""

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.mesh.blocks import MAX_FACE_CORNERS, Contents
from vpinn_lightning.mesh.simplex_split import split_facets
from vpinn_lightning.mesh.topology import GroupName, Mesh


def facets_of_point_sets(
    mesh: Mesh, contents: Contents, rank: Indices, renumbered: Indices
) -> dict[GroupName, Indices]:
    """Return the vertices (m, d) of the boundary facets of each of the file's point sets.

    The file's cells were split by `rank`, and `renumbered` maps its points to those of the mesh, or
    to -1. Midside nodes are asked for only if the set has some, since it may list corners alone.
    """
    if not contents.point_sets:
        return {}
    facets, corners, midside_nodes = _boundary_faces(mesh, contents, rank, renumbered)
    is_midside = np.zeros(len(renumbered), dtype=bool)
    is_midside[midside_nodes[midside_nodes >= 0]] = True
    is_midside &= renumbered < 0  # on a collapsed edge, the midside node is a corner
    groups = {}
    for name, nodes in contents.point_sets.items():
        is_covered = np.isin(corners, renumbered[nodes]).all(axis=1)
        if is_midside[nodes].any():
            is_covered &= np.isin(midside_nodes, np.append(nodes, -1)).all(axis=1)
        groups[name] = mesh.facets[np.unique(facets[is_covered])]
    return groups


def _boundary_faces(
    mesh: Mesh, contents: Contents, rank: Indices, renumbered: Indices
) -> tuple[Indices, Indices, Indices]:
    """Return the boundary facets (b,), with the nodes of the face that each was cut from.

    The corners (b, 4) are points of the mesh, and are repeated to fill their rows. The midside
    nodes (b, 4) are points of the file, and their rows are filled with -1.
    """
    on_boundary = np.isin(renumbered, mesh.facets[mesh.boundary])
    simplices, corners, midside_nodes = [], [], []
    for block in contents.of_dim(mesh.dim):
        for face in block.shape.faces:
            cells = np.flatnonzero(on_boundary[block.vertices[:, face]].all(axis=1))
            pieces, parents = split_facets(block.vertices[cells][:, face], rank)
            cells = cells[parents]
            simplices.append(pieces)
            corners.append(block.vertices[cells][:, np.resize(face, MAX_FACE_CORNERS)])
            midside = np.full((len(cells), MAX_FACE_CORNERS), -1)
            edges = [edge for edge in block.midside_nodes if set(edge) <= set(face)]
            for column, edge in enumerate(edges):
                midside[:, column] = block.midside_nodes[edge][cells]
            midside_nodes.append(midside)
    facets = mesh.find_facets(renumbered[np.concatenate(simplices)])
    kept = np.isin(facets, mesh.boundary)
    return (
        facets[kept],
        renumbered[np.concatenate(corners)[kept]],
        np.concatenate(midside_nodes)[kept],
    )
