"""Opening a mesh along facets inside it, so that they become the two faces of a slit."""

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.mesh.refine import Refinement, split_faces, with_groups
from vpinn_lightning.mesh.topology import Mesh


def opened(mesh: Mesh, facets: Indices) -> list[Refinement]:
    """Return the steps by which each of some interior facets becomes two facets of the boundary.

    A vertex gets a copy for each fan of cells that those facets part around it. A facet with all of
    its vertices on the rim would stay closed, and so is first given one more.
    """
    steps = []
    is_parted = np.bincount(mesh.fans(facets)[1]) > 1
    if len(closed := facets[~is_parted[mesh.facets[facets]].any(axis=1)]):
        steps.append(split_faces(mesh, mesh.facets[closed], np.full(mesh.dim, 1 / mesh.dim)))
        mesh, facets = steps[0].mesh, np.flatnonzero(np.isin(steps[0].parent_facets, facets))
    fans, vertex_of_fan = mesh.fans(facets)
    is_copy = np.ones(len(vertex_of_fan), dtype=bool)
    is_copy[np.unique(vertex_of_fan, return_index=True)[1]] = False
    cells = np.where(is_copy, len(mesh.points) - 1 + np.cumsum(is_copy), vertex_of_fan)[fans]
    fine = Mesh(np.vstack([mesh.flat_points, mesh.flat_points[vertex_of_fan[is_copy]]]), cells)
    parent_facets = np.empty(len(fine.facets), dtype=np.int64)
    parent_facets[fine.cell_facets] = np.take_along_axis(mesh.cell_facets, cells.argsort(axis=1), 1)
    return [*steps, with_groups(mesh, Refinement(fine, np.arange(len(mesh)), parent_facets))]
