"""Gauss rules on a simplex have barycentric points, and positive weights that sum to one."""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from vpinn_lightning.arrays import Array

SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
HIGHEST_SYMMETRIC_DEGREE = {2: 30, 3: 15}
"""Xiao and Gimbutas (2010) tabulate their rules up to these degrees."""


class Rule(NamedTuple):
    """Points (q, d + 1) in barycentric coordinates, and their weights (q,)."""

    barycentric: Array
    weights: Array


@cache
def gauss_rule(dim: int, degree: int) -> Rule:
    """Return a rule that is exact to this degree: a symmetric one, or else a collapsed product."""
    if dim == 0:
        return Rule(np.ones((1, 1)), np.ones(1))
    symmetric = dim > 1 and 1 <= degree <= HIGHEST_SYMMETRIC_DEGREE[dim]
    kind = basix.QuadratureType.xiao_gimbutas if symmetric else basix.QuadratureType.gauss_jacobi
    points, weights = map(np.asarray, basix.make_quadrature(SIMPLICES[dim], degree, kind))
    return Rule(np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum())
