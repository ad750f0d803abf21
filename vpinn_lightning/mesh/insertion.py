"""Making a given point a vertex of a mesh, by a refinement that leaves no slivers around it.

The cells that hold the point are bisected until it lies well inside a face of theirs. That face is
then cut into a star at the point. Last, every cell that is large beside its distance from the point
is bisected, so that quadrature can follow a function with a pole there.
"""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.mesh.locate import rounding_error
from vpinn_lightning.mesh.refine import Refinement, bisect, inherit, lattice, split_faces
from vpinn_lightning.mesh.seams import face_orbits, vertex_orbits
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import OUTPUTS


def holding_cells(mesh: Mesh, point: Array, tolerance: float) -> Indices:
    """Return the cells that hold a point, or else the nearest if it is within `tolerance` of them.

    The tolerance is a fraction of the size of the mesh's coordinates. The cell that the point is
    deepest in comes first.
    """
    cells = np.arange(len(mesh))
    coordinates = mesh.barycentric(np.broadcast_to(point, (len(mesh), 1, mesh.dim)), cells)[:, 0]
    depths = (coordinates * mesh.heights).min(axis=1)
    nearest = min(depths.max(), 0.0)
    size, height = max(mesh.extent, np.abs(mesh.bounds).max()), mesh.heights[depths.argmax()].min()
    if np.isfinite(tolerance) and -nearest > min(tolerance * size, OUTPUTS.outside_share * height):
        return cells[:0]
    reach = _facet_reach(mesh, cells)
    holders = cells[(coordinates * mesh.heights >= 2 * (nearest - reach)).all(axis=1)]
    return holders[np.argsort(-depths[holders], kind="stable")]


def vertex_at(mesh: Mesh, point: Array) -> int:
    """Return the vertex that is nearest to a point, among those of the cell that holds it."""
    corners = mesh.cells[holding_cells(mesh, point, np.inf)[0]]
    return int(corners[np.linalg.norm(mesh.points[corners] - point, axis=1).argmin()])


def with_vertex_at(mesh: Mesh, point: Array) -> Refinement:
    """Return a refinement that has a vertex at a point of the mesh.

    A point that misses a vertex, an edge or a face by only a rounding of the mesh is moved onto it.
    One on a seam is inserted with its images.
    """
    holder = holding_cells(mesh, point, np.inf)[:1]
    true_point = point
    point = mesh.curving.preimages(point[None, None], holder)[0][0, 0] if mesh.curving else point
    # Nearness is by plain lengths, which bisection in a very stretched frame would hardly shorten.
    current, parents = replace(mesh.flat, frames=None), np.arange(len(mesh))
    least_share, most_cells = OUTPUTS.least_barycentric, len(mesh) + OUTPUTS.point_cells[mesh.dim]
    while True:
        face, shares = _face_holding(current, point)
        around = np.isin(current.cells, face).sum(axis=1) == len(face)
        if shares.min() >= least_share:
            break
        refinement = bisect(current, around)
        if not len(current) < len(refinement.mesh) <= most_cells:
            break
        current, parents = refinement.mesh, parents[refinement.parent_cells]
        least_share *= OUTPUTS.barycentric_relaxation

    is_new = len(face) > 1 or face[0] >= len(mesh.points)
    vertices = np.flatnonzero((orbit := vertex_orbits(current)) == orbit[face[0]])
    if len(face) > 1:
        faces = _images(current, face)
        vertices = len(current.points) + np.arange(len(faces))
        refinement = split_faces(current, faces, shares)
        current, parents = refinement.mesh, parents[refinement.parent_cells]
        is_new = len(faces) == 1
        current = _with_exact_vertex(current, int(vertices[0]), point) if is_new else current
    for _ in range(mesh.dim * OUTPUTS.most_grading_rounds):
        if not (
            marked := np.max([_is_too_near(current, int(vertex)) for vertex in vertices], axis=0)
        ).any():
            break
        refinement = bisect(current, marked)
        if not len(current) < len(refinement.mesh) <= most_cells:
            break
        current, parents = refinement.mesh, parents[refinement.parent_cells]
    refinement = inherit(mesh, current.points, current.cells, parents)
    if mesh.curving is None or not is_new:
        return refinement
    return replace(
        refinement, mesh=_with_exact_vertex(refinement.mesh, int(vertices[0]), true_point)
    )


def _with_exact_vertex(mesh: Mesh, vertex: int, point: Array) -> Mesh:
    """Return the mesh with a vertex at the very point that it misses by its last digits, if so."""
    points, gaps = mesh.points.copy(), np.abs(mesh.points[vertex] - point)
    is_rounding = gaps <= OUTPUTS.on_facet_roundings * np.spacing(np.abs(point))
    points[vertex, is_rounding] = point[is_rounding]
    return mesh.with_points(points)


def _images(mesh: Mesh, face: Indices) -> Indices:
    """Return a face and its images across the seams, with their vertices in corresponding order."""
    faces, vertex_orbit = mesh.entities(len(face))[0], vertex_orbits(mesh)
    orbit = face_orbits(mesh, len(face))
    twins = faces[orbit == orbit[(faces == face).all(axis=1)]]
    order = (vertex_orbit[twins][:, None] == vertex_orbit[face][:, None]).argmax(axis=2)
    return np.take_along_axis(twins, order, axis=1)


def _face_holding(mesh: Mesh, point: Array) -> tuple[Indices, Array]:
    """Return the vertices of the smallest face that holds a point, and its coordinates there."""
    cell = holding_cells(mesh, point, np.inf)[0]
    shares = mesh.barycentric(point[None, None], np.array([cell]))[0, 0]
    is_inside = shares * mesh.heights[cell] > _facet_reach(mesh, np.array([cell]))[0]
    is_inside[shares.argmax()] = True
    # The point goes to the face by the shortest way, which in a thin cell is not along an edge.
    corners = mesh.points[mesh.cells[cell, is_inside]]
    along = np.linalg.lstsq((corners[1:] - corners[0]).T, point - corners[0])[0]
    shares = np.append(1 - along.sum(), along).clip(0)
    return mesh.cells[cell, is_inside][shares > 0], shares[shares > 0] / shares.sum()


def _is_too_near(mesh: Mesh, vertex: int) -> Mask:
    """Return the cells that are seen under a wide angle from a vertex.

    Of a cell at the vertex, that is asked of the opposite facet.
    """
    center, is_at = mesh.points[vertex], mesh.cells == vertex
    near = np.flatnonzero(np.linalg.norm(mesh.centroids - center, axis=1) < 2 * mesh.diameters)
    others = np.where(is_at[near], np.roll(mesh.cells[near], 1, axis=1), mesh.cells[near])
    samples = mesh.place(others, lattice(mesh.dim, 2 * OUTPUTS.size_per_distance))
    distances = np.linalg.norm(samples - center, axis=-1).min(axis=1)
    corners = mesh.points[others]
    sizes = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max(axis=(1, 2))
    return np.isin(np.arange(len(mesh)), near[sizes > OUTPUTS.size_per_distance * distances])


def _facet_reach(mesh: Mesh, cells: Indices) -> Array:
    """Return the distance within which a point counts as on each facet (n, d + 1) of cells."""
    roundings = np.abs(mesh.normals[cells]) @ [rounding_error(ends) for ends in mesh.bounds.T]
    return OUTPUTS.on_facet * mesh.extent + OUTPUTS.on_facet_roundings * roundings
