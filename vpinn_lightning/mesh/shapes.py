"""The built-in shapes, cut into simplices along the main diagonal of each box (Kuhn)."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.topology import GroupName, Mesh

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def box(bounds: Sequence[Sequence[float]], cells: int) -> Mesh:
    """An interval, a rectangle or a brick, with `cells` a side."""
    return _with_sides(*_grid(bounds, cells))


def lshape(cells: int) -> Mesh:
    """(-1, 1)^2 without the quadrant x > 0, y < 0, with `cells` per unit length."""
    points, triangles = _grid([[-1, 1], [-1, 1]], 2 * cells)
    points[np.abs(points) < 1e-12] = 0
    x, y = points[triangles].mean(axis=1).T
    used, triangles = np.unique(triangles[(x < 0) | (y > 0)], return_inverse=True)
    return _with_sides(points[used], triangles.reshape(-1, 3))


def _grid(bounds: Sequence[Sequence[float]], cells: int) -> tuple[Array, Indices]:
    dim = len(bounds)
    axes = [np.linspace(low, high, cells + 1) for low, high in bounds]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    numbers = np.arange(len(points)).reshape((cells + 1,) * dim)
    lower_corners = numbers[(slice(cells),) * dim].ravel()
    strides = (cells + 1) ** np.arange(dim)
    paths = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    return points, (lower_corners[:, None, None] + paths).reshape(-1, dim + 1)


def _with_sides(points: Array, cells: Indices) -> Mesh:
    mesh = Mesh(points, cells)
    facets = mesh.facets[mesh.boundary]
    groups: dict[GroupName, Indices] = {
        name: facets[(points[facets, axis] == mesh.bounds[end, axis]).all(axis=1)]
        for axis in range(mesh.dim)
        for end, name in enumerate(SIDES[axis])
    }
    return Mesh(points, cells, facet_groups=groups)
