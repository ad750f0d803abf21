"""An approximate distance to some facets of a polytope (Sukumar and Srivastava, 2022).

The facets are gathered by plane, each plane gives a distance d_k, and Phi = 1 / sum(1 / d_k).
A plane that cuts through the domain, or holds other facets too, is trimmed to its own facets. A
quadric that bounds the domain gives a distance too, and any other curved facet counts as flat.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.topology import Mesh, unique_rows

PLANE_DIGITS = 9
"""Facets lie in one plane if its equation agrees to this many digits, on a mesh of unit size."""
GRID_OFFSET = 0.123
"""It is rounded on a shifted grid, so that round coordinates do not fall between two values."""
LEAST_SQUARE = 1e-60
"""This floor under a squared distance keeps Phi and its gradient finite on the boundary itself."""


def approximate_distance(mesh: Mesh, facets: Indices) -> Callable[[Tensor], Tensor]:
    """Return a torch function Phi that vanishes on the facets, and is positive elsewhere."""
    center, extent = mesh.bounds.mean(axis=0), mesh.extent
    quadrics, facets = _whole_quadrics(mesh, facets)
    rounds = [
        (torch.tensor((each.centre - center) / extent), torch.tensor(each.matrix * extent))
        for each in quadrics
    ]
    mesh = mesh.flat
    points = (mesh.points - center) / extent
    normals = mesh.normals[mesh.facet_sides][mesh.boundary]
    corners = points[mesh.facets[mesh.boundary]]
    planes = np.column_stack([normals, (normals * corners[:, 0]).sum(axis=1)])
    _, numbers = unique_rows(np.round(planes * 10.0**PLANE_DIGITS + GRID_OFFSET).astype(np.int64))
    chosen = np.isin(mesh.boundary, facets)

    whole, trimmed = [], []
    for number in np.unique(numbers[chosen]):
        members = numbers == number
        plane = planes[members][0]
        supports = (corners @ plane[:-1] <= plane[-1] + 10.0**-PLANE_DIGITS).all()
        if chosen[members].all() and supports:
            whole.append(plane)
        else:
            trimmed.append((torch.tensor(plane), _rims(corners[members & chosen], plane[:-1])))
    supporting, origin = torch.tensor(np.reshape(whole, (-1, mesh.dim + 1))), torch.tensor(center)
    return partial(_phi, origin, extent, supporting, trimmed, rounds)


def _whole_quadrics(mesh: Mesh, facets: Indices) -> tuple[list[Quadric], Indices]:
    """Return the quadrics that meet the domain only in some of these facets, and the other
    facets."""
    whole, reach = [], 10.0**-PLANE_DIGITS * mesh.extent
    for quadric in mesh.curving.map.quadrics if mesh.curving else ():
        middles = mesh.simplices(mesh.facets[mesh.boundary]).centres
        on_quadric = mesh.boundary[np.abs(quadric.distances(middles)) <= reach]
        is_on_one_side = np.ptp(np.sign(quadric.distances(mesh.centroids))) == 0
        if is_on_one_side and len(on_quadric) and np.isin(on_quadric, facets).all():
            whole.append(quadric)
            facets = np.setdiff1d(facets, on_quadric)
    return whole, facets


def _phi(
    origin: Tensor,
    extent: float,
    supporting: Tensor,
    trimmed: list[tuple[Tensor, Tensor]],
    rounds: list[tuple[Tensor, Tensor]],
    x: Tensor,
) -> Tensor:
    """Return Phi at points x, for the planes that count whole, those with rims, and quadrics."""
    x = torch.column_stack([(x - origin) / extent, -torch.ones_like(x[:, 0])])
    squares = [(x @ supporting.T) ** 2]
    for plane, rims in trimmed:
        beyond = (rims @ x.T).amax(dim=1).amin(dim=0).relu()
        squares.append(((x @ plane) ** 2 + beyond**2)[:, None])
    for centre, matrix in rounds:
        level = 1 - ((x[:, :-1] - centre) @ matrix.T).square().sum(dim=1, keepdim=True)
        squares.append(level**2 / (4 * matrix.square().sum(dim=0).max()))
    return 1 / ((torch.cat(squares, dim=1) + LEAST_SQUARE).rsqrt().sum(dim=1) + 1)


def _rims(corners: Array, normal: Array) -> Tensor:
    """Return the outward planes (m, d, d + 1) through the ends or edges of facets (m, d, d)."""
    dim = corners.shape[-1]
    if dim == 1:
        return torch.zeros(1, 1, 2, dtype=torch.float64)
    apex = corners[:, :1] + normal
    prisms = np.concatenate([corners, apex], axis=1)
    affine = np.linalg.inv(np.concatenate([prisms, -np.ones((len(prisms), dim + 1, 1))], axis=2))
    # Barycentric coordinates in the simplex over the facet, with their normal part taken out.
    rims = -affine.swapaxes(1, 2)[:, :dim]
    height = np.append(normal, corners[0, 0] @ normal)
    rims -= (rims[..., :-1] @ normal)[..., None] * height
    return torch.tensor(rims / np.linalg.norm(rims[..., :-1], axis=-1, keepdims=True))
