"""The straight edges of a solid along which the solution's gradient is unbounded.

Across an edge, the solution behaves as it does at a corner or a junction in the plane (Dauge,
1988). So the cells around it are projected on the plane across it, and `junctions.py` gives the
exponent.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.mesh.locate import rounding_error
from vpinn_lightning.mesh.topology import Mesh, local_entities, unique_rows
from vpinn_lightning.policies.geometry import CUTTING
from vpinn_lightning.policies.model import MODEL
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.junctions import angular_modes, fan_around


class SingularEdge(NamedTuple):
    """A straight edge by its `vertices` from end to end, with the least exponent across it."""

    vertices: Indices
    exponent: float


class Wedge(NamedTuple):
    """The cells about a vertex of a plane mesh, or about an edge of a solid one, anticlockwise."""

    cells: Indices
    angles: Array
    """The increasing angles of their sides."""

    sides: Indices
    """Its first and its last facet. It has none if it closes on itself."""

    plane: Array
    """The two axes (2, d) in which the angles are taken."""

    @classmethod
    def about(cls, mesh: Mesh, ridge: Indices) -> "Wedge | None":
        """Return the wedge about one vertex or two, or None if two bodies touch there."""
        cells = np.flatnonzero(np.isin(mesh.cells, ridge).sum(axis=1) == len(ridge))
        rim, pairs = np.unique(
            mesh.cells[cells][~np.isin(mesh.cells[cells], ridge)], return_inverse=True
        )
        if len(rim) > len(cells) + 1:
            return None
        if mesh.dim == 2:
            return cls(*fan_around(mesh, ridge[0]), np.eye(2))
        plane = np.linalg.svd(np.diff(mesh.points[ridge], axis=0))[2][1:]
        points = np.vstack([(mesh.points[rim] - mesh.points[ridge[0]]) @ plane.T, [0, 0]])
        section = Mesh(
            points, np.column_stack([pairs.reshape(-1, 2), np.full(len(cells), len(rim))])
        )
        order, angles, sides = fan_around(section, len(rim))
        facets = np.array([[*ridge, rim[vertex]] for vertex in section.facets[sides, 0]])
        return cls(cells[order], angles, mesh.find_facets(facets) if len(sides) else sides, plane)


def find_edges(problem: Problem) -> list[SingularEdge]:
    """Return the singular edges of a solid. A faceted body, which has very many, gets none."""
    if problem.mesh.dim != 3 or len(ridges := find_ridges(problem)) > MODEL.most_ridges:
        return []
    exponents = np.array([_exponent(problem, ends) for ends in ridges])
    is_strong = exponents < MODEL.slight_exponent
    return joined_edges(problem.mesh, ridges[is_strong], exponents[is_strong])


def joined_edges(mesh: Mesh, ridges: Indices, exponents: Array) -> list[SingularEdge]:
    """Return the straight lines that some edges (m, 2) of a mesh make up."""
    directions = np.diff(mesh.points[ridges], axis=1)[:, 0]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    meet = (ridges[:, None, :, None] == ridges[None, :, None]).any(axis=(2, 3))
    goes_on = meet & (np.abs(directions @ directions.T) > 1 - CUTTING.tangent_tolerance)
    count, labels = connected_components(goes_on)
    edges = []
    for members in (labels == label for label in range(count)):
        vertices = np.unique(ridges[members])
        order = np.argsort(mesh.points[vertices] @ directions[members.argmax()])
        edges.append(SingularEdge(vertices[order], float(exponents[members].min())))
    return edges


def find_ridges(problem: Problem) -> Indices:
    """Return the straight edges (m, 2) where the boundary or an interface bends, forks or
    changes."""
    mesh = problem.mesh
    facets = np.setdiff1d(np.union1d(mesh.boundary, problem.interfaces), mesh.twin_facets)
    edges, numbers = unique_rows(mesh.facets[facets][:, local_entities(2, 2)].reshape(-1, 2))
    cells, sides = (array[facets] for array in mesh.facet_sides)
    middles = mesh.place(mesh.facets[facets], (1 - np.eye(3)) / 2)
    normals = np.broadcast_to(mesh.normals_at(middles, cells, sides), middles.shape).reshape(-1, 3)
    counts, is_held = np.bincount(numbers), np.isin(facets, problem.dirichlet_facets).repeat(3)
    spread = scatter_sum(
        numbers, (normals[:, :, None] * normals[:, None]).reshape(-1, 9), len(edges)
    )
    squared_cosines = (spread**2).sum(axis=1) / 2 - 1
    bends = squared_cosines < np.cos(CUTTING.corner_angle) ** 2
    edges = edges[(counts > 2) | ((counts == 2) & (bends | (np.bincount(numbers, is_held) == 1)))]
    gaps = mesh.simplices(edges).centres - mesh.points[edges].mean(axis=1)
    return edges[np.abs(gaps).max(axis=1) <= rounding_error(mesh.bounds)]


def _exponent(problem: Problem, ends: Indices) -> float:
    """Return the least exponent across an edge of the mesh that is no integer, or infinity."""
    if (wedge := Wedge.about(problem.mesh, ends)) is None:
        return np.inf
    is_dirichlet = np.isin(wedge.sides, problem.dirichlet_facets) if len(wedge.sides) else None
    middle = np.tile(problem.mesh.points[ends].mean(axis=0), (len(wedge.cells), 1, 1))
    diffusions = problem.diffusion(middle, wedge.cells).mean_eigenvalue[:, 0]
    modes = angular_modes(wedge.angles, diffusions, is_dirichlet)
    return modes[0].exponent if modes else np.inf
