"""Refuses cells that do not tile a domain.

Once every inner facet has one cell on each side, the number of cells over a point changes only
across boundary facets. So an overlap shows as a boundary that runs through a cell, and a
non-conforming joint as a boundary that rests on one. Only the boundary needs searching.
"""

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MAX_COORDINATE, position
from vpinn_lightning.mesh.boxes import BoxTree
from vpinn_lightning.mesh.cleaning import TOUCHING
from vpinn_lightning.mesh.locate import rounding
from vpinn_lightning.mesh.topology import Mesh, local_entities, unique_rows

MAX_ASPECT = 1e10
OVERLAP_REMEDY = "Mesh the domain again, with each region once (in Gmsh, use BooleanFragments)."


class Inspection:
    """Of a mesh, given each cell's number in the file, and a label that touching points share."""

    def __init__(self, mesh: Mesh, numbers: Indices, twins: Indices) -> None:
        self.mesh, self.numbers, self.twins = mesh, numbers, twins

    def run(self) -> None:
        self._refuse_degenerate_cells()
        self._refuse_branches()
        self._refuse_folds()
        tree = BoxTree(self.mesh)
        self._refuse_crossings(tree)
        self._refuse_contacts(tree)

    def _name(self, cell: int | np.integer) -> str:
        return f"cell {self.numbers[cell]} near {position(self.mesh.centroids[cell])}"

    def _refuse_degenerate_cells(self) -> None:
        mesh = self.mesh
        thinnest = np.maximum(mesh.diameters / MAX_ASPECT, 1 / MAX_COORDINATE)
        flat = mesh.volumes <= thinnest**mesh.dim / 6  # these have no inverse Jacobian to trust
        if not flat.any():
            noise = 4 * np.spacing(np.abs(mesh.centroids).max(axis=1))
            flat = mesh.heights.min(axis=1) <= np.maximum(thinnest, noise)
        if flat.any():
            measure = ("length", "area", "volume")[mesh.dim - 1]
            raise InputError(
                f"{self._name(flat.argmax())} is degenerate: it has no {measure}, to rounding."
                " Remove it, or mesh the domain again."
            )

    def _refuse_branches(self) -> None:
        counts = np.bincount(self.mesh.cell_facets.ravel())
        if counts.max() > 2:
            cell = self.mesh.facet_sides[0][counts.argmax()]
            raise InputError(
                f"{counts.max()} cells share one facet of {self._name(cell)}, so they overlap and"
                f" the mesh is not a manifold. {OVERLAP_REMEDY}"
            )

    def _refuse_folds(self) -> None:
        mesh = self.mesh
        others, sides = (array[mesh.cell_facets] for array in mesh.facet_sides)
        same_side = np.einsum("nfd,nfd->nf", mesh.normals, mesh.normals[others, sides]) > 0
        folds = np.argwhere(same_side & (others != np.arange(len(mesh))[:, None]))
        if len(folds):
            cell, side = folds[0]
            raise InputError(
                f"{self._name(cell)} overlaps its neighbour, cell"
                f" {self.numbers[others[cell, side]]}: the mesh is folded. Untangle it, or mesh"
                " the domain again."
            )

    def _refuse_crossings(self, tree: BoxTree) -> None:
        """No boundary edge may pass through a cell. In 1D the boundary has only points."""
        mesh = self.mesh
        pairs = local_entities(mesh.dim - 1, 2) or [(0, 0)]
        edges = unique_rows(mesh.facets[mesh.boundary][:, pairs].reshape(-1, 2))[0]
        ends = mesh.points[edges]
        for rows, cells in tree.candidates(ends, np.zeros(len(edges))):
            # Clip the edge, 0 <= t <= 1, to where each coordinate exceeds the tolerance.
            start, end = (mesh.barycentric(ends[rows], cells) - TOUCHING).swapaxes(0, 1)
            roots = np.divide(start, start - end, out=np.zeros_like(start), where=start != end)
            enters = np.where(start < 0, roots, 0).max(axis=1)
            leaves = np.where(end < 0, roots, 1).min(axis=1)
            crosses = (enters < leaves) & (np.maximum(start, end) > 0).all(axis=1)
            if crosses.any():
                raise InputError(
                    f"other cells overlap {self._name(cells[crosses.argmax()])}. {OVERLAP_REMEDY}"
                )

    def _refuse_contacts(self, tree: BoxTree) -> None:
        """A boundary vertex, or a boundary facet's centre, may touch only its own cells."""
        mesh = self.mesh
        facets = mesh.facets[mesh.boundary]
        thickness = mesh.heights.min(axis=1)
        reach = TOUCHING * thickness[mesh.facet_sides[0][mesh.boundary]]
        vertices, first = np.unique(facets, return_index=True)
        for faces, margins in ((vertices[:, None], reach[first // mesh.dim]), (facets, reach)):
            centres = mesh.place(faces, np.full((1, faces.shape[1]), 1 / faces.shape[1]))
            for rows, cells in tree.candidates(centres, margins + rounding(mesh.bounds)):
                noise = np.spacing(np.abs(centres[rows, 0]).max(axis=1)) / thickness[cells]
                slack = np.minimum(margins[rows] / mesh.diameters[cells], TOUCHING) + noise
                touches = mesh.barycentric(centres[rows], cells)[:, 0].min(axis=1) >= -slack
                rows, cells = rows[touches], cells[touches]
                shared = self.twins[faces[rows], None] == self.twins[mesh.cells[cells]][:, None]
                foreign = np.flatnonzero(~shared.any(axis=2).all(axis=1))
                if len(foreign):
                    raise InputError(
                        f"the mesh is not conforming at {position(centres[rows[foreign[0]], 0])}:"
                        f" a hanging node or an unmatched facet lies on cell"
                        f" {self.numbers[cells[foreign[0]]]}, and would act as an insulated slit."
                        " Mesh the parts together (in Gmsh, use BooleanFragments)."
                    )
