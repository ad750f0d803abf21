"""The singular edges of a solid, and the vertices at which they meet."""

from collections.abc import Sequence

import numpy as np

from vpinn_lightning.adaptivity.inputs.landmark import Landmark
from vpinn_lightning.arrays import Array
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.refine import Refinement, split_faces
from vpinn_lightning.mesh.slicing import Grading
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.inputs import InputShape, ShapeKind
from vpinn_lightning.policies.inputs import INPUTS
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.edges import SingularEdge, find_edges


def edge_landmarks(problem: Problem, edges: Sequence[SingularEdge] | None = None) -> list[Landmark]:
    """Return the singular `edges` and then their vertices, or none if there are too many."""
    mesh, edges = problem.mesh, find_edges(problem) if edges is None else edges
    if not 0 < len(edges) <= INPUTS.most_edges:
        return []
    ends = np.array([edge.vertices[[0, -1]] for edge in edges])
    spans = np.diff(mesh.points[ends], axis=1)[:, 0]
    width, landmarks = INPUTS.edge_width * np.linalg.norm(spans, axis=1).min(), []
    locate = Locator(mesh)
    for edge, (start, end), span in zip(edges, mesh.points[ends], spans, strict=True):
        length = np.linalg.norm(span)
        axes = np.vstack([np.linalg.svd(span[None])[2][1:], span / length])
        step = width * axes[-1]
        # Where its line leaves the body, nothing has to mark the end.
        runs_on = locate(np.array([start - step, end + step])) >= 0
        limits = np.where(runs_on, length / width / 2, np.inf) * [-1, 1]
        shape = InputShape(
            ShapeKind.EDGE, (start + end) / 2, axes / width, edge.exponent, tuple(limits)
        )
        landmarks.append(Landmark("edge", shape, edge.vertices))
    for vertex in np.flatnonzero(np.bincount(ends.ravel()) > 1):
        shape = InputShape(
            ShapeKind.FOCUS, mesh.points[vertex], np.eye(3) / width, INPUTS.corner_exponent
        )
        landmarks.append(Landmark("vertex", shape, np.array([vertex])))
    return landmarks


def edge_grading(mesh: Mesh, edges: Sequence[Landmark]) -> Grading:
    """Return the cuts that stretch the cells along the edges, by the distance from the nearest."""
    distances = np.min([_distances(mesh, edge) for edge in edges], axis=0)
    return Grading(distances, np.array(INPUTS.edge_levels))


def edges_parted(mesh: Mesh, edges: Sequence[Landmark]) -> Refinement | None:
    """Return the refinement that halves each of the mesh's edges from one singular edge to another.

    The distance from the nearest is zero at both its ends, so no slice would cross it.
    """
    pairs = mesh.entities(2)[0]
    is_on = np.array([_distances(mesh, edge) < INPUTS.on_edge for edge in edges])[:, pairs]
    is_bridge = np.all(is_on.any(axis=0), axis=1) & ~np.any(is_on.all(axis=2), axis=0)
    return split_faces(mesh, pairs[is_bridge], np.full(2, 1 / 2)) if is_bridge.any() else None


def _distances(mesh: Mesh, edge: Landmark) -> Array:
    """Return how far each vertex is from an edge, in its widths."""
    offsets = edge.local(mesh.points)
    offsets[:, -1] -= offsets[:, -1].clip(*edge.shape.ends)
    return np.linalg.norm(offsets, axis=1)
