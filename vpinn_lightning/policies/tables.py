"""How tables of data are matched to a mesh."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin


@dataclass(frozen=True)
class TablePolicy:
    """What counts as rounding in a table's coordinates, and how many cells a table may cost."""

    same_coordinate: Margin[float] = 1e-9
    """Coordinates closer than this fraction of the extent are one, as 0.1 + 0.2 and 0.3 are."""
    printed_digits: Margin[float] = 2e-6
    """A table may miss the mesh, or a plane of its facets, by this fraction of the extent. Six
    printed digits or single precision explain that."""
    snap_share: Margin[float] = 1e-3
    """A line is moved onto such a plane by at most this fraction of the table's least spacing."""
    inset: Margin[float] = 1e-7
    """A point on a facet is looked up this fraction of the way to its cell's centroid."""
    flat_simplex: Margin[float] = 1e-9
    """A simplex of scattered points is flat if its volume is this fraction of its diameter's."""
    reach_of_sites: Margin[float] = 3
    """Scattered `nearest` points cover what is within this many of their wider spacings. Among a
    million random points, the largest gap is about that."""
    wide_spacing: Margin[float] = 0.9
    """That spacing is this quantile of the distances from a point to its few nearest others."""
    blocks_per_axis: Limit[int] = 4
    """A grid's range on a simplex is read from so many blocks a side, which cover under twice
    the simplex's box."""

    most_cells_for_jumps: Limit[ByDimension[int]] = ByDimension(100_000, 100_000, 50_000)
    """A `nearest` table is followed on up to this many cells. Its bound is of little use
    otherwise, so minutes are worth spending."""
    most_cells_for_kinks: Limit[ByDimension[int]] = ByDimension(20_000, 85_000, 25_000)
    """A `linear` table is followed on fewer, since a smooth one hides little in a coarser cell.
    A grid of 200 by 200 just fits, and is solved in under two minutes."""
    least_gap: Margin[float] = 0.3
    """A shape's own line is dropped if one of a table is within this fraction of a cell of it."""
    most_sweeps: Limit[int] = 400
    """Cutting along the edges of scattered data stops after this many sweeps. Dozens are usual."""
    coordinate_margin: Margin[float] = 0.25
    """A headerless column passes for a coordinate if its ends are this close to the mesh's."""


TABLES = TablePolicy()
