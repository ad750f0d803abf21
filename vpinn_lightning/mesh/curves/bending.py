"""Giving a mesh its curves, from edges that lie on quadrics and from polynomial displacements."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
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
