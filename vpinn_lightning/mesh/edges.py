"""Splitting chosen edges of a mesh at given points, in any dimension."""

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.mesh.refine import Refinement, with_groups
from vpinn_lightning.mesh.topology import Mesh, local_entities


def split_edges(mesh: Mesh, edges: Indices, points: Array) -> Refinement:
    """Return the refinement that splits each of the `edges` (m, 2) at its flat point (m, d).

    Each cell halves itself at one edge after another, in the order given. Two cells then cut the
    face that they share alike, so the result conforms. The place of every facet in the coarse mesh
    is carried along, which stays exact however thin a piece is.
    """
    count, local = len(mesh.points), np.array(local_entities(mesh.dim, 2))
    stride = count + len(edges)
    keys = np.sort(edges, axis=1) @ [stride, 1]
    order = np.argsort(keys)
    cells, sides, parents = mesh.cells, mesh.cell_facets, np.arange(len(mesh))
    while True:
        cell_keys = np.sort(cells[:, local], axis=2) @ [stride, 1]
        found = order[np.searchsorted(keys, cell_keys, sorter=order).clip(max=len(keys) - 1)]
        numbers = np.where(keys[found] == cell_keys, found, len(keys))
        is_split = numbers.min(axis=1) < len(keys)
        if not is_split.any():
            break
        ends, rows = local[numbers[is_split].argmin(axis=1)], np.arange(is_split.sum())
        halves, half_sides = np.array([cells[is_split]] * 2), np.array([sides[is_split]] * 2)
        for half in (0, 1):  # the new vertex replaces one end, and faces the new facet's other end
            halves[half, rows, ends[:, half]] = count + numbers[is_split].min(axis=1)
            half_sides[half, rows, ends[:, 1 - half]] = -1
        cells = np.vstack([cells[~is_split], *halves])
        sides = np.vstack([sides[~is_split], *half_sides])
        parents = np.concatenate([parents[~is_split], parents[is_split], parents[is_split]])

    fine = Mesh(np.vstack([mesh.flat_points, points]), cells)
    parent_facets = np.empty(len(fine.facets), dtype=np.int64)
    parent_facets[fine.cell_facets] = np.take_along_axis(sides, np.argsort(cells, axis=1), axis=1)
    return with_groups(mesh, Refinement(fine, parents, parent_facets))
