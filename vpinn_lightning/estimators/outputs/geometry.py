"""Margins for an output, where the mesh has only nearly the geometry that the config describes.

Each is the change of the output to first order in the misplacement, from the sizes of the solution
and its adjoint there, times a factor of safety. They are estimates, and no part of the theorem.
"""

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.subgrid_features import FunctionSize
from vpinn_lightning.estimators.bounds.unseen import Unseen
from vpinn_lightning.estimators.outputs.boundary_fluxes import slivers_at_borders
from vpinn_lightning.estimators.outputs.values import value_at
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.mesh.insertion import vertex_at
from vpinn_lightning.mesh.locate import rounding_error
from vpinn_lightning.policies import AUDIT, OUTPUTS
from vpinn_lightning.problem.outputs import BoundaryFlux, Integral, Output
from vpinn_lightning.problem.problem import Problem


def misplaced_selection(problem: Problem, output: Output, size: FunctionSize) -> float:
    """Return the margin for a curved `where` of the output itself."""
    if not output.misplaced:
        return 0.0
    mesh = problem.mesh
    vertices = np.union1d(mesh.cells[output.cells], mesh.facets[output.facets])
    near = np.flatnonzero(np.isin(mesh.cells, vertices).any(axis=1))
    points = mesh.points[mesh.cells[near]]
    if not isinstance(output, Integral):
        density = problem.diffusion(points, near).greatest_eigenvalue.max(axis=1) * size.slope[near]
    elif output.is_mean:  # the measure moves with the integral, so only u's variation counts
        spread = np.linalg.norm(np.ptp(points, axis=(0, 1))) * size.slope[near].max()
        density = output.weight(points) * min(spread, 2 * size.value[near].max())
    else:
        density = np.abs(np.nan_to_num(output.weight(points), posinf=0, neginf=0)).max(axis=1)
        density *= size.value[near]
    return AUDIT.safety_factor * output.misplaced * float(density.max())


def misplaced_interfaces(problem: Problem, size: FunctionSize, adjoint: FunctionSize) -> float:
    """Return the margin for a curved `where` of the regions.

    The sliver between the polygon and the curve has the law of the wrong side.
    """
    mesh, facets = problem.mesh, problem.interfaces
    if not (problem.geometry.of_interfaces and len(facets)):
        return 0.0
    at = tuple(array[facets] for array in mesh.facet_sides)
    cells = np.stack([at[0], mesh.neighbours[at]])
    first, second = (problem.law(mesh.centroids[cell, None], cell)[:, 0] for cell in cells)
    u, z = (FunctionSize(factor.value[cells], factor.slope[cells]) for factor in (size, adjoint))
    lower_order = np.abs(first.source - second.source)
    lower_order += np.abs(first.reaction - second.reaction) * u.value.max(axis=0)
    lower_order += np.linalg.norm(first.advection - second.advection, axis=-1) * u.slope.max(axis=0)
    dim = mesh.dim
    mu = np.array([law.diffusion.greatest_eigenvalue for law in (first, second)])
    jump = np.linalg.norm(
        first.diffusion.matrix(dim) - second.diffusion.matrix(dim), 2, axis=(1, 2)
    )
    density = lower_order * z.value.max(axis=0)
    density += jump / mu.max(axis=0) * (mu * u.slope * z.slope).sum(axis=0)
    slivers = problem.geometry.of_interfaces * mesh.facet_areas[at] * mesh.greatest_density[at[0]]
    return AUDIT.safety_factor * float(slivers @ density)


def misplaced_borders(output: Output, primal: Unseen, dual: Unseen) -> float:
    """Return the margin for a curved `where` of the boundary's conditions.

    The sliver between the polygon and the curve has the condition of the wrong side. That changes
    what flows in there, and where u is held on one side, it moves a singularity.
    """
    problem, mesh = primal.problem, primal.problem.mesh
    if not problem.geometry.of_borders:
        return 0.0
    facets, slivers = slivers_at_borders(problem)
    cells, inflows = mesh.facet_sides[0][facets], np.zeros(len(mesh.facets))
    for primal_density in primal.densities:
        if primal_density.law is not None and (block := primal_density.block).is_on_facets:
            inflows[mesh.cell_facets[block.cells, block.side]] = np.abs(primal_density.scalar).max(
                axis=1
            )
    is_read = np.isin(facets, output.facets) & isinstance(output, BoundaryFlux)
    density = inflows[facets].sum(axis=1) * (dual.size.value[cells] + is_read).max(axis=1)
    energy_densities = primal.energies * dual.energies / mesh.measures
    density += (energy_densities * mesh.diameters)[cells].sum(axis=1)
    return AUDIT.safety_factor * float(slivers @ density)


def moved_point(problem: Problem, point: Array, solution: Field) -> float:
    """Return the margin for a point that misses its vertex, or whose coordinates are rounded.

    Where the solution is singular, it changes as a power of that distance.
    """
    mesh = problem.mesh
    vertex = vertex_at(mesh, point)
    center = mesh.points[vertex]
    distances = np.abs(point - center) + np.spacing(np.abs(point))
    patch = np.flatnonzero((mesh.cells == vertex).any(axis=1))
    values = solution(mesh.points[mesh.cells[patch]], patch).value
    exponent = problem.singular_exponents.get(vertex, 1 if mesh.dim < 3 else OUTPUTS.edge_exponent)
    if np.abs(point - center).max() <= rounding_error(mesh.bounds):  # the vertex is what was meant
        exponent = 1
    shares = np.abs(mesh.barycentric_gradients[patch]).max(axis=1) @ distances
    change = np.max(np.ptp(values, axis=1) * shares**exponent)
    seen = abs(value_at(mesh, point, solution) - value_at(mesh, center, solution))
    return AUDIT.safety_factor * float(change + seen)
