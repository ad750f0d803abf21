"""From the config's `diffusion` to a scalar or to the entries of a symmetric tensor."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.expressions.functions import BRACKET, PRIMITIVES, Function
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.policies import CHECKS


def read_diffusion(
    given: Any, key: str, dim: int, names: Names
) -> tuple[Function, tuple[Function, ...]]:
    """Return a material's `diffusion` and `tensor`, from a formula, a diagonal or a matrix."""
    if not isinstance(given, list | tuple):
        return parse_function(given, dim, key, names), ()
    rows = [list(row) if isinstance(row, list | tuple) else None for row in given]
    if len(given) == dim and all(row is None for row in rows):
        rows = [[entry if i == j else 0 for j in range(dim)] for i, entry in enumerate(given)]
    if len(rows) != dim or any(row is None or len(row) != dim for row in rows):
        raise InputError(
            f"{key}: on this {dim}D mesh, give a scalar, the {dim} entries of the diagonal, or "
            f"{dim} rows of {dim} entries."
        )
    entries = [[parse_function(entry, dim, key, names) for entry in row or ()] for row in rows]
    matrix = sympy.Matrix([[entry.tree for entry in row] for row in entries])
    if matrix == matrix[0, 0] * sympy.eye(dim):
        return entries[0][0], ()
    return Function(_least_eigenvalue_bound(matrix), dim, key), tuple(
        np.ravel(np.array(entries, dtype=object))
    )


def _least_eigenvalue_bound(matrix: Any) -> Any:
    """Return a tree that is below the least eigenvalue, and is positive only if that is.

    It is the least diagonal entry, or else one over the trace of the inverse. The other
    leading minors never lower that, but show a matrix that is not definite (Sylvester's criterion).
    """
    dim, smaller = matrix.shape[0], PRIMITIVES["min"]
    if all(entry.is_Number for entry in matrix):
        return sympy.Float(np.linalg.eigvalsh(np.array(matrix, dtype=float))[0])
    if all(matrix[i, j] == matrix[j, i] == 0 for i, j in combinations(range(dim), 2)):
        bound = smaller(matrix[0, 0], matrix[1, 1])
        return smaller(bound, matrix[2, 2]) if dim == 3 else bound
    matrix = matrix.applyfunc(lambda entry: entry if entry.is_Number else BRACKET(entry))
    minors = sum(_determinant(matrix, rows) for rows in combinations(range(dim), dim - 1))
    size = PRIMITIVES["abs"]
    bound = smaller(BRACKET(_determinant(matrix, range(dim))) / size(minors), matrix[0, 0])
    if dim == 2:
        return bound
    return smaller(bound, BRACKET(_determinant(matrix, (0, 1))) / size(matrix[0, 0] + matrix[1, 1]))


def _determinant(matrix: Any, rows: Sequence[int]) -> Any:
    """Return a principal minor by Leibniz's formula, which SymPy leaves as it is written."""
    a = matrix.extract(list(rows), list(rows))
    if len(rows) < 3:
        return a[0, 0] if len(rows) == 1 else a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    terms = (
        (a[0, i], a[1, (i + 1) % 3] * a[2, (i + 2) % 3], a[1, (i + 2) % 3] * a[2, (i + 1) % 3])
        for i in range(3)
    )
    return sympy.Add(*(first * plus - first * minus for first, plus, minus in terms))


def check_symmetry(matrices: Array, points: Array, keys: Sequence[str]) -> None:
    """Refuse matrices (n, q, d, d) that are not symmetric, given each row's config key."""
    gaps = np.abs(matrices - matrices.mT).max(axis=(-2, -1))
    if (is_skew := gaps > CHECKS.negligible_datum * np.abs(matrices).max(axis=(-2, -1))).any():
        row, column = np.argwhere(is_skew)[0]
        raise InputError(
            f"{keys[row]}: the tensor must be symmetric, but at "
            f"{describe_point(points[row, column])} it is "
            f"{np.round(matrices[row, column], 6).tolist()}. A skew part acts as an advection."
        )
