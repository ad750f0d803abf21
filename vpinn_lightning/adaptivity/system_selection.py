"""Choosing the mesh and the inputs of a system's network, by its rough finite-element solution.

The network gets the shapes of the singular corners and edges that hold the most error, and polar
coordinates about round holes. The mesh is graded at those, and refined until the rough solution is
accurate. The test functions, which have a higher degree, then see all that the network has to fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from vpinn_lightning.adaptivity.inputs.edges import edge_landmarks
from vpinn_lightning.adaptivity.inputs.grading import graded
from vpinn_lightning.adaptivity.inputs.landmark import Landmark
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.model_selection import ModelSelection
from vpinn_lightning.arrays import Array
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.estimators.systems.hierarchical import (
    estimate_system,
)
from vpinn_lightning.fem.lagrange import count_dofs
from vpinn_lightning.fem.systems.corners import singular_ridges
from vpinn_lightning.fem.systems.discretization import SystemDiscretization
from vpinn_lightning.fem.systems.norms import SystemNorms
from vpinn_lightning.fem.systems.spaces import degree_within
from vpinn_lightning.mesh.refiner import refine_bulk
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.components.hole_sources import round_holes
from vpinn_lightning.models.inputs import InputShape, ShapeKind, shape_table
from vpinn_lightning.models.trial_spaces import Layout
from vpinn_lightning.policies.design import DESIGN
from vpinn_lightning.policies.geometry import CURVES
from vpinn_lightning.policies.inputs import INPUTS
from vpinn_lightning.policies.model import MODEL
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.problem.singularities.edges import joined_edges
from vpinn_lightning.problem.systems.system import System


class RoughError(NamedTuple):
    """How far the rough solution is from resolved: on each cell, and as a fraction of its size."""

    cells: Array
    relative: float


class SystemSelection(ModelSelection):
    """Chooses the level of a system."""

    policy: Any = SYSTEMS
    """This has the `mesh_aim` and the `most_tests`."""

    def _choose(self, first: Level) -> Level:
        tests = first.tests
        assert isinstance(tests, SystemDiscretization)
        finer, landmarks = tests, []
        if len(tests.mixed.owners) <= self.policy.most_tests[tests.mesh.dim]:
            landmarks = _landmarks(tests.problem, self._rough_error(tests.problem))
            finer = self._refined(tests, landmarks)
        self._landmarks = [
            _no_sharper(each, finer.mesh) for each in landmarks if first.takes_inputs
        ]
        return self._level(first, finer)

    def _refined(self, tests: Any, landmarks: Sequence[Landmark]) -> Any:
        """Return the tests on a mesh that is graded at the landmarks and resolves the solution."""
        dim, least = tests.mesh.dim, self._degrees(tests)[0]
        finer = graded(tests, landmarks, self.most_cells) if landmarks else tests
        if finer is None or not self._fits(finer.problem, least):
            room = self.policy.most_tests[dim] / len(tests.with_degree(least).mixed.owners)
            finer = (
                graded(tests, landmarks, int(min(room * len(tests.mesh), self.most_cells))) or tests
            )
        return self._resolved(finer)

    def _degrees(self, tests: Any) -> tuple[int, int]:
        """Return the test degrees that grading, and then refining, must leave room for."""
        rough = SYSTEMS.rough_degree[tests.mesh.dim]
        return rough, rough + 1

    def _level(self, first: Level, finer: Any) -> Level:
        """Return the level that has a new model on some tests, with the landmarks' inputs."""
        tests, config = first.tests, first.config
        if finer is tests and not self._landmarks:
            return first
        degree = (
            degree_within(finer.problem, tests.degree, self.policy.most_tests[tests.mesh.dim])
            if finer.mesh is not tests.mesh
            else tests.degree
        )
        precision = config.discretization.quadrature or tests.precision - 2 * (
            tests.degree - degree
        )
        finer = replace(finer, degree=degree, precision=precision, is_adapted=True)
        layout = Layout.of(finer, config.model, first.module.formulation.outputs)
        return first.renewed(config, finer, replace(layout, inputs=self._inputs(first, finer)))

    def _inputs(self, first: Level, tests: Any) -> Array | None:
        """Return the table of the network's inputs, or None if it has only its coordinates."""
        return input_table([landmark.shape for landmark in self._landmarks], tests.bounds)

    def _rough_error(self, system: Any) -> RoughError:
        """Return the estimated error of the rough solution, as if that had its Dirichlet data."""
        if "rough error" not in system.remembered:
            degree = SYSTEMS.rough_degree[system.mesh.dim] + 1
            found = estimate_system(system, SystemNorms.of(system).rough, degree)
            system.remembered["rough error"] = RoughError(found.cells, found.relative)
        return cast(RoughError, system.remembered["rough error"])

    def _resolved(self, tests: Any) -> Any:
        """Return the tests on a mesh that resolves the rough solution, as far as they may grow."""
        degree = self._degrees(tests)[1]
        for _ in range(DESIGN.most_data_rounds):
            found = self._rough_error(tests.problem)
            sizes = {"cells": len(tests.mesh), "local_neurons": 0}
            self.watch({"method": "rough finite elements", **sizes, "estimate": found.relative})
            if found.relative <= self.policy.mesh_aim or is_time_up():
                break
            finer = tests.refined(refine_bulk(tests.mesh, found.cells, SYSTEMS.mesh_bulk))
            if not (len(tests.mesh) < len(finer.mesh) and self._fits(finer.problem, degree)):
                break
            tests = finer
        return tests

    def _fits(self, system: Any, degree: int) -> bool:
        mesh, unknowns = system.mesh, len(system.components)
        is_small = unknowns * count_dofs(mesh, degree) <= self.policy.most_tests[mesh.dim]
        return is_small and len(mesh) <= self.most_cells


def input_table(shapes: Sequence[InputShape], bounds: Array) -> Array | None:
    """Return the table of the coordinates and of some shapes, which may leave out the time."""
    if not shapes:
        return None
    center, radius = bounds.mean(axis=0), np.ptp(bounds, axis=0) / 2
    table = [InputShape(ShapeKind.LINEAR, center, np.diag(1 / radius))]
    for shape in shapes:
        more = 0, len(center) - len(shape.origin)
        table.append(
            shape._replace(
                origin=np.pad(shape.origin, more), matrix=np.pad(shape.matrix, [(0, 0), more])
            )
        )
    return shape_table([table], center, radius)


def _landmarks(system: System, error: RoughError) -> list[Landmark]:
    """Return the corners, the edges and the holes that have the most error around them."""
    mesh, (ridges, exponents) = system.mesh, singular_ridges(system)
    is_strong = exponents < MODEL.slight_exponent
    if mesh.dim == 3:
        edges = [] if mesh.seams else joined_edges(mesh, ridges[is_strong], exponents[is_strong])
        found = edge_landmarks(system, edges)
    else:
        powers = dict(
            zip(ridges[is_strong, 0].tolist(), exponents[is_strong].tolist(), strict=True)
        )
        found = _corners(
            mesh, powers | dict.fromkeys([*system.jump_vertices, *system.rounded_jumps], 0.0)
        )
    found += _holes(mesh)
    errors = error.cells

    def error_around(landmark: Landmark) -> float:
        return float(np.linalg.norm(errors[np.isin(mesh.cells, landmark.vertices).any(axis=1)]))

    least = SYSTEMS.least_share * np.linalg.norm(errors)
    felt = (each for each in found if error_around(each) > least)
    is_inexact = error.relative > SYSTEMS.rough_tolerance
    return sorted(felt, key=error_around, reverse=True)[: SYSTEMS.most_landmarks * is_inexact]


def _corners(mesh: Mesh, exponents: Mapping[int, float]) -> list[Landmark]:
    """Return a landmark at each of some vertices, whose inputs have its own exponent."""
    points, landmarks = mesh.points[list(exponents)], []
    for (vertex, exponent), point in zip(exponents.items(), points, strict=True):
        gaps = np.linalg.norm(points - point, axis=1)
        gap = gaps[gaps > INPUTS.flatness * mesh.extent].min(initial=mesh.extent)
        matrix = np.eye(mesh.dim) / (SYSTEMS.corner_width * gap)
        shape = InputShape(ShapeKind.FOCUS, point, matrix, exponent)
        landmarks.append(Landmark("corner", shape, np.array([vertex])))
    return landmarks


def _holes(mesh: Mesh) -> list[Landmark]:
    """Return a landmark for each round hole, whose inputs are log-polar coordinates."""
    landmarks = []
    for _, quadric in round_holes(mesh, np.zeros(len(mesh), dtype=np.int64)):
        axes = quadric.semi_axes
        matrix = axes / (axes**2).sum(axis=1, keepdims=True) / SYSTEMS.hole_width
        is_on_it = np.abs(quadric.distances(mesh.points)) <= CURVES.fitted_precision * mesh.extent
        shape = InputShape(ShapeKind.FOCUS, quadric.centre, matrix, 0.0)
        landmarks.append(Landmark("hole", shape, np.flatnonzero(is_on_it)))
    return landmarks


def _no_sharper(landmark: Landmark, mesh: Mesh) -> Landmark:
    """Return a corner that is rounded off enough for its cells, or a network would hide in them."""
    if landmark.name != "corner":
        return landmark
    size = mesh.diameters[np.isin(mesh.cells, landmark.vertices).any(axis=1)].max()
    factor = min(landmark.width / (SYSTEMS.least_corner_width * size), 1)
    return replace(landmark, shape=landmark.shape._replace(matrix=factor * landmark.shape.matrix))
