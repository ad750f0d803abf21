"""Choosing the windows of time and their networks' inputs, by the rough solution.

The mesh and the corners are chosen as for a steady system. A window that begins with ever shorter
steps has an *onset*, as a quench or a switch gives. Its network then gets the logarithm and the
root of the time since, and the similarity variable of each flat wall at which the solution moves.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from vpinn_lightning.adaptivity.level import Level
from vpinn_lightning.adaptivity.system_selection import RoughError, SystemSelection, input_table
from vpinn_lightning.arrays import Array
from vpinn_lightning.config.schema import Config
from vpinn_lightning.fem.quadrature import place_rule
from vpinn_lightning.fem.time.discretization import EvolutionDiscretization, plan_windows
from vpinn_lightning.fem.time.norms import EvolutionNorms
from vpinn_lightning.mesh.gauss_rules import gauss_rule
from vpinn_lightning.mesh.refine import bisect
from vpinn_lightning.models.initialization import set_scaling
from vpinn_lightning.models.inputs import InputShape, ShapeKind
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.time.solution import EvolutionSolution
from vpinn_lightning.policies.design import DESIGN
from vpinn_lightning.policies.systems import SYSTEMS
from vpinn_lightning.policies.time import WINDOWS
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.time.evolution import with_time

ONSETS = ShapeKind.ONSET, ShapeKind.WALL_ONSET


class WindowSelection(SystemSelection):
    """Chooses the level of the first window."""

    policy = WINDOWS

    def _level(self, first: Level, finer: Any) -> Level:
        """Measurements are fitted all at once, and so they have one window."""
        windows = (
            plan_windows(finer.norms) if finer.problem.measurements is None else (finer.knots,)
        )
        finer = replace(finer, planned=windows)
        return super()._level(first, self._graded_at_walls(finer) if first.takes_inputs else finer)

    def _degrees(self, tests: Any) -> tuple[int, int]:
        degree = min(SYSTEMS.rough_degree[tests.mesh.dim], tests.degree)
        return degree, degree

    def _graded_at_walls(self, tests: Any) -> Any:
        """Return the tests with cells that see the first layer along each wall of an onset."""
        walls = [shape for shape in onset_shapes(tests) if shape.kind == ShapeKind.WALL_ONSET]
        for _ in range(DESIGN.most_data_rounds if walls else 0):
            corners = with_time(tests.mesh.points[tests.mesh.cells], 0.0)
            depths = np.abs([(corners - wall.origin) @ wall.matrix[1] for wall in walls])
            is_thick = np.ptp(depths, axis=2) > WINDOWS.wall_cell * (1 + 2 * depths.min(axis=2))
            is_thick &= depths.min(axis=2) < 1
            finer = (
                tests.refined(bisect(tests.mesh, is_thick.any(axis=0))) if is_thick.any() else None
            )
            if finer is None or not self._fits(finer.problem, tests.degree):
                break
            tests = finer
        return tests

    def inputs_of(self, level: Level) -> list[dict[str, Any]]:
        rows = level.module.trial.layout.inputs
        kinds: Any = [] if rows is None else rows[np.isin(rows[:, 1], ONSETS), 1]
        return super().inputs_of(level) + [
            {"shape": "onset" if kind == ShapeKind.ONSET else "wall"} for kind in kinds
        ]

    def _inputs(self, first: Level, tests: Any) -> Array | None:
        onsets = onset_shapes(tests) if first.takes_inputs else []
        return input_table(
            [*(landmark.shape for landmark in self._landmarks), *onsets], tests.bounds
        )

    def _rough_error(self, system: Any) -> RoughError:
        cells = EvolutionNorms.of(system).unresolved_in_space
        return RoughError(cells, float(np.linalg.norm(cells)))


def next_window(level: Level, config: Config, solution: Solution) -> Level:
    """Return the level of the window after that of a trained level, which came to a solution.

    Between two windows that have no onset, the network starts from the weights that it has.
    """
    assert isinstance(level.tests, EvolutionDiscretization) and isinstance(
        solution, EvolutionSolution
    )
    tests, layout = level.tests.following(solution.windows[-1]), level.module.trial.layout
    onsets = input_table(onset_shapes(tests) if level.takes_inputs else [], tests.bounds)
    rows = layout.inputs
    if onsets is None and (rows is None or not np.isin(rows[:, 1], ONSETS).any()):
        following = level.continued(config, tests)
        set_scaling(following.module.trial, following.module.model)
        return following
    # The table is in scaled coordinates, so its rows in space hold on any window.
    tables = [
        each
        for each in (rows if rows is None else rows[~np.isin(rows[:, 1], ONSETS)], onsets)
        if each is not None
    ]
    table = np.vstack([tables[0], *(each[1:] for each in tables[1:])])
    return level.renewed(config, tests, replace(layout, inputs=table if len(table) > 1 else None))


def onset_shapes(tests: EvolutionDiscretization) -> list[InputShape]:
    """Return the shapes of a window's onset, if it has one."""
    start = tests.knots[0]
    dim = tests.mesh.dim
    width = WINDOWS.onset_width * np.ptp(tests.knots[:2])
    if WINDOWS.onset_ratio * np.ptp(tests.knots[:2]) >= WINDOWS.onset_share * tests.duration:
        return []
    since = np.eye(1, dim + 1, dim) / width
    shapes = [InputShape(ShapeKind.ONSET, np.append(np.zeros(dim), start), since)]
    for point, inwards, diffusivity in _moving_walls(tests):
        across = np.append(inwards, 0) / np.sqrt(4 * diffusivity * width)
        shapes.append(
            InputShape(ShapeKind.WALL_ONSET, np.append(point, start), np.vstack([since, across]))
        )
    return shapes


def _moving_walls(tests: EvolutionDiscretization) -> Iterator[tuple[Array, Array, float]]:
    """Yield a point, the inward normal and the diffusivity of each wall that the onset is at."""
    system, mesh, norms = tests.problem, tests.mesh, tests.norms
    facets = np.setdiff1d(mesh.boundary, mesh.twin_facets)
    facets = facets[~mesh.is_on_axis[mesh.facets[facets]].all(axis=1)]
    if not len(facets):
        return
    cells, sides = (each[facets] for each in mesh.facet_sides)
    points = mesh.points[mesh.facets[facets]].mean(axis=1, keepdims=True)
    normals = mesh.normals[cells, sides]
    start = (
        norms.rough(with_time(points, tests.knots[0]), cells).value
        if tests.past
        else system.initial_values(points, cells)
    )
    moves = np.abs(norms.rough(with_time(points, tests.knots[2]), cells).value - start)[:, 0]
    moves = np.nan_to_num(moves) * system.has_capacity / norms.variations
    planes = np.column_stack([normals, dot(normals, points[:, 0]) / mesh.extent]).round(6) + 0.0
    order = np.argsort(-moves.max(axis=1), kind="stable")
    order = order[moves.max(axis=1)[order] > WINDOWS.wall_share * moves.max()]
    chosen = order[np.sort(np.unique(planes[order], axis=0, return_index=True)[1])]
    capacities = norms.capacities(place_rule(mesh, np.arange(len(mesh)), gauss_rule(mesh.dim, 1)))
    for row in chosen if len(chosen) <= WINDOWS.most_walls else ():
        unknown, cell = moves[row].argmax(), cells[row]
        if capacity := capacities[cell, 0, unknown]:
            yield (
                points[row, 0],
                -normals[row],
                norms.diffusions[unknown, system.cell_materials[cell]] / capacity,
            )
