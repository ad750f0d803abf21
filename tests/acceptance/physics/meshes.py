"""Mesh files that are less kind than the built-in shapes."""

from itertools import count
from pathlib import Path

import meshio
import numpy as np

from vpinn_lightning.mesh.shapes import box

LEFT, RIGHT, BOTTOM, TOP, FRONT, BACK, INNER, HOLE = range(1, 9)
"""The tags of the facets. The first six are the sides of the unit box, before it is mapped."""


def irregular(dim=2, cells=4, *, matrix=None, shift=0.0, inner=None, hole=None, seed=0):
    """Write the unit box with its vertices shaken and renumbered, and mapped by an affine map.

    Opposite sides are shaken alike, and the planes at 1/2 stay planes of the mesh.
    `inner` picks vertices whose facets get that tag, and `hole` the centroids of cells to remove.
    """
    mesh, random = box([[0, 1]] * dim, cells), np.random.default_rng(seed)
    if hole is not None:
        mesh = type(mesh)(mesh.points, mesh.cells[~hole(*mesh.centroids.T)])
    index = np.rint(mesh.points * cells).astype(int)
    noise = random.uniform(-0.25, 0.25, (*[cells] * dim, dim))[tuple((index % cells).T)] / cells
    is_held = 2 * index % cells == 0
    tags, corners = np.zeros(len(mesh.facets), dtype=int), mesh.points[mesh.facets]
    if inner is not None:
        tags[inner(*corners.T).all(axis=0)] = INNER
    tags[mesh.boundary] = HOLE
    for axis, end in np.ndindex(dim, 2):
        tags[(corners[..., axis] == end).all(axis=1)] = 1 + 2 * axis + end
    is_held[mesh.facets[tags >= INNER]] = True
    points = mesh.points + noise * ~is_held
    points = points @ np.transpose(np.eye(dim) if matrix is None else matrix) + shift

    order = random.permutation(len(points))
    numbers, kinds = np.argsort(order), ("line", "triangle", "tetra")
    blocks = [
        (kinds[dim - 1], numbers[mesh.cells]),
        (kinds[dim - 2], numbers[mesh.facets[tags > 0]]),
    ]
    by_block = [np.full(len(mesh), 99), tags[tags > 0]]
    data = {"gmsh:physical": by_block, "gmsh:geometrical": by_block}
    path = next(path for n in count() if not (path := Path(f"mesh{n}.msh")).exists())
    padded = np.pad(points[order], ((0, 0), (0, 3 - dim)))
    meshio.write(path, meshio.Mesh(padded, blocks, cell_data=data), "gmsh22")
    return str(path.resolve())


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
