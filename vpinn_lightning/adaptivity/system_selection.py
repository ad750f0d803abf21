"""Choosing the mesh and the inputs of a system's network, by its rough finite-element solution.

The network gets the shapes of the singular corners and edges that hold the most error, and polar
coordinates about round holes. The mesh is graded at those, and refined until the rough solution is
accurate. The test functions, which have a higher degree, then see all that the network has to fit.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vpinn_lightning.adaptivity.inputs.edges import edge_landmarks
from vpinn_lightning.adaptivity.inputs.grading import graded
from vpinn_lightning.adaptivity.inputs.landmark import Landmark
from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.model_selection import ModelSelection
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.estimators.methods import trial_space
from vpinn_lightning.estimators.systems.hierarchical import (
    SystemEstimate,
    degree_within,
    estimate_system,
)
from vpinn_lightning.fem.lagrange import count_dofs
from vpinn_lightning.fem.systems.corners import singular_ridges
from vpinn_lightning.fem.systems.discretization import SystemDiscretization
from vpinn_lightning.fem.systems.norms import SystemNorms
from vpinn_lightning.mesh.refiner import refine_bulk
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.components.hole_sources import round_holes
from vpinn_lightning.models.initialization import new_model
from vpinn_lightning.models.inputs import InputShape, ShapeKind, shape_table
from vpinn_lightning.models.trial_spaces import Layout
from vpinn_lightning.policies.design import DESIGN
from vpinn_lightning.policies.geometry import CURVES
from vpinn_lightning.policies.inputs import INPUTS
from vpinn_lightning.policies.model import MODEL
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.problem.singularities.edges import joined_edges
from vpinn_lightning.problem.systems.system import System
from vpinn_lightning.training.formulation import WarmStart


class SystemSelection(ModelSelection):
    """Chooses the level of a system."""

    def _choose(self, first: Level) -> Level:
        tests, config = first.tests, first.config
        assert isinstance(tests, SystemDiscretization)
        if tests.test_count > SYSTEMS.most_tests[tests.mesh.dim]:
            return first
        takes_inputs = (
            config.model.derived_inputs is not False and first.module.formulation.outputs is None
        )
        landmarks = _landmarks(tests.problem)
        finer = graded(tests, landmarks, self.most_cells) if landmarks else tests
        if finer is None or not self._fits(finer.problem, SYSTEMS.rough_degree[tests.mesh.dim]):
            finer = tests
        finer = self._resolved(finer)
        self._landmarks = landmarks if takes_inputs else []
        if finer is tests and not self._landmarks:
            return first

        degree = degree_within(finer.problem, tests.degree, SYSTEMS.most_tests[tests.mesh.dim])
        precision = config.discretization.quadrature or tests.precision - 2 * (
            tests.degree - degree
        )
        finer = replace(finer, degree=degree, precision=precision, is_adapted=True)
        layout = Layout.of(finer, config.model, first.module.formulation.outputs)
        if self._landmarks:
            low, high = tests.mesh.bounds
            center, radius = (low + high) / 2, (high - low) / 2
            coordinates = InputShape(ShapeKind.LINEAR, center, np.diag(1 / radius))
            shapes = [coordinates, *(landmark.shape for landmark in self._landmarks)]
            layout = replace(layout, inputs=shape_table([shapes], center, radius))
        trial, network = trial_space(finer, config.model, layout), first.code.fresh_network()
        model = new_model(trial, config.training.seed, network)
        return first.like(config, finer, WarmStart(model, layout))

    def _resolved(self, tests: Any) -> Any:
        """Return the tests on a mesh that resolves the rough solution, as far as they may grow."""
        degree = SYSTEMS.rough_degree[tests.mesh.dim] + 1
        for _ in range(DESIGN.most_data_rounds):
            found = _rough_error(tests.problem)
            sizes = {"cells": len(tests.mesh), "local_neurons": 0}
            self.watch({"method": "rough finite elements", **sizes, "estimate": found.relative})
            if found.relative <= SYSTEMS.mesh_aim or is_time_up():
                break
            finer = tests.refined(refine_bulk(tests.mesh, found.cells, SYSTEMS.mesh_bulk))
            if not (len(tests.mesh) < len(finer.mesh) and self._fits(finer.problem, degree)):
                break
            tests = finer
        return tests

    def _fits(self, system: Any, degree: int) -> bool:
        mesh, unknowns = system.mesh, len(system.components)
        is_small = unknowns * count_dofs(mesh, degree) <= SYSTEMS.most_tests[mesh.dim]
        return is_small and len(mesh) <= self.most_cells


def _rough_error(system: System) -> SystemEstimate:
    """Return the estimated error of the rough solution, as if that had its Dirichlet data."""
    if "rough error" not in system.remembered:
        degree = SYSTEMS.rough_degree[system.mesh.dim] + 1
        system.remembered["rough error"] = estimate_system(
            system, SystemNorms.of(system).rough, degree
        )
    return system.remembered["rough error"]


def _landmarks(system: System) -> list[Landmark]:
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
    errors = _rough_error(system).cells

    def error_around(landmark: Landmark) -> float:
        return float(np.linalg.norm(errors[np.isin(mesh.cells, landmark.vertices).any(axis=1)]))

    least = SYSTEMS.least_share * np.linalg.norm(errors)
    felt = (each for each in found if error_around(each) > least)
    is_inexact = _rough_error(system).relative > SYSTEMS.rough_tolerance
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
