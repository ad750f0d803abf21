"""Where the data are unbounded. A square-integrable pole at a vertex is allowed, and no other."""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.sample_points import edges_of, find_poles, scattered
from vpinn_lightning.policies import CHECKS
from vpinn_lightning.problem.laws.nonlinear.reference import SLIGHT_GRADIENT
from vpinn_lightning.problem.laws.nonlinear.terms import at_value
from vpinn_lightning.problem.problem import Problem


def unbounded_vertices(problem: Problem) -> Indices:
    """Return the vertices where a datum is not finite, or refuse a pole that is too strong."""
    mesh = problem.mesh
    unbounded = np.zeros(len(mesh.points), dtype=bool)
    for number, material in enumerate(problem.materials):
        cells = mesh.cells[problem.cell_materials == number]
        scalars: tuple[Function, ...] = material.source, material.reaction, material.diffusion
        if problem.nonlinear and material.nonlinearity:
            tree = at_value(
                material.nonlinearity.source, problem.nonlinear.reference, SLIGHT_GRADIENT
            )
            scalars += (replace(material.source, tree=tree),)
        for function in (*scalars, *material.advection):
            unbounded[cells[refuse_strong_poles(function, mesh.points[cells])]] = True
    return np.flatnonzero(unbounded & ~mesh.is_on_axis)  # there, a derived source is 0 / 0


def refuse_strong_poles(function: Function, corners: Array) -> Mask:
    """Check a datum on simplices (n, k, d), and return at which corners it is not finite."""
    if function.tree.is_Number or corners.shape[1] == 1:
        return np.zeros(corners.shape[:2], dtype=bool)
    poles = ~np.isfinite(function(corners))
    # A source that is derived from a singular `exact` is as rough as that makes it.
    if function.text is not None:
        inside = scattered(corners.shape[1] - 1)[0] @ corners
        suspects = np.argsort(-np.abs(function(inside)))
        touches = poles[suspects].any(axis=1)
        for cell in suspects[touches][: CHECKS.pole_suspects]:
            _check_at_vertices(function, corners[cell], poles[cell])
        _check_between_vertices(function, corners[suspects[~touches][: CHECKS.pole_suspects]])
    return poles


def _check_at_vertices(function: Function, corners: Array, poles: Mask) -> None:
    """Refuse a pole at some of a cell's corners, or on their face, that is not square integrable.

    Across a face of codimension c, r^-a is square integrable if a < c / 2.
    """
    far, close = CHECKS.pole_distances
    faces = [(corner, len(corners) - 1) for corner in corners[poles]]
    if not poles.all():
        faces.append((corners[poles].mean(axis=0), len(corners) - poles.sum()))
    for face, codimension in faces:
        towards = corners.mean(axis=0) - face
        near, nearer = np.abs(function(face + np.outer([far, close], towards)))
        if nearer * (close / far) ** (CHECKS.integrable_growth * codimension) > near:
            raise _refusal(function, face)


def _check_between_vertices(function: Function, corners: Array) -> None:
    """Refuse a pole on an edge of the cells with these corners, which no graded rule follows."""
    found, at = find_poles(function, edges_of(corners))
    if found.any():
        raise _refusal(function, at[found][0])


def _refusal(function: Function, point: Array) -> InputError:
    return InputError(
        f"{function.key} is not finite at {describe_point(point)}, and grows too fast there to "
        "be integrated. Smooth it, as in 1/sqrt(x^2 + 1e-6) for 1/x."
    )
