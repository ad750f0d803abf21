"""Giving a mesh its curves, from edges that lie on quadrics and from polynomial displacements."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.errors import describe_point
from vpinn_lightning.mesh.curves.bends import (
    Bend,
    PolynomialBend,
    QuadricBend,
    exponents,
    lattice_nodes,
    monomials,
)
from vpinn_lightning.mesh.curves.curving import Curving
from vpinn_lightning.mesh.curves.domain_map import DomainMap
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.curves.simplices import STRAIGHT
from vpinn_lightning.mesh.locate import rounding_error
from vpinn_lightning.mesh.topology import Mesh, local_entities, unique_rows
from vpinn_lightning.policies.geometry import CURVES

Arcs = Sequence[tuple[Quadric, Indices]]
"""Quadrics, each with the numbers of the mesh's edges that follow it."""


def bent(
    mesh: Mesh,
    arcs: Arcs = (),
    displacements: Array | None = None,
    *,
    origin: str,
    distance: float = 0.0,
) -> Mesh:
    """Return the mesh with these curves in place of any that it has. They may fold its cells.

    `displacements` (cells, nodes, d) gives a polynomial on each cell by its `lattice_nodes`.
    """
    mesh = replace(mesh, curving=None)
    layers = _quadric_layers(mesh, arcs)
    is_root = np.any([np.zeros(len(mesh)), *(chords.any(axis=(1, 2)) for _, chords in layers)], 0)
    if displacements is not None:
        is_root |= displacements.any(axis=(1, 2))
    if not is_root.any():
        return mesh
    bends: list[Bend] = [QuadricBend(arms[is_root], chords[is_root]) for arms, chords in layers]
    if displacements is not None and displacements.any():
        bends.append(PolynomialBend.through(displacements[is_root]))
    quadrics = [quadric for quadric, edges in arcs if len(edges)]
    domain = DomainMap(mesh.points[mesh.cells[is_root]], bends, quadrics, distance, origin)
    roots = np.where(is_root, np.cumsum(is_root) - 1, STRAIGHT)
    return replace(mesh, curving=Curving(domain, roots, mesh.points))


def folded_cells(mesh: Mesh) -> Mask:
    """Return the cells on which the map is not proved to be invertible, with some room to spare."""
    with np.errstate(all="ignore"):
        return ~(replace(mesh, is_revolved=False).stretch_bounds.least > CURVES.least_stretch)


def bent_where_possible(
    mesh: Mesh, arcs: Arcs, on_edges: Array, notes: list[str], origin: str
) -> Mesh:
    """Return the mesh with some curves, but for those that would fold a cell. A note names those.

    `on_edges` (edges, nodes, d) has a polynomial displacement of every edge.
    """
    cell_edges, degree = mesh.entities(2)[1], on_edges.shape[1] - 1
    is_dropped, first = np.zeros(len(on_edges), dtype=bool), None
    while True:
        kept = np.flatnonzero(~is_dropped & on_edges.any(axis=(1, 2)))
        displacements = blended(mesh, degree, {2: (kept, on_edges[kept])}) if len(kept) else None
        followed = [(quadric, edges[~is_dropped[edges]]) for quadric, edges in arcs]
        curved = bent(mesh, followed, displacements, origin=origin)
        if not (is_folded := folded_cells(curved)).any():
            break
        is_dropped[cell_edges[is_folded]] = True
        first = first or (int(is_folded.sum()), mesh.centroids[is_folded.argmax()])
    if first is None:
        return curved
    clause = (
        f"{first[0]} cell(s), the first near {describe_point(first[1])}, would fold if they were "
        "curved, so their sides stay straight"
    )
    notes.append(f"{clause}. Mesh more finely there.")
    return bent(mesh, followed, displacements, origin=f"{origin}, but {clause}")


def _quadric_layers(mesh: Mesh, arcs: Arcs) -> list[tuple[Array, Array]]:
    """Return the fields of `QuadricBend`s on all cells, one for each quadric that a cell can
    have."""
    size, local = mesh.dim + 1, np.array(local_entities(mesh.dim, 2))
    cell_edges, used = mesh.entities(2)[1], np.zeros(len(mesh), dtype=np.int64)
    layers: list[tuple[Array, Array]] = []
    for quadric, edges in arcs:
        is_arc = np.isin(cell_edges, edges)
        cells = np.flatnonzero(is_arc.any(axis=1))
        corners = mesh.points[mesh.cells[cells]]
        spans = (corners[:, local[:, 0]] - corners[:, local[:, 1]]) @ quadric.matrix.T
        squares = (spans**2).sum(axis=2) * is_arc[cells]
        while len(layers) <= used[cells].max(initial=-1):
            layers.append(
                (np.zeros((len(mesh), size, mesh.dim)), np.zeros((len(mesh), size, size)))
            )
        for number, (arms, chords) in enumerate(layers):
            rows = used[cells] == number
            arms[cells[rows]] = (corners[rows] - quadric.centre) @ quadric.projection.T
            for i, j in (local.T, local.T[::-1]):
                chords[cells[rows, None], i, j] = squares[rows]
        used[cells] += 1
    return layers


def blended(mesh: Mesh, degree: int, given: Mapping[int, tuple[Indices, Array]]) -> Array:
    """Return the `displacements` of all cells that extend those of some edges and faces.

    `given` has, under each number of vertices, the numbers (m,) of such faces and the displacements
    (m, nodes, d) at their `lattice_nodes`. An edge's is l_a l_b times a polynomial, which is
    continued across the cell as a constant (Szabo and Babuska, 1991), and so is what the edges
    leave of a face's.
    """
    nodes = exponents(mesh.dim, degree)
    total = np.zeros((len(mesh), len(nodes), mesh.dim))
    for size, (numbers, values) in sorted(given.items()):
        faces, cell_faces = mesh.entities(size)
        rows = np.full(len(faces), -1)
        rows[numbers] = np.arange(len(numbers))
        inner = values[:, (exponents(size - 1, degree) > 0).all(axis=1)]
        for place, face in enumerate(local_entities(mesh.dim, size) if size <= degree else ()):
            cells = np.flatnonzero(rows[cell_faces[:, place]] >= 0)
            is_inner = ((nodes > 0) == np.isin(range(mesh.dim + 1), face)).all(axis=1)
            left = inner[rows[cell_faces[cells, place]]] - total[cells][:, is_inner]
            total[cells] += _extension(mesh.dim, degree, face) @ left
    return total


@cache
def _extension(dim: int, degree: int, face: tuple[int, ...]) -> Array:
    """Return the matrix from values at the inner nodes of a face to those at all of a cell's."""
    on_face = lattice_nodes(dim, degree)[:, face]
    projected = on_face + (1 - on_face.sum(axis=1, keepdims=True)) / len(face)
    basis = on_face.prod(axis=1, keepdims=True) * monomials(projected, degree - len(face))
    is_inner = (on_face > 0).all(axis=1) & np.isclose(on_face.sum(axis=1), 1)
    return basis @ np.linalg.inv(basis[is_inner])


def edges_of_facets(mesh: Mesh, facets: Indices) -> Indices:
    """Return the numbers (m, k) of the edges of some facets, in the order of `local_entities`."""
    cells, sides = (array[facets] for array in mesh.facet_sides)
    local = np.array(local_entities(mesh.dim, 2))
    places = np.array([np.flatnonzero((local != side).all(axis=1)) for side in range(mesh.dim + 1)])
    return mesh.entities(2)[1][cells[:, None], places[sides]]


def curved_facets(mesh: Mesh, facets: Indices) -> Indices:
    """Return those of some facets that do not lie in a plane, or on a straight line."""
    if mesh.curving is None or not len(facets):
        return facets[:0]
    return facets[off_their_planes(mesh, facets) > CURVES.roundings * rounding_error(mesh.bounds)]


def off_their_planes(mesh: Mesh, facets: Indices) -> Array:
    """Return how far some facets are from the planes through their vertices, by samples."""
    points = mesh.place(mesh.facets[facets], lattice_nodes(mesh.dim - 1, 3))
    corners = mesh.points[mesh.facets[facets]]
    normals = np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, -1]
    return np.abs(np.einsum("nqd,nd->nq", points - corners[:, :1], normals)).max(axis=1)


def surface_facets(mesh: Mesh) -> Indices:
    """Return the facets that have a meaning: on the boundary, in a group, or between two groups."""
    memberships = [np.isin(np.arange(len(mesh)), group) for group in mesh.cell_groups.values()]
    kinds = unique_rows(np.column_stack([np.zeros(len(mesh)), *memberships]))[1]
    between = mesh.cell_facets[kinds[mesh.neighbours] != kinds[:, None]]
    grouped = mesh.find_facets(np.vstack([mesh.facets[:0], *mesh.facet_groups.values()]))
    return np.unique(np.concatenate([mesh.boundary, between, grouped[grouped >= 0]]))


def straightened_inside(mesh: Mesh, more: Arcs = (), *, origin: str = "") -> Mesh:
    """Return a mesh with the same vertices and surfaces, whose other edges are straight.

    Its own cells are then its roots. It also follows any `more` quadrics.
    """
    if mesh.curving is None:
        return bent(mesh, more, origin=origin)
    domain, edges = mesh.curving.map, mesh.entities(2)[0]
    shapes = mesh.simplices(edges)
    candidates, points = shapes.curved, shapes[shapes.curved].place(lattice_nodes(1, 2))
    reach = CURVES.on_quadric * mesh.extent + CURVES.roundings * rounding_error(mesh.bounds)
    arcs = []
    for quadric in domain.quadrics:
        is_on = (np.abs(quadric.distances(points)) <= reach).all(axis=1)
        arcs.append((quadric, candidates[is_on]))
        candidates, points = candidates[~is_on], points[~is_on]
    taken = np.concatenate([candidates[:0], *(numbers for _, numbers in arcs)])
    arcs += [(quadric, np.setdiff1d(numbers, taken)) for quadric, numbers in more]
    displacements = _polynomial_surfaces(mesh, domain)
    return bent(mesh, arcs, displacements, origin=domain.origin, distance=domain.distance)


def _polynomial_surfaces(mesh: Mesh, domain: DomainMap) -> Array | None:
    """Return the displacements that keep what a polynomial bend does to the mesh's surfaces."""
    bends = [bend for bend in domain.bends if isinstance(bend, PolynomialBend)]
    if not bends:
        return None
    degree, facets, given = bends[0].degree, surface_facets(mesh), {}
    faces = {mesh.dim: facets, 2: np.unique(edges_of_facets(mesh, facets))}
    for size, numbers in faces.items():
        shapes = mesh.simplices(mesh.entities(size)[0][numbers])
        shapes, nodes = (
            replace(shapes, map=replace(domain, bends=bends)),
            lattice_nodes(size - 1, degree),
        )
        displacements = shapes.place(nodes) - nodes @ shapes.corners
        given[size] = numbers, displacements * (np.abs(displacements) > rounding_error(mesh.bounds))
    return blended(mesh, degree, given)
