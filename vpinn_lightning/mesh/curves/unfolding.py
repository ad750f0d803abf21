"""Mending the cells that their curves have folded."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import describe_point
from vpinn_lightning.mesh.curves.bending import edges_of_facets, folded_cells, surface_facets
from vpinn_lightning.mesh.curves.fitting import straightened_inside
from vpinn_lightning.mesh.refine import Refinement, split_faces
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies.geometry import CURVES


def with_ears_split(mesh: Mesh) -> Mesh:
    """Return the mesh with a new vertex inside each folded cell that has all its own on surfaces.

    Where two of a cell's facets lie on one smooth surface, its angle between them is straight, and
    no finer curve helps. The edge that spans those two is halved, or else the cell itself is split.
    """
    for _ in range(CURVES.ear_rounds):
        facets = surface_facets(mesh)
        is_on_surface = np.isin(mesh.cells, mesh.facets[facets]).all(axis=1)
        if not len(cells := np.flatnonzero(folded_cells(mesh) & is_on_surface)):
            break
        edges, cell_edges = mesh.entities(2)
        spanning = np.setdiff1d(cell_edges[cells], edges_of_facets(mesh, facets))
        faces = edges[spanning] if len(spanning) else mesh.cells[cells]
        with np.errstate(all="ignore"):
            refinement = split_faces(mesh, faces, np.full(faces.shape[1], 1 / faces.shape[1]))
        if not np.isfinite(refinement.mesh.points).all() or _has_turned_over(refinement.mesh):
            break
        mesh = replace(straightened_inside(refinement.mesh), arrays=_carried(mesh, refinement))
    return mesh


def _has_turned_over(mesh: Mesh) -> bool:
    """Return whether the straight cell through some cell's true vertices is inside out."""
    straight = replace(mesh, curving=None)
    return bool((np.linalg.det(straight.jacobians) * np.linalg.det(mesh.jacobians) <= 0).any())


def _carried(mesh: Mesh, refinement: Refinement) -> dict[str, Array]:
    """Return a file's arrays on a refinement of its mesh."""
    fine, parents = refinement.mesh, refinement.parent_cells
    shares = mesh.flat.barycentric(fine.flat_points[fine.cells], parents)
    shares = np.round(shares * 12) / 12  # They are halves, thirds or quarters.
    return {
        name: values[parents]
        if values.shape[1] == 1
        else np.einsum("nij,nj->ni", shares, values[parents])
        for name, values in mesh.arrays.items()
    }


def unfolded(curve: Callable[[Indices], Mesh], notes: list[str]) -> Mesh:
    """Return a user's mesh with its curves, but for those that fold a cell. A note names those.

    `curve` gives that mesh with some of its edges, by their numbers, left straight.
    """
    straight = np.empty(0, dtype=np.int64)
    curved = curve(straight)
    if not (is_folded := folded_cells(curved)).any():
        return curved
    if not folded_cells(split := with_ears_split(curved)).any():
        return split
    where = describe_point(curved.points[curved.cells[is_folded.argmax()]].mean(axis=0))
    clause = f"{is_folded.sum()} cell(s), the first near {where}, would fold if they were curved, "
    clause += "so their sides stay straight"
    while is_folded.any():
        straight = np.union1d(straight, curved.entities(2)[1][is_folded])
        is_folded = folded_cells(curved := curve(straight))
    notes.append(f"{clause}. Mesh more finely there.")
    if curved.curving is None:
        return curved
    domain = replace(curved.curving.map, origin=f"{curved.curving.map.origin}, but {clause}")
    return replace(curved, curving=replace(curved.curving, map=domain))
