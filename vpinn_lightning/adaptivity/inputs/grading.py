"""The test functions that follow landmarks: graded at corners, and stretched along the rest."""

from collections.abc import Sequence
from dataclasses import replace

from vpinn_lightning.adaptivity.inputs.corners import coarse_near, corners_in_layers, strong_corners
from vpinn_lightning.adaptivity.inputs.edges import (
    edge_grading,
    edge_landmarks,
    edges_parted,
)
from vpinn_lightning.adaptivity.inputs.landmark import Landmark, named
from vpinn_lightning.adaptivity.inputs.layers import find_layers, layer_grading
from vpinn_lightning.config.schema import Config
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.lagrange import count_dofs
from vpinn_lightning.mesh.refine import MOST_DISTORTION
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.mesh.slicing import slice_mesh
from vpinn_lightning.policies.discretization import DISCRETIZATION
from vpinn_lightning.policies.inputs import INPUTS
from vpinn_lightning.problem.problem import Problem


def landmarks_of(problem: Problem) -> list[Landmark]:
    """Return the layers, the corners and the edges. Peaks are found later, on a finer mesh."""
    mesh = problem.mesh
    if (mesh.seams or mesh.joints is not None) and mesh.dim == 3:  # Slices would not match there.
        return []
    layers = find_layers(problem)
    corners = [*strong_corners(problem), *corners_in_layers(problem, layers)]
    return [*layers, *corners, *edge_landmarks(problem)]


def graded(
    tests: Discretization, landmarks: Sequence[Landmark], most_cells: int
) -> Discretization | None:
    """Return the tests on a mesh that follows the landmarks, or None if that has too many cells."""
    refiner, corners = Refiner(tests, most_cells), named("corner", landmarks)
    while refiner.bisect(coarse_near(refiner.current.mesh, corners)):
        pass
    if edges := named("edge", landmarks):
        refiner.take(edges_parted(refiner.current.mesh, edges))
    mesh = refiner.current.mesh
    gradings = [layer_grading(mesh, layer) for layer in named("layer", landmarks)]
    if edges:
        gradings.append(edge_grading(mesh, edges))
    if gradings:
        refiner.take(slice_mesh(mesh, gradings))
    mesh = refiner.current.mesh
    is_sound = mesh.distortions.max() <= max(MOST_DISTORTION, tests.mesh.distortions.max())
    return refiner.current if len(mesh) <= most_cells and is_sound else None


def with_affordable_degree(tests: Discretization, config: Config) -> Discretization:
    """Return the tests with the highest degree that keeps them within their budget."""
    mesh = tests.mesh
    degrees = range(INPUTS.test_degree[mesh.dim], 2, -1)
    degree = next((each for each in degrees if count_dofs(mesh, each) <= INPUTS.most_tests), 2)
    precision = 2 * degree + DISCRETIZATION.extra_precision[mesh.dim]
    if given := config.discretization.quadrature:
        degree, precision = min(degree, tests.degree), given
    return replace(tests, degree=degree, precision=precision, is_adapted=True)
