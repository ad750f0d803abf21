"""This module refuses cells that do not tile a domain.

Once every inner facet has one cell on each side, the number of cells over a point changes only
across boundary facets. So an overlap shows as a boundary that runs through a cell, and a
non-conforming joint as a boundary that rests on one. Only the boundary needs searching.
"""

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MAX_COORDINATE, format_point
from vpinn_lightning.mesh.boxes import BoxTree
from vpinn_lightning.mesh.locate import rounding_error
from vpinn_lightning.mesh.point_repair import TOUCHING
from vpinn_lightning.mesh.topology import Mesh, local_entities, unique_rows

MAX_ASPECT = 1e10
"""A cell whose diameter is this many times its least height has too ill-conditioned a Jacobian."""

MIN_HEIGHT_ULPS = 4
"""A height within this many units in the last place of a cell's coordinates is only rounding."""

OVERLAP_REMEDY = "Mesh the domain again, with each region once (in Gmsh, use BooleanFragments)."


class ValidityCheck:
    """This checks that the cells of a mesh tile a domain conformingly.

    `file_numbers` (n,) gives each cell's number in the file, for messages. `originals` (v,) is a
    label that coincident points share, so that the two sides of a slit may touch.
    """

    def __init__(self, mesh: Mesh, file_numbers: Indices, originals: Indices) -> None:
        self.mesh, self.file_numbers, self.originals = mesh, file_numbers, originals

    def run(self) -> None:
        """Raise `InputError` at the first fault. Each test relies on those before it."""
        self._refuse_degenerate_cells()
        self._refuse_nonmanifold_facets()
        self._refuse_folds()
        tree = BoxTree(self.mesh)
        self._refuse_crossings(tree)
        self._refuse_hanging_nodes(tree)

    def _describe(self, cell: int | np.integer) -> str:
        """Return a cell's number in the file and its position, as text for a message."""
        return f"cell {self.file_numbers[cell]} near {format_point(self.mesh.centroids[cell])}"

    def _refuse_degenerate_cells(self) -> None:
        """Refuse a cell whose least height is negligible beside its diameter or its coordinates."""
        mesh = self.mesh
        thinnest = np.maximum(mesh.diameters / MAX_ASPECT, 1 / MAX_COORDINATE)
        # Heights need the inverse Jacobian, which cannot be trusted if the volume is this small.
        # A simplex has 1 / d! of the volume of its box, and d! is at most 6.
        flat = mesh.volumes <= thinnest**mesh.dim / 6
        if not flat.any():
            noise = MIN_HEIGHT_ULPS * np.spacing(np.abs(mesh.centroids).max(axis=1))
            flat = mesh.heights.min(axis=1) <= np.maximum(thinnest, noise)
        if flat.any():
            measure = ("length", "area", "volume")[mesh.dim - 1]
            raise InputError(
                f"{self._describe(flat.argmax())} is degenerate: it has no {measure}, to rounding."
                " Remove it, or mesh the domain again."
            )

    def _refuse_nonmanifold_facets(self) -> None:
        """Refuse a facet that belongs to more than two cells."""
        counts = np.bincount(self.mesh.cell_facets.ravel())
        if counts.max() > 2:
            cell = self.mesh.facet_sides[0][counts.argmax()]
            raise InputError(
                f"{counts.max()} cells share one facet of {self._describe(cell)}, so they overlap"
                f" and the mesh is not a manifold. {OVERLAP_REMEDY}"
            )

    def _refuse_folds(self) -> None:
        """Refuse two cells that lie on the same side of the facet that they share."""
        mesh = self.mesh
        others, sides = (array[mesh.cell_facets] for array in mesh.facet_sides)
        same_side = np.einsum("nfd,nfd->nf", mesh.normals, mesh.normals[others, sides]) > 0
        folds = np.argwhere(same_side & (others != np.arange(len(mesh))[:, None]))
        if len(folds):
            cell, side = folds[0]
            raise InputError(
                f"{self._describe(cell)} overlaps its neighbour, cell"
                f" {self.file_numbers[others[cell, side]]}: the mesh is folded. Untangle it, or"
                " mesh the domain again."
            )

    def _refuse_crossings(self, tree: BoxTree) -> None:
        """Refuse a boundary edge that passes through a cell.

        In 1D the boundary has only points, which are tested as edges of length zero.
        """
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
                cell = cells[crosses.argmax()]
                raise InputError(f"other cells overlap {self._describe(cell)}. {OVERLAP_REMEDY}")

    def _refuse_hanging_nodes(self, tree: BoxTree) -> None:
        """Refuse a boundary vertex, or a boundary facet's centre, that touches a cell not its own.

        A cell is its own if it has all the vertices of that vertex or facet, or their duplicates.
        """
        mesh = self.mesh
        facets = mesh.facets[mesh.boundary]
        thickness = mesh.heights.min(axis=1)
        reach = TOUCHING * thickness[mesh.facet_sides[0][mesh.boundary]]
        vertices, first = np.unique(facets, return_index=True)
        for faces, margins in ((vertices[:, None], reach[first // mesh.dim]), (facets, reach)):
            centres = mesh.place(faces, np.full((1, faces.shape[1]), 1 / faces.shape[1]))
            for rows, cells in tree.candidates(centres, margins + rounding_error(mesh.bounds)):
                noise = np.spacing(np.abs(centres[rows, 0]).max(axis=1)) / thickness[cells]
                slack = np.minimum(margins[rows] / mesh.diameters[cells], TOUCHING) + noise
                touches = mesh.barycentric(centres[rows], cells)[:, 0].min(axis=1) >= -slack
                rows, cells = rows[touches], cells[touches]
                shared = (
                    self.originals[faces[rows], None] == self.originals[mesh.cells[cells]][:, None]
                )
                foreign = np.flatnonzero(~shared.any(axis=2).all(axis=1))
                if len(foreign):
                    point, cell = centres[rows[foreign[0]], 0], cells[foreign[0]]
                    raise InputError(
                        f"the mesh is not conforming at {format_point(point)}:"
                        f" a hanging node or an unmatched facet lies on cell"
                        f" {self.file_numbers[cell]}, and would act as an insulated slit."
                        " Mesh the parts together (in Gmsh, use BooleanFragments)."
                    )
