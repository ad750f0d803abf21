"""The narrow peaks of a source or of Neumann data, from the data alone.

The data are sampled on a mesh that resolves them. From their greatest sample we climb to the top,
and then walk down along some rays to where they have fallen by half. If all those points are near,
an ellipse through them gives the peak's widths. If not, it is a ridge or a layer, and is left out.
"""

from itertools import product

import numpy as np
from scipy.optimize import minimize

from vpinn_lightning.adaptivity.inputs.landmark import Landmark
from vpinn_lightning.arrays import Array
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.models.inputs import InputShape, ShapeKind
from vpinn_lightning.policies.inputs import INPUTS
from vpinn_lightning.problem.problem import Problem


def find_peaks(tests: Discretization) -> list[Landmark]:
    """Return the peaks of the data inside the cells and on the facets, the strongest first."""
    problem, mesh = tests.problem, tests.mesh
    peaks: list[Landmark] = []
    blocks = [block for block, _ in tests.form.terms]
    points = np.concatenate([block.points.reshape(-1, mesh.dim) for block in blocks])
    cells = np.concatenate([block.cells.repeat(block.weights.shape[1]) for block in blocks])
    sides = np.concatenate(
        [np.full(block.weights.size, -1 if block.side is None else block.side) for block in blocks]
    )
    sizes = np.concatenate([np.abs(law.source).ravel() for _, law in tests.form.terms])
    sizes *= np.where(sides < 0, 1, 1 / mesh.diameters[cells])
    effects = sizes * mesh.diameters[cells] ** (1 + mesh.dim / 2)
    is_open = effects > INPUTS.faintest_peak * effects.max()
    for _ in range(INPUTS.most_peaks):
        if not is_open.any():
            break
        highest = np.argmax(sizes * is_open)
        shape = _peak_near(problem, points[highest], int(cells[highest]), int(sides[highest]))
        if shape is None:
            is_open &= (
                np.linalg.norm(points - points[highest], axis=1) > INPUTS.widest_peak * mesh.extent
            )
            continue
        peak = Landmark("peak", shape, cells[:0])
        if all(np.linalg.norm(other.local(shape.origin)) > 1 for other in peaks):
            peaks.append(peak)
        is_open &= np.linalg.norm(peak.local(points), axis=1) > INPUTS.peak_reach
        is_open[highest] = False
    return peaks


def _peak_near(problem: Problem, start: Array, cell: int, side: int) -> InputShape | None:
    """Return the peak of a cell's source, or of the data on one of its sides, if it has one."""
    mesh, size = problem.mesh, problem.mesh.diameters[cell]
    datum, axes = problem.materials[problem.cell_materials[cell]].source, np.eye(mesh.dim)
    if side >= 0:
        datum = problem.conditions[problem.facet_conditions[mesh.cell_facets[cell, side]]].value
        axes = np.linalg.svd(mesh.normals[cell, side, None])[2][1:]
    if not (len(axes) and datum.is_expression and (first := float(datum(start[None])[0]))):
        return None

    def height(offsets: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                datum(start + size * offsets @ axes) / first, nan=0, posinf=0, neginf=0
            )

    rays = np.array([ray for ray in product((-1, 0, 1), repeat=len(axes)) if any(ray)])
    steps = np.geomspace(1e-3, INPUTS.widest_peak * mesh.extent / size, 200)
    if (height(steps[-1] * rays) > 1 / 2).any():
        return None
    simplex = np.vstack([np.zeros(len(axes)), np.eye(len(axes)) / 10])
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": np.inf, "maxiter": 200}
    top = minimize(
        lambda at: -height(at[None])[0], simplex[0], method="Nelder-Mead", options=options
    ).x
    is_low = height(top + steps[:, None, None] * rays) < height(top[None])[0] / 2
    if not is_low.any(axis=0).all() or is_low[0].any():
        return None
    halves = size * steps[is_low.argmax(axis=0), None] * rays
    squares = (halves[:, :, None] * halves[:, None]).reshape(len(rays), -1)
    metric = np.linalg.lstsq(squares, np.ones(len(rays)))[0].reshape(len(axes), -1)
    curvatures, directions = np.linalg.eigh(metric)
    if not curvatures[0] > (INPUTS.widest_peak * mesh.extent) ** -2:
        return None
    if curvatures[-1] < 2 * curvatures[0] or side >= 0:  # the solution is rounder than its source
        matrix = np.eye(mesh.dim) * curvatures.mean() ** 0.5
    else:
        matrix = (directions * curvatures**0.5).T
    return InputShape(ShapeKind.FOCUS, start + size * top @ axes, matrix)
