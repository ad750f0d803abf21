"""Which known shapes a network gets as inputs, and how the mesh and the parts follow them."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class InputPolicy:
    """The layers, the peaks and the corners that are worth an input, and the cells around them."""

    least_peclet: Tuned[float] = 20
    """Below this Peclet number, advection adds less to the operator than its least eigenvalue."""
    thickest_layer: Tuned[float] = 1 / 15
    """A network follows a layer by itself if it is thicker than this fraction of the domain."""
    thinnest_for_waves: Tuned[float] = 0.01
    """By default, the waves are left a layer that is thicker than this fraction of the domain."""
    first_level: Tuned[float] = 0.3
    """The first slice is so many widths from the wall. At 1.2, bounds were five times as loose."""
    level_ratio: Tuned[float] = 2.7
    """Each slice is this many times as far, until it reaches the size of the cells at the wall."""
    most_levels: Limit[int] = 7
    """So many reach 100 widths, where nothing is left even of a layer in the data."""
    unstretched_aspect: Tuned[float] = 4
    """A cell whose diameter is more than this times its least height counts as stretched."""
    most_walls: Limit[int] = 12
    """More flat walls than this stand for a curve, and would each cost two inputs."""
    overhang: Margin[float] = 0.1
    """A point more than so many widths behind a wall is too near the pole of log(1 + y)."""
    flatness: Margin[float] = 1e-6
    """Facets are one wall if they are within this fraction of the domain of one plane."""
    widest_peak: Tuned[float] = 1 / 15
    """A network follows a peak by itself if it is wider than this fraction of the domain."""
    most_peaks: Limit[int] = 24
    """The search for peaks ends at this many."""
    faintest_peak: Tuned[float] = 1e-4
    """It also ends at data whose effect is below this fraction of the strongest peak's."""
    peak_reach: Tuned[float] = 6
    """Within so many of its half widths, the data belong to a peak, as its side lobes do."""
    corner_width: Tuned[float] = 0.03
    """A corner's inputs are rounded off at this fraction of its distance from the next one."""
    corner_exponent: Tuned[float] = 0.5
    """The inputs of a corner or a vertex grow with this power of the distance from it."""
    width_in_layer: Tuned[float] = 0.1
    """Where layers meet at a strong corner, its inputs have this fraction of their width."""
    most_edges: Limit[int] = 24
    """Each edge of a solid costs three inputs, and a tube of cells."""
    edge_width: Tuned[float] = 0.01
    """An edge's inputs are rounded off at this fraction of the shortest edge."""
    on_edge: Margin[float] = 1e-3
    """A vertex within this fraction of that width lies on the edge."""
    edge_levels: Tuned[tuple[float, ...]] = (2, 6, 20)
    """The mesh is sliced at so many of those widths from the edges."""
    corner_cell: Tuned[float] = 0.15
    """The cells at a corner are no larger than this fraction of that distance."""
    cell_per_distance: Tuned[float] = 1.0
    """Further out, they may grow by this times their own distance from it."""
    fewest_corners: Tuned[int] = 3
    """One network serves for fewer strong corners than this."""
    test_degree: Tuned[ByDimension[int]] = ByDimension(5, 5, 4)
    """A network with such inputs fits lower degrees long before its error is small."""
    most_tests: Limit[int] = 16_000
    """The degree is lowered to keep to this many test functions."""
    most_default_tests: Tuned[ByDimension[int]] = ByDimension(0, 8000, 16_000)
    """With no tolerance, a network replaces local neurons on up to this many. It was the faster on
    `plate` with 6,700, three times slower on `roof` with 11,300, and in 3D it has no rival."""
    most_cells: Limit[int] = 8000
    """A mesh that follows the landmarks may have this many cells, on which a step takes seconds."""
    most_parts: Limit[int] = 32
    """The interfaces of more parts than this would cost more in a step than the parts do."""


INPUTS = InputPolicy()
