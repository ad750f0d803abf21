"""The built-in shapes. All but the disc and the ball are grids of boxes, cut into simplices.

Each is cut along its main diagonal, as by Kuhn (1960). A box has d! simplices, one for each order
in which a path along its edges can take the d axes from the lowest corner to the highest.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations, product

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.curves.bending import bent, edges_of_facets
from vpinn_lightning.mesh.curves.quadrics import Quadric
from vpinn_lightning.mesh.refine import subdivision
from vpinn_lightning.mesh.topology import GroupName, Mesh, unique_rows

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
"""These name the facet groups at the low and the high end of each axis."""

ZERO_TOLERANCE = 1e-12
"""A coordinate below this is set to zero, so that rounding does not move the re-entrant corner."""


def box(bounds: Sequence[Sequence[float]], cells: int) -> Mesh:
    """Return a mesh of an interval, a rectangle or a brick, with `cells` divisions a side.

    `bounds` holds a pair (low, high) for each axis. The sides are facet groups, named by `SIDES`.
    """
    return rectilinear([np.linspace(low, high, cells + 1) for low, high in bounds])


def rectilinear(axes: Sequence[Array]) -> Mesh:
    """Return such a mesh whose vertices have the given increasing coordinates along each axis."""
    return _with_sides(*_grid(axes))


def lshape(cells: int) -> Mesh:
    """Return a mesh of (-1, 1)^2 without the quadrant x > 0, y < 0.

    It has `cells` divisions per unit length, and the facet groups of the enclosing square.
    """
    points, triangles = _grid([np.linspace(-1, 1, 2 * cells + 1)] * 2)
    points[np.abs(points) < ZERO_TOLERANCE] = 0
    x, y = points[triangles].mean(axis=1).T
    used, triangles = np.unique(triangles[(x < 0) | (y > 0)], return_inverse=True)
    return _with_sides(points[used], triangles.reshape(-1, 3))


def unit_ball(dim: int, cells: int) -> Mesh:
    """Return the exact unit disc or ball, with about `cells` divisions across. Its rim is `border`.

    It is a hexagon or an octahedron. The cones from the centre over its facets are subdivided, and
    each layer of vertices is spread over its circle or sphere.
    """
    parts = (cells + 1) // 2 if dim == 2 else max((cells + 1) // 2, 2)
    if dim == 2:
        tips = np.array([[1, 0], [0.5, 0.75**0.5], [-0.5, 0.75**0.5]])
        tips, angle = np.vstack([tips, -tips]), np.pi / 3
        cones = np.sort(np.column_stack([range(6), np.roll(range(6), 1)]), axis=1)
    else:
        tips, angle = np.vstack([np.eye(3), -np.eye(3)]), np.pi / 2
        cones = np.array(list(product((0, 3), (1, 4), (2, 5))))
    steps = np.rint(subdivision(dim, parts)[..., 1:] * parts).astype(np.int64)
    counts = np.einsum("pvi,cit->cpvt", steps, np.eye(len(tips), dtype=np.int64)[cones])
    counts, simplices = unique_rows(counts.reshape(-1, len(tips)))
    layers = counts.sum(axis=1, keepdims=True)
    directions = np.sin(angle * counts / layers.clip(1)) @ tips
    points = (
        directions * layers / parts / np.linalg.norm(directions, axis=1, keepdims=True).clip(0.1)
    )
    points[np.abs(points) < ZERO_TOLERANCE] = 0
    mesh = Mesh(points, simplices.reshape(-1, dim + 1))
    mesh = replace(mesh, facet_groups={"border": mesh.facets[mesh.boundary]})
    rim = Quadric.round(np.zeros(dim), 1.0), np.unique(edges_of_facets(mesh, mesh.boundary))
    return bent(mesh, [rim], origin="the shape")


def _grid(axes: Sequence[Array]) -> tuple[Array, Indices]:
    """Return the points (v, d) and the simplices (n, d + 1) of the Kuhn triangulation of a box."""
    dim, shape = len(axes), [len(axis) for axis in axes]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    numbers = np.arange(len(points)).reshape(shape)
    lower_corners = numbers[(slice(-1),) * dim].ravel()
    strides = np.cumprod([1, *shape[:0:-1]])
    paths = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    return points, (lower_corners[:, None, None] + paths).reshape(-1, dim + 1)


def _with_sides(points: Array, cells: Indices) -> Mesh:
    """Return the mesh with a group for its facets on each side of its bounding box."""
    mesh = Mesh(points, cells)
    facets = mesh.facets[mesh.boundary]
    groups: dict[GroupName, Indices] = {
        name: facets[(points[facets, axis] == mesh.bounds[end, axis]).all(axis=1)]
        for axis in range(mesh.dim)
        for end, name in enumerate(SIDES[axis])
    }
    return Mesh(points, cells, facet_groups=groups)
