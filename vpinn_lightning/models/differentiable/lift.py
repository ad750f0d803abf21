"""The lift of `models/lift.py` in torch."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.expressions.callables import is_recorded
from vpinn_lightning.expressions.torch_trees import evaluate_in_torch
from vpinn_lightning.fem.operators import LinearSolve
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.differentiable.cells import (
    CellFunction,
    barycentric,
    constant,
    on_cells,
)
from vpinn_lightning.models.differentiable.curves import TorchMap
from vpinn_lightning.models.lift import Blending, Bubbles, BubbleTerm
from vpinn_lightning.policies.model import MODEL


def lift_values(
    bubbles: Bubbles, w: CellFunction, nodal: Tensor, points: Tensor, cells: Tensor
) -> Tensor:
    """Return the lift of w, given its linear part at each cell's vertices."""
    mesh = bubbles.constraints.mesh
    linear = (barycentric(mesh, points, cells) * nodal[cells]).sum(dim=1)
    return linear + bubble_values(bubbles, w, points, cells)


def bubble_values(bubbles: Bubbles, w: CellFunction, points: Tensor, cells: Tensor) -> Tensor:
    """Return the rest of that lift, at points that may have a time."""
    constraints, values = bubbles.constraints, torch.zeros_like(points[:, 0])
    mesh = constraints.mesh
    for term in bubbles.terms:
        bubble = on_cells(
            mesh, term.counts != 0, partial(_bubble, constraints, w, term), points, cells
        )
        values = values + constant(term.counts, points)[cells] * bubble
    return values


def _bubble(
    constraints: Constraints, w: CellFunction, term: BubbleTerm, points: Tensor, cells: Tensor
) -> Tensor:
    """Return s^3 (m - its linear interpolant)(P x), for the mismatch m on one face of the cells."""
    mesh, size = constraints.mesh, len(term.face)
    inner = barycentric(mesh, points[:, : mesh.dim], cells)[:, term.face]
    inner = inner + (inner.clamp(min=0) - inner).detach()  # Rounding must not cut the graph.
    s = inner.sum(dim=1, keepdim=True)
    is_off_face = s < MODEL.vertex_reach  # where s^3 leaves nothing of it
    projected = torch.where(is_off_face, 1 / size, inner / torch.where(is_off_face, 1, s))

    vertices = mesh.cells[:, term.face]
    at_jump = np.isin(vertices, constraints.jump_vertices).any(axis=1)
    corners = constant(mesh.flat_points[vertices], points)[cells]
    inset = constant(MODEL.jump_inset * at_jump, points)[cells, None, None]
    corners = corners + inset * (corners.mean(dim=1, keepdim=True) - corners)
    on_face = corners[:, 0] + (projected[..., None] * (corners - corners[:, :1])).sum(dim=1)
    places = torch.cat([on_face[:, None], corners], dim=1).flatten(0, 1)
    holders = cells[:, None].expand(-1, 1 + size).flatten()

    if mesh.curving is not None:
        places = TorchMap(mesh.curving, holders, places).images(places)
    if times := points.shape[1] - mesh.dim:
        places = torch.cat(
            [places, points[:, mesh.dim :].repeat_interleave(1 + size, dim=0)], dim=1
        )
    if term.target < constraints.head_count:
        shift = constant(np.pad(term.shift, (0, times)), points)
        goal = w(places + shift, constant(term.holders, points)[holders])
    else:
        data = constraints.data[term.target - constraints.head_count]
        goal = evaluate_in_torch(data.tree, places if is_recorded() else _Finite.apply(places))
    mismatch = (goal - w(places, holders)).view(-1, 1 + size)
    return s[:, 0] ** 3 * (mismatch[:, 0] - (projected * mismatch[:, 1:]).sum(dim=1))


class _Finite(torch.autograd.Function):
    """The identity, with zero for any derivative that is not finite.

    Only the data's tangential derivatives count, and a normal one may be infinite, as of sqrt(y).
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(points: Tensor) -> Tensor:
        return points.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return torch.where(gradient.isfinite(), gradient, 0)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        return tangent.clone()


def linear_part(blending: Blending, w: CellFunction, like: Tensor) -> Tensor:
    """Return the lift's linear part at each cell's vertices, with its graph in w's weights.

    It is the extension of least energy of the mismatch at the vertices, and so is linear in w.
    """
    mesh, (cells, corners) = blending.bubbles.constraints.mesh, blending.mismatched
    nodal = like.new_zeros(mesh.cells.shape)
    if not len(vertices := mesh.cells[cells, corners]):
        return nodal

    def at(points: Array, holders: Indices) -> Tensor:
        return w(constant(points, like), constant(holders, like))

    goal = _data_at_vertices(blending, like)[constant(vertices, like)]
    if not (is_dirichlet := blending.is_dirichlet[vertices]).all():
        owned = at(mesh.points[blending.sources[vertices]], blending.holders[vertices])
        goal = torch.where(constant(is_dirichlet, like), goal, owned)
    mismatch = goal - at(mesh.points[vertices], cells)
    nodal = nodal.index_put((constant(cells, like), constant(corners, like)), mismatch)
    for jump in blending.form.problem.carried_jumps:
        places, near, holders, data = blending.beside(jump.vertex)
        limits = float(data) - at(near, holders)
        nodal = nodal.index_put(tuple(constant(each, like) for each in places), limits)
    by_cell, all_vertices = constant(blending.energy, like), constant(mesh.cells, like)
    forces = like.new_zeros(len(mesh.points)).index_add(
        0, all_vertices.flatten(), (by_cell @ nodal[..., None]).flatten()
    )
    return nodal - _SymmetricSolve.apply(forces, blending.operator.solve_whole)[all_vertices]


def _data_at_vertices(blending: Blending, like: Tensor) -> Tensor:
    """Return the Dirichlet data at all vertices, with a graph in any callable's parameters."""
    constraints = blending.bubbles.constraints
    if all(function.is_expression for function in constraints.data):
        return constant(blending.data, like)
    mesh, orbits = constraints.mesh, blending.operator.space.space.orbits
    sums, counts = like.new_zeros(len(mesh.points)), np.zeros(len(mesh.points))
    for number, function in enumerate(constraints.data):
        vertices = mesh.facets[constraints.facet_data == number].ravel()
        values = evaluate_in_torch(function.tree, constant(mesh.points[vertices], like))
        sums = sums.index_add(0, constant(orbits[vertices], like), values)
        counts += np.bincount(orbits[vertices], minlength=len(counts))
    return (sums / constant(counts.clip(1), like))[constant(orbits, like)]


class _SymmetricSolve(torch.autograd.Function):
    """A solve in NumPy with a symmetric matrix, which is thus its own derivative and adjoint."""

    @staticmethod
    def forward(loads: Tensor, solve: LinearSolve) -> Tensor:
        return constant(np.apply_along_axis(solve, -1, loads.detach().cpu().numpy()), loads)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.solve = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _SymmetricSolve.apply(gradient, ctx.solve), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return _SymmetricSolve.apply(tangent, ctx.solve)

    @staticmethod
    def vmap(info: Any, in_dims: Any, loads: Tensor, solve: LinearSolve) -> tuple[Tensor, int]:
        return _SymmetricSolve.apply(loads.movedim(in_dims[0], 0), solve), 0
