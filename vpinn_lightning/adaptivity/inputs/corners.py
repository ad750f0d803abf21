"""The corners and the junctions of a plane domain at which the gradient is unbounded.

Their leading terms are the model's singular functions. The inputs let a network follow the rest,
which changes on every scale between the corner and its neighbours.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from vpinn_lightning.adaptivity.inputs.landmark import Landmark
from vpinn_lightning.arrays import Mask
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.inputs import InputShape, ShapeKind
from vpinn_lightning.policies.inputs import INPUTS
from vpinn_lightning.policies.model import MODEL
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.corners import find_corners
from vpinn_lightning.problem.singularities.junctions import find_junctions


def strong_corners(problem: Problem) -> list[Landmark]:
    """Return those that are not slight, unless they are few enough for one network."""
    slight = MODEL.slight_exponent  # as at the corners of a polygon that stands for a curve
    found = [c.vertex for c in find_corners(problem) if c.has_jump or c.exponent(1) < slight]
    found += [j.vertex for j in find_junctions(problem) if j.modes[0].exponent < slight]
    vertices = list(dict.fromkeys(found))
    if len(vertices) < INPUTS.fewest_corners:
        return []
    points = problem.mesh.points[vertices]
    gaps = KDTree(points).query(points, k=2)[0][:, 1].clip(INPUTS.flatness * problem.mesh.extent)
    return [
        Landmark(
            "corner",
            InputShape(
                ShapeKind.FOCUS,
                point,
                np.eye(2) / (INPUTS.corner_width * gap),
                INPUTS.corner_exponent,
            ),
            np.array([vertex]),
        )
        for vertex, point, gap in zip(vertices, points, gaps, strict=True)
    ]


def coarse_near(mesh: Mesh, corners: Sequence[Landmark]) -> Mask:
    """Return the cells that are too large for their distance from a corner."""
    allowed = np.full(len(mesh), np.inf)
    for corner in corners:
        distances = np.linalg.norm(mesh.points - corner.shape.origin, axis=1)[mesh.cells].min(
            axis=1
        )
        least = INPUTS.corner_cell / INPUTS.corner_width * corner.width
        allowed = np.minimum(allowed, least + INPUTS.cell_per_distance * distances)
    return mesh.diameters > allowed


def corners_in_layers(problem: Problem, layers: Sequence[Landmark]) -> list[Landmark]:
    """Return the strong corners of walls that have layers. Those set their scale."""
    landmarks = []
    for corner in find_corners(problem):
        widths = [layer.width for layer in layers if corner.vertex in layer.vertices]
        if widths and corner.is_strong:
            matrix = np.eye(2) / (INPUTS.width_in_layer * min(widths))
            shape = InputShape(ShapeKind.FOCUS, problem.mesh.points[corner.vertex], matrix, 0.0)
            landmarks.append(Landmark("vertex", shape, np.array([corner.vertex])))
    return landmarks
