"""What holds the level of a nonlinear problem's solution, which the diffusion alone leaves free."""

import numpy as np

from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.mesh.seams import glued_components
from vpinn_lightning.problem.materials import RobinCondition
from vpinn_lightning.problem.problem import Problem


def is_held_by_linear_part(problem: Problem) -> bool:
    """Return whether every part of the mesh has Dirichlet data, or a linear reaction or alpha."""
    mesh, cells = problem.mesh, np.arange(len(problem.mesh))
    points = mesh.place(mesh.cells, scattered(mesh.dim))
    is_held = problem.by_material(lambda own, at: own.reaction(at), points, cells)[:, 0] != 0
    has_alpha = [
        isinstance(own, RobinCondition) and own.coefficient.tree != 0 for own in problem.conditions
    ]
    robin = np.flatnonzero(np.isin(problem.facet_conditions, np.flatnonzero(has_alpha)))
    is_held[mesh.facet_sides[0][np.union1d(problem.dirichlet_facets, robin)]] = True
    return bool(np.bincount(glued_components(mesh), is_held).all())


def surely_has_solution(problem: Problem) -> bool:
    """Return whether the extended problem is strongly monotone, and so has exactly one solution."""
    is_plain = not (problem.failed_assumptions or problem.has_nonlinear_diffusion)
    return is_plain and is_held_by_linear_part(problem)
