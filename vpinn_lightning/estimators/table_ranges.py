"""Whether a solution takes a tabulated function beyond its ends, where that stays level."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.functions import evaluate, functions_in
from vpinn_lightning.expressions.sample_points import near_vertices, scattered
from vpinn_lightning.expressions.tabulated import Tabulated, tabulated_in
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.nonlinear.terms import NO_NONLINEARITY
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.systems.law import jet_symbols
from vpinn_lightning.problem.time.evolution import with_time

NO_TIMES = np.empty(0)
"""A steady problem is looked at once. One over time is at some instants."""


def tables_exceeded(
    problem: Problem, field: Field, relative_error: float, times: Array = NO_TIMES
) -> list[str]:
    """Return a clause for each table whose argument passes an end by more than its error."""
    mesh, reached = problem.mesh, dict[Tabulated, list[float]]()
    for nodes, vertices, cells in _calls(problem):
        dim = vertices.shape[1] - 1
        points = mesh.place(vertices, np.vstack([near_vertices(dim), scattered(dim)]))
        if len(times):
            points = with_time(np.tile(points, (len(times), 1, 1)), times.repeat(len(cells)))
            cells = np.tile(cells, len(times))
        u = field(points, cells)
        jets = np.concatenate([u.value[..., None], u.gradient], axis=-1).reshape(
            *points.shape[:2], -1
        )
        symbols = chain(*jet_symbols(len(problem.components), problem.coordinate_count))
        known = dict(zip(symbols, np.moveaxis(jets, -1, 0), strict=True))
        for node in nodes:
            arguments = evaluate(node.args, points, parameters=known)
            reached.setdefault(node.tabulated, []).extend([arguments.min(), arguments.max()])
    clauses = []
    for table, extremes in reached.items():
        (first, last), low, high = table.knots[[0, -1]], min(extremes), max(extremes)
        slack = (NONLINEAR.limit_slack + 2 * relative_error) * (high - low)
        if low < first - slack or high > last + slack:
            clauses.append(
                f"problem.fields.{table.name} runs from {first:.6g} to {last:.6g}, but its "
                f"argument runs from {low:.6g} to {high:.6g}. Beyond its ends it keeps their values"
            )
    return clauses


def _calls(problem: Problem) -> Iterator[tuple[list[Any], Indices, Indices]]:
    """Yield the calls in each material and condition, with its simplices and their cells."""
    mesh = problem.mesh
    for holders, numbers, simplices, cells in (
        (problem.materials, problem.cell_materials, mesh.cells, np.arange(len(mesh))),
        (problem.conditions, problem.facet_conditions, mesh.facets, mesh.facet_sides[0]),
    ):
        for number, holder in enumerate(holders):
            trees = [function.tree for function in functions_in(holder)]
            trees += getattr(holder, "nonlinearity", NO_NONLINEARITY).trees
            nodes = [node for tree in trees for node in tabulated_in(tree)]
            if nodes and (is_own := numbers == number).any():
                yield nodes, simplices[is_own], cells[is_own]
