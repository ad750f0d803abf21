"""The singular parts of adjoints, each cut off where it would break a constraint or mislead.

A cut-off is 1 wherever it may be, so that the rest of the adjoint is smooth near the vertex.
"""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.estimators.singularities import Jump, Pole
from vpinn_lightning.expressions.predicates import point_rounding
from vpinn_lightning.mesh.curves.bending import curved_facets
from vpinn_lightning.mesh.seams import translation, vertex_orbits
from vpinn_lightning.policies import OUTPUTS
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.cones import Cone
from vpinn_lightning.problem.singularities.junctions import fan_around


def adjoint_poles(problem: Problem, vertex: int, typical: Problem) -> tuple[Pole, ...]:
    """Return the pole of a point value, with one more at each of its periodic images.

    A point on a Dirichlet facet has none, since its value is given.
    """
    mesh, orbit = problem.mesh, vertex_orbits(problem.mesh)
    is_held = np.isin(orbit, orbit[mesh.facets[problem.dirichlet_facets]])
    if is_held[vertex]:
        return ()
    cones = [Cone(problem, int(image)) for image in np.flatnonzero(orbit == orbit[vertex])]
    cutoffs = np.array([_cutoff(cone, is_held, typical) for cone in cones])
    centers = np.array([cone.center for cone in cones])
    # The sum is periodic if each function continues across a seam as that of the next image does.
    for seam in mesh.seams * mesh.dim:
        gaps = np.linalg.norm(centers[:, None] + translation(mesh, seam) - centers, axis=-1)
        leading, following = np.nonzero(gaps <= point_rounding(mesh.bounds, mesh.extent).max())
        first, second = seam[:, 0].ravel(), seam[:, 1].ravel()
        shared = cutoffs[leading][:, first] * cutoffs[following][:, second]
        cutoffs[:, first] = cutoffs[:, second] = 0
        cutoffs[np.ix_(leading, first)] = cutoffs[np.ix_(following, second)] = shared
    total = sum(cone.conductance for cone in cones)
    return tuple(
        Pole(cone, cutoff, True, cone.green(cone.conductance / total))
        for cone, cutoff in zip(cones, cutoffs, strict=True)
    )


def adjoint_jump(problem: Problem, vertex: int, data: Array, typical: Problem) -> Jump:
    """Return the jump at a vertex of an adjoint that has these Dirichlet data, by facet.

    It is cut off wherever it is not continuous, or misses those data.
    """
    mesh, cone, facets = problem.mesh, Cone(problem, vertex), problem.dirichlet_facets
    first, last = data[fan_around(mesh, vertex)[2]]
    jump = Jump(cone, np.ones(len(mesh.points)), True, (first, last))
    corners, cells = mesh.points[mesh.cells], np.arange(len(mesh))
    by_cell = jump.harmonic(corners, cells).value
    distances = np.linalg.norm(mesh.points - cone.center, axis=1)

    def differs(some: Array, others: Array, vertices: Indices) -> Mask:
        gaps = np.max(np.abs(some - others) * distances[vertices], axis=1)
        return gaps > point_rounding(mesh.bounds, mesh.extent).max()

    by_vertex, ends = np.zeros(len(mesh.points)), mesh.facets[facets]
    by_vertex[mesh.cells] = by_cell
    is_torn = differs(by_cell, np.interp(jump.angles(corners, cells), *jump.profile), mesh.cells)
    is_torn |= differs(by_cell, by_vertex[mesh.cells], mesh.cells)
    is_barred = mesh.is_on_seam.copy()
    is_barred[mesh.cells[is_torn]] = True
    is_missed = differs(by_vertex[ends], data[facets, None], ends)
    is_missed &= ~np.isin(facets, curved_facets(mesh, facets))  # a lift mends those
    is_barred[ends[is_missed]] = True
    is_barred[np.intersect1d(ends[data[facets] == 0], ends[data[facets] != 0])] = (
        True  # the other jumps
    )
    return replace(jump, cutoff=_cutoff(cone, is_barred, typical))


def _cutoff(cone: Cone, is_barred: Mask, typical: Problem) -> Array:
    """Return a cut-off that vanishes at some vertices, and in `typical`'s far better conductors."""
    cone = cone if typical is cone.problem else Cone(typical, cone.vertex)
    mesh = cone.problem.mesh
    cutoff = np.ones(len(mesh.points))
    diffusion = cone.problem.diffusion(mesh.centroids[:, None], np.arange(len(mesh)))[:, 0]
    in_frame = (
        np.einsum("ij,njk,ik->n", cone.frame, diffusion.matrix(mesh.dim), cone.frame) / mesh.dim
    )
    cutoff[mesh.cells[in_frame > OUTPUTS.greatest_contrast * in_frame[cone.patch].max()]] = 0
    cutoff[is_barred], cutoff[cone.vertex] = 0, 1
    return cutoff
