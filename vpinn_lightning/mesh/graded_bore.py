"""Grading a hollow body of revolution towards its bore, where a solution goes as log r.

Bisection would need as many cells as the bore is thin, since it also shortens them along the axis.
So the cells are cut along cylinders instead, whose radii grow geometrically.
"""

import numpy as np

from vpinn_lightning.mesh.edges import split_edges
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CERTIFICATE


def graded_towards_axis(mesh: Mesh, most_cells: float) -> Refinement | None:
    """Return a refinement that follows log r, or None if the mesh does or cannot afford to."""
    radii, ratio = mesh.points[mesh.cells, 0], CERTIFICATE.radius_ratio
    if not mesh.is_revolved or mesh.is_on_axis.any() or (mesh.seams and mesh.dim > 1):
        return None
    is_coarse = radii.max(axis=1) > ratio**2 * radii.min(axis=1)
    if not is_coarse.any():
        return None
    radius, outermost = radii[is_coarse].min(), radii[is_coarse].max()
    whole = Refinement(mesh, np.arange(len(mesh)), np.arange(len(mesh.facets)))
    for cut in radius * ratio ** np.arange(int(np.log(outermost / radius) / np.log(ratio)))[:0:-1]:
        edges = whole.mesh.entities(2)[0]
        starts, ends = whole.mesh.flat_points[edges].swapaxes(0, 1)
        low, high = np.sort([starts[:, 0], ends[:, 0]], axis=0)
        rows = np.flatnonzero((low * ratio**0.5 < cut) & (cut * ratio**0.5 < high))
        if not len(rows):
            continue
        rows = rows[np.argsort(-np.linalg.norm(ends - starts, axis=1)[rows], kind="stable")]
        is_inwards = starts[rows, :1] > ends[rows, :1]
        inner, outer = np.where(is_inwards, [ends[rows], starts[rows]], [starts[rows], ends[rows]])
        points = inner + (cut - inner[:, :1]) / (outer - inner)[:, :1] * (outer - inner)
        step = split_edges(whole.mesh, edges[rows], points)
        facets = np.where(step.parent_facets >= 0, whole.parent_facets[step.parent_facets], -1)
        whole = Refinement(step.mesh, whole.parent_cells[step.parent_cells], facets)
    return whole if len(mesh) < len(whole.mesh) <= most_cells else None
