"""The explicit constants of the two inequalities that the bounds use on each flat cell."""

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.problem import Problem


def poincare_constants(mesh: Mesh) -> Array:
    """Return each cell's C in  |v - mean of v| <= C |grad v|.

    On a convex cell it is the diameter over pi (Payne and Weinberger, 1960; Bebendorf, 2003). The
    same holds with any power of a concave weight, such as that of a body of revolution (Chua and
    Wheeden, 2006).
    """
    return mesh.diameters / np.pi


def trace_constants(mesh: Mesh) -> Array:
    """Return the constants (cells, d + 1) of that inequality with a facet's norm on the left.

    With w = v - mean of v, the divergence theorem for w^2 (x - the opposite vertex) gives
    |w|_F^2 <= |F| / |K| (|w|^2 + 2 h / d |w| |grad w|), and Poincare's inequality bounds |w|. With
    the radius to the power m as a weight, the term |w|^2 gains the factor (d + m) / d.
    """
    factor = (1 + mesh.radial_power / mesh.dim) / np.pi**2 + 2 / (mesh.dim * np.pi)
    return mesh.diameters[:, None] * np.sqrt(factor * mesh.facet_areas / mesh.volumes[:, None])


def oscillation_constants(problem: Problem) -> Array:
    """Return each cell's C in (r, v) <= C |r| |grad v|, for a test function and r of mean zero.

    Poincare's constant serves. But if v vanishes on a facet, every segment in the cell that is
    parallel to an edge from the opposite vertex ends on that facet. Along it, Friedrichs'
    inequality has the constant 2 / pi times the edge's length, which is far less on a cell in a
    layer.
    """
    mesh, constants = problem.mesh.flat, poincare_constants(problem.mesh)
    cells, sides = np.nonzero(np.isin(mesh.cell_facets, problem.dirichlet_facets))
    spans = (
        mesh.points[mesh.facets[mesh.cell_facets[cells, sides]]]
        - mesh.points[mesh.cells[cells, sides], None]
    )
    least = mesh.density(mesh.points)[mesh.cells[cells]].min(axis=1)
    with np.errstate(divide="ignore"):
        of_weight = np.sqrt(mesh.greatest_density[cells] / least)
    np.minimum.at(
        constants, cells, 2 / np.pi * np.linalg.norm(spans, axis=2).min(axis=1) * of_weight
    )
    return constants


def flat_diffusion_shares(mesh: Mesh) -> Array:
    """Return the share of its least diffusion that each cell is sure to keep on the flat mesh."""
    stretch = mesh.stretch_bounds
    return stretch.least_volume / stretch.greatest**2


def flat_density_gains(mesh: Mesh) -> Array:
    """Return the most by which r, G and j can grow on each cell, in going to the flat mesh."""
    stretch = mesh.stretch_bounds
    return stretch.greatest_volume / stretch.least.clip(max=1)
