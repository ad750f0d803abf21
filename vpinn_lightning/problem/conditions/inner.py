"""Opening a mesh along the conditions inside it whose two faces have different values or slopes."""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.mesh.seams import paired_in_order
from vpinn_lightning.mesh.slits import opened
from vpinn_lightning.problem.output_places import checked_point
from vpinn_lightning.problem.outputs import BoundaryFlux, Integral, Output, PointValue
from vpinn_lightning.problem.problem import Problem


def with_slits_opened(problem: Problem) -> Problem:
    """Return the problem with a slit along its interior Dirichlet facets and along its contacts.

    The two faces of an electrode have nothing but the data in common. Those of a contact become a
    joint of the mesh. The tip of either is singular as a slit's is.
    """
    inner = np.union1d(problem.dirichlet_facets, problem.contact_facets)
    inner = np.setdiff1d(inner, problem.mesh.boundary)
    if not len(inner):
        return replace(
            problem, outputs=tuple(_on_its_side(problem, each) for each in problem.outputs)
        )
    for step in opened(problem.mesh, inner):
        problem = problem.rebuilt(step)
    mesh, faces = problem.mesh, problem.contact_facets
    if len(faces):
        pairs = faces[np.argsort(step.parent_facets[faces], kind="stable")].reshape(-1, 2)
        joints = paired_in_order(mesh, pairs[:, 0], mesh.facets[pairs[:, 1]], np.zeros(mesh.dim))
        problem = replace(problem, mesh=replace(mesh, joints=joints))
    return replace(
        problem, outputs=tuple(_on_its_faces(problem, each, step) for each in problem.outputs)
    )


def _on_its_side(problem: Problem, output: Output) -> Output:
    """Return an output with only the facets that belong to the cells of its `side`, if it has
    one."""
    if output.side is None:
        return output
    mesh = problem.mesh
    is_on_side = np.isin(mesh.facet_sides[0][output.facets], mesh.cell_groups[output.side])
    if not np.isin(output.facets, mesh.boundary).all() or not is_on_side.any():
        raise InputError(
            f"outputs.{output.name}.side chooses the face of a contact or an electrode that "
            f"belongs to {output.side!r}, and this output has none. Check it, or remove the key."
        )
    return _on_facets(problem, output, output.facets[is_on_side])


def _on_its_faces(problem: Problem, output: Output, opening: Refinement) -> Output:
    """Return an output on the faces of the slits that it means, or refuse one that does not say."""
    mesh = problem.mesh
    if isinstance(output, PointValue):
        if np.isin(
            mesh.cells[holding_cells(mesh, output.point, np.inf)], mesh.facets[mesh.joint_facets]
        ).any():
            checked_point(f"outputs.{output.name}.point", list(output.point), mesh)
        return output
    if output.side is not None:
        return _on_its_side(problem, output)
    is_doubled = np.isin(mesh.across_joints[output.facets], output.facets)
    if isinstance(output, BoundaryFlux) and is_doubled.all():
        raise InputError(
            f"outputs.{output.name}: what enters one face of a contact leaves the other. Add "
            "`side` with the group of cells that the flux is to enter."
        )
    if (
        is_doubled.any()
        and isinstance(output, Integral)
        and not (output.is_mean and is_doubled.all())
    ):
        raise InputError(
            f"outputs.{output.name}: u has two values on a contact. Add `side` with the group of "
            "cells whose face is meant."
        )
    if not isinstance(output, Integral) or not len(output.facets):
        return output
    one_face = np.unique(opening.parent_facets[output.facets], return_index=True)[1]
    return _on_facets(
        problem, output, output.facets if is_doubled.any() else np.sort(output.facets[one_face])
    )


def _on_facets(problem: Problem, output: Output, facets: Indices) -> Output:
    """Return an output on other facets. A mean stays one."""
    if not (isinstance(output, Integral) and output.is_mean):
        return replace(output, facets=facets)
    measure = float(problem.mesh.true_measures(problem.mesh.facets[facets]).sum())
    return replace(
        output,
        facets=facets,
        weight=parse_function(1 / measure, problem.mesh.dim, output.weight.key),
    )
