"""Functions that are given cell by cell, in torch."""

from collections.abc import Callable
from functools import cache, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.expressions.callables import is_recorded, is_transformed
from vpinn_lightning.fem.lagrange import LagrangeSpace, lagrange_nodes
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.differentiable.curves import TorchMap

CellFunction = Callable[[Tensor, Tensor], Tensor]
"""This maps points, which may have a time, and their cells (n,) to values (n,) or (n, m)."""


def constant(array: Any, like: Tensor) -> Tensor:
    """Return an array as a tensor on the device of another."""
    return torch.tensor(np.ascontiguousarray(array), device=like.device)


def locate(mesh: Mesh, locator: Callable[[Array], Indices], points: Tensor) -> Tensor:
    """Return the cells (n,) of some points, with -1 outside the mesh.

    A recorded program cannot call the `locator`, so it tests every point against every cell.
    """
    if not is_recorded():
        return _Location.apply(points.detach(), locator)
    points = points[:, : mesh.dim]
    gradients = mesh.barycentric_gradients * mesh.heights[..., None]
    middle = mesh.bounds.mean(axis=0)
    at_middle = mesh.flat.barycentric(np.tile(middle, (len(mesh), 1, 1)), np.arange(len(mesh)))[
        :, 0
    ]
    offsets = points - constant(middle, points)
    depths = torch.einsum("nd,cfd->ncf", offsets, constant(gradients, points))
    depths = (depths + constant(at_middle * mesh.heights, points)).amin(dim=2)
    if len(curved := np.flatnonzero(mesh.is_curved)):
        holders = constant(curved, points).repeat(points.shape[0])
        repeated = points[:, None].expand(-1, len(curved), -1).flatten(0, 1)
        inside = (
            barycentric(mesh, repeated, holders, is_inside=False)
            * constant(mesh.heights, points)[holders]
        )
        depths = depths.index_copy(
            1, constant(curved, points), inside.amin(dim=1).view(-1, len(curved))
        )
    depths, cells = depths.max(dim=1)
    margin = FLOAT32_ROUNDING * np.abs(mesh.bounds).max()
    margin += 2 * mesh.curving.map.distance if mesh.curving else 0.0
    return torch.where(depths >= -margin, cells, -1)


FLOAT32_ROUNDING = 1e-7
"""A coordinate in float32 can be wrong by this fraction."""


class _Location(torch.autograd.Function):
    """A locator as an operation that `torch.func` can map over."""

    @staticmethod
    def forward(points: Tensor, locator: Callable[[Array], Indices]) -> Tensor:
        return constant(locator(points.cpu().numpy()), points)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, points: Tensor, locator: Any) -> tuple[Tensor, int]:
        points = points.movedim(in_dims[0], 0)
        return _Location.apply(points.flatten(0, 1), locator).view(points.shape[:2]), 0


def on_cells(
    mesh: Mesh, chosen: Mask, function: CellFunction, points: Tensor, cells: Tensor
) -> Tensor:
    """Return a function in the chosen cells, and zero in the others, where it may be undefined.

    If the shapes may not depend on the points, the others are replaced by one that is harmless.
    """
    if chosen.all():
        return function(points, cells)
    is_chosen, zeros = constant(chosen, points)[cells], torch.zeros_like(points[:, 0])
    if not is_transformed(cells):
        rows = is_chosen.nonzero()[:, 0]
        return zeros.index_add(0, rows, function(points[rows], cells[rows])) if len(rows) else zeros
    spare = int(chosen.argmax())
    harmless = np.pad(mesh.centroids[spare], (0, points.shape[1] - mesh.dim))
    points = torch.where(is_chosen[:, None], points, constant(harmless, points))
    return torch.where(is_chosen, function(points, torch.where(is_chosen, cells, spare)), zeros)


def barycentric(mesh: Mesh, points: Tensor, cells: Tensor, *, is_inside: bool = True) -> Tensor:
    """Return the barycentric coordinates (n, d + 1) of points in their cells.

    Unless each point `is_inside` its cell, those in a curved cell have no derivatives.
    """
    if mesh.curving is not None:
        points = TorchMap(mesh.curving, cells, points).preimages(points, differentiable=is_inside)
    offsets = points - constant(mesh.flat_points[mesh.cells[:, 0]], points)[cells]
    gradients = constant(mesh.barycentric_gradients, points)[cells]
    return (gradients * offsets[:, None]).sum(dim=2) + constant(np.eye(mesh.dim + 1)[0], points)


def polynomial(space: LagrangeSpace, coefficients: Tensor, points: Tensor, cells: Tensor) -> Tensor:
    """Return the member of a Lagrange space that has these coefficients."""
    coordinates = barycentric(space.mesh, points, cells)
    exponents, to_lagrange = _bernstein_basis(space.mesh.dim, space.degree)
    powers = torch.stack([coordinates**power for power in range(space.degree + 1)], dim=2)
    factors = (powers[:, vertex, constant(each, points)] for vertex, each in enumerate(exponents.T))
    monomials = reduce(torch.mul, factors)
    local = coefficients[constant(space.dofs, points)[cells]]
    rises = local - local[:, :1]  # so that the rounding of a large level has no gradient
    return local[:, 0] + (monomials @ constant(to_lagrange, points) * rises).sum(dim=1)


@cache
def _bernstein_basis(dim: int, degree: int) -> tuple[Indices, Array]:
    """Return the exponents of the barycentric monomials, and the Lagrange basis in those."""
    choices = combinations_with_replacement(range(dim + 1), degree)
    exponents = np.array([np.bincount(choice, minlength=dim + 1) for choice in choices])
    at_nodes = (lagrange_nodes(dim, degree)[:, None] ** exponents).prod(axis=2)
    return exponents, np.linalg.inv(at_nodes)
