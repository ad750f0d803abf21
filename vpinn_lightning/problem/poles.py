"""Where the data are unbounded. A square-integrable pole at a vertex is allowed, and no other."""

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.errors import InputError
from vpinn_lightning.problem.functions import Function
from vpinn_lightning.problem.model import Problem, describe_point
from vpinn_lightning.problem.sampling import edges_of, find_poles, scattered

SUSPECTS = 100
"""How many cells are searched for each function: those where it is largest."""


def unbounded_vertices(problem: Problem) -> Indices:
    """Those at which some datum is not finite. Raises on a pole that cannot be integrated."""
    mesh = problem.mesh
    unbounded = np.zeros(len(mesh.points), dtype=bool)
    for number, it in enumerate(problem.materials):
        cells = mesh.cells[problem.cell_materials == number]
        corners, inside = mesh.points[cells], mesh.place(cells, scattered(mesh.dim))
        for function in (it.source, it.reaction, it.diffusion, *it.advection):
            if function.tree.is_Number:
                continue
            poles = ~np.isfinite(function(corners))
            unbounded[cells[poles]] = True
            # A source that is derived from a singular `exact` is as rough as that makes it.
            if function.text is not None:
                suspects = np.argsort(-np.abs(function(inside))[:, 0])
                touches = poles[suspects].any(axis=1)
                for cell in suspects[touches][:SUSPECTS]:
                    _check_at_vertices(function, corners[cell], poles[cell])
                _check_between_vertices(function, corners[suspects[~touches][:SUSPECTS]])
    return np.flatnonzero(unbounded)


def _check_at_vertices(function: Function, corners: Array, poles: Mask) -> None:
    """r^-a is square integrable across a face of codimension c if a < c / 2."""
    faces = [(corner, len(corners) - 1) for corner in corners[poles]]
    if not poles.all():
        faces.append((corners[poles].mean(axis=0), len(corners) - poles.sum()))
    for face, codimension in faces:
        towards = corners.mean(axis=0) - face
        near, nearer = np.abs(function(face + np.outer([1e-4, 1e-6], towards)))
        if nearer / 100 ** (0.49 * codimension) > near:
            raise _refusal(function, face)


def _check_between_vertices(function: Function, corners: Array) -> None:
    found, at = find_poles(function, edges_of(corners))
    if found.any():
        raise _refusal(function, at[found][0])


def _refusal(function: Function, point: Array) -> InputError:
    return InputError(
        f"{function.key} is not finite at {describe_point(point)}, and grows too fast there to "
        "be integrated. Smooth it, as in 1/sqrt(x^2 + 1e-6) for 1/x."
    )
