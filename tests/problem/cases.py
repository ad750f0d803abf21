"""Short ways to write a problem."""

import numpy as np

from vpinn_lightning.config import load_config
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.expressions.parser import parse_condition
from vpinn_lightning.problem.builder import build_problem

LSHAPE = {"shape": "lshape", "cells": 2}


def box(*bounds, cells=4):
    shape = ["interval", "square", "cube"][len(bounds) - 1]
    return {"shape": shape, "cells": cells, "bounds": list(bounds)}


def section(**keys) -> ProblemConfig:
    return load_config({"problem": {"mesh": box([0, 1], [0, 1])} | keys}).problem


def build(**keys):
    """On the unit square, unless a mesh is given."""
    return build_problem(section(**keys))


def select(given, points, key):
    """At which of the points a `where` holds, with rounding allowed for by their extent."""
    return parse_condition(given, points.shape[1], key).holds(points, np.ptp(points, axis=0).max())


def at_centroids(problem):
    """The centroids' coordinates, and the coefficients there."""
    mesh = problem.mesh
    return mesh.centroids.T, problem.law(mesh.centroids[:, None], np.arange(len(mesh)))[:, 0]


def midpoints(problem, facets):
    return problem.mesh.points[problem.mesh.facets[facets]].mean(axis=1)


def on_facets(problem, facets):
    """The coefficient and the value of the Robin condition at each facet's midpoint."""
    cells, sides = (array[facets] for array in problem.mesh.facet_sides)
    found = [
        problem.facet_law(point[None, None], cell[None], side)[0, 0]
        for point, cell, side in zip(midpoints(problem, facets), cells, sides, strict=True)
    ]
    return np.array([(law.reaction, law.source) for law in found]).T
